"""The analytic standard error of kernel weights, from a Gaussian-process outcome model.

The estimate errs by the weighted noise, by the sampling of the target population where effects
vary, and by whatever imbalance remains. The model only measures these; it never moves the estimate.
"""

import numpy as np

from kdbformula import _weighted
from kdbformula._runtime import tick
from kdbformula._typing import Floats, Ints
from kdbformula.design import CONTROL, TREATED, Design, Labels
from kdbformula.inference.sandwich import Uncertainty
from kdbformula.kernels.bandwidth import canonical_order
from kdbformula.kernels.factor import Factor
from kdbformula.kernels.kernel import Kernel, blocks
from kdbformula.kernels.tuning import OutcomeProcess, fit_outcome_process
from kdbformula.methods.estimands import target_weights

_FACTOR_BYTES = 3 << 29
_BLOCK_ROWS = 2_048
_MOST_LEVERAGE = 1 - 1e-6


class OutcomeModel:
    """The posterior, as a Bayesian regression on low-rank features. Linear in the rows.

    Arrays are held in the model's own order: controls first, each group in canonical order.
    """

    def __init__(
        self, design: Design, outcome: Floats, seed: int, process: OutcomeProcess | None = None
    ) -> None:
        codes, n_rows = design.treatment.codes, len(outcome)
        points = _weighted.standardized(design.covariates.values, design.sample_weights)
        if process is None:
            max_rows = int(np.clip(n_rows // 40, 250, 1_000))
            process = fit_outcome_process(points, outcome, codes, "gaussian", max_rows)
        order = canonical_order(points)
        self.design = design
        self._order = np.concatenate([order[codes[order] == code] for code in (CONTROL, TREATED)])
        self._codes, self._points = codes[self._order], points[self._order]
        self._outcome = outcome[self._order] - outcome[0]
        self._build_features(process, seed)
        self._fit(process)
        self._correct_residuals()

    @property
    def residual_variance(self) -> float:
        weights = self.design.sample_weights[self._order]
        return float(np.average(self._residuals**2, weights=weights))

    def uncertainty(self, weights: Floats, population: str) -> Uncertainty:
        widening = _small_sample_factor(weights, self.design.cluster)
        target = weights / 2 if population == "ATO" else target_weights(self.design, population)
        weights, target = weights[self._order], target[self._order]
        own_weights = weights[:, None] * (self._codes[:, None] == [CONTROL, TREATED])
        # Each row's two expected outcomes, consistent with its own corrected residual.
        expected = (self._outcome - self._corrected)[:, None] + self._effects[:, None] * (
            [CONTROL, TREATED] - self._codes[:, None]
        )
        influence = np.empty_like(expected)
        influence[self._order] = own_weights * self._corrected[:, None] + target[:, None] * (
            expected - target @ expected
        )
        imbalance = self._feature_sums(own_weights - target[:, None]).T
        bias = np.sum(imbalance * self._coefficients, axis=1)
        doubt = np.stack([root @ gap for root, gap in zip(self._roots, imbalance, strict=True)])
        squared_bias = np.outer(bias, bias) + doubt @ doubt.T
        return Uncertainty("analytic", widening * influence, widening**2 * squared_bias)

    def _build_features(self, process: OutcomeProcess, seed: int) -> None:
        kernel, n_rows = process.kernel, len(self._points)
        smooth = Kernel(kernel.shape, kernel.bandwidth, kernel.amplitude * process.signal)
        rank = min(int(np.clip(n_rows // 50, 200, 400)), max(_FACTOR_BYTES // (8 * n_rows), 32))
        factor = Factor(smooth, self._points, rank, np.random.default_rng(seed))
        attention = 1.0 / np.bincount(self._codes)[self._codes]
        factor.grow(rank, attention, until=1e-4 * process.noise.min())
        self._smooth, self._linear = factor.features, np.sqrt(kernel.linear * process.signal)
        # What the factor leaves out acts as extra noise.
        noise = process.noise[self._codes] + (1 + process.rho / 4) * factor.residual
        self._precision = self.design.sample_weights[self._order] / noise
        self._totals = np.bincount(self._codes, self._precision)
        # Centring within each group gives it a level of its own, with a flat prior.
        shares = (self._codes[:, None] == [CONTROL, TREATED]) * self._precision[:, None]
        self._centres = self._feature_sums(shares / self._totals)
        self._levels = self._outcome @ shares / self._totals

    def _feature_sums(self, weights: Floats) -> Floats:
        return np.vstack([self._smooth @ weights, self._linear * (self._points.T @ weights)])

    def _features(self, rows: slice | Ints, code: int) -> Floats:
        features = np.vstack([self._smooth[:, rows], self._linear * self._points[rows].T])
        features -= self._centres[:, [code]]
        return features

    def _blocks(self) -> list[tuple[slice, int]]:
        ends = np.cumsum([0, *np.bincount(self._codes)])
        return [
            (slice(ends[code] + block.start, ends[code] + block.stop), code)
            for code in (CONTROL, TREATED)
            for block in blocks(ends[code + 1] - ends[code], _BLOCK_ROWS)
        ]

    def _fit(self, process: OutcomeProcess) -> None:
        from scipy.linalg import lapack

        size = len(self._centres)
        grams, sums = np.zeros((2, size, size)), np.zeros((2, size))
        for rows, code in self._blocks():
            tick("computing the standard error")
            root = np.sqrt(self._precision[rows])
            features = self._features(rows, code)
            features *= root
            grams[code] += features @ features.T
            sums[code] += features @ (root * (self._outcome[rows] - self._levels[code]))
        # A group's coefficients are the shared ones, plus or minus half the effect function's.
        half = np.sqrt(process.rho) / 2
        both, apart = grams[TREATED] + grams[CONTROL], half * (grams[TREATED] - grams[CONTROL])
        system = np.block([[both, apart], [apart, half**2 * both]])
        system.flat[:: 2 * size + 1] += 1.0 + 1e-14 * both.trace()
        triangle = lapack.dpotrf(system.T, lower=1, overwrite_a=1)[0]
        inverse = lapack.dtrtri(triangle, lower=1, overwrite_c=1)[0]
        shared, effect = inverse[:, :size], half * inverse[:, size:]
        # roots[g].T @ roots[h] is the posterior covariance of groups g and h's coefficients.
        self._roots = shared - effect, shared + effect
        whitened = self._roots[CONTROL] @ sums[CONTROL] + self._roots[TREATED] @ sums[TREATED]
        self._coefficients = np.stack([whitened @ root for root in self._roots])

        smooth, linear = np.split(self._coefficients, [len(self._smooth)], axis=1)
        fitted = smooth @ self._smooth + self._linear * (linear @ self._points.T)
        fitted += (self._levels - np.sum(self._coefficients * self._centres.T, axis=1))[:, None]
        self._effects = fitted[TREATED] - fitted[CONTROL]
        self._residuals = self._outcome - np.choose(self._codes, fitted)

    def _correct_residuals(self) -> None:
        """Undo the shrinkage of in-sample residuals.

        `_corrected` leaves out each row, or its cluster. `_residuals` has the noise's variance.
        """
        raw, self._corrected = self._residuals.copy(), self._residuals.copy()
        # Only norms are needed here, and a square root gives them at half the cost.
        roots = (
            [np.linalg.qr(root, mode="r") for root in self._roots]
            if len(raw) > 8_000
            else self._roots
        )
        for rows, code in self._blocks():
            tick("computing the standard error")
            spread = roots[code] @ self._features(rows, code)
            leverage = np.einsum("ij,ij->j", spread, spread) + 1 / self._totals[code]
            leverage = np.minimum(leverage * self._precision[rows], _MOST_LEVERAGE)
            self._corrected[rows] /= 1 - leverage
            self._residuals[rows] /= np.sqrt(1 - leverage)
        if self.design.cluster is not None:
            for members in _clusters_by_size(self.design.cluster.codes[self._order]):
                self._corrected[members] = self._corrected_together(members, raw[members])

    def _corrected_together(self, members: Ints, residuals: Floats) -> Floats:
        """``(I − H)⁻¹ @ residuals`` for a stack of clusters, H being the hat matrix."""
        rows = members.ravel()
        hat_root = np.zeros((len(rows), len(self._roots[0]) + 2))
        for code in (CONTROL, TREATED):
            own = self._codes[rows] == code
            hat_root[own, 2:] = (self._roots[code] @ self._features(rows[own], code)).T
            hat_root[own, code] = self._totals[code] ** -0.5
        root = np.sqrt(self._precision[members])[..., None]
        hat_root = hat_root.reshape(*members.shape, -1) * root
        if members.shape[1] <= hat_root.shape[2]:
            leverages, axes = np.linalg.eigh(hat_root @ hat_root.swapaxes(1, 2))
        else:
            axes, singular, _ = np.linalg.svd(hat_root, full_matrices=False)
            leverages = singular**2
        boost = 1 / (1 - np.minimum(leverages, _MOST_LEVERAGE))[..., None] - 1
        extra = axes @ (boost * (axes.swapaxes(1, 2) @ (root * residuals[..., None])))
        return residuals + (extra / root)[..., 0]


def _small_sample_factor(weights: Floats, cluster: Labels | None) -> float:
    """Student's 97.5% point over the normal's, at Satterthwaite's degrees of freedom.

    When a few rows dominate, the standard error is itself noisy. Widening it by this factor lets
    a normal interval cover as a t interval would (the idea is Imbens and Kolesár's).
    """
    from scipy.special import ndtri, stdtrit

    totals = weights if cluster is None else 1.0 * np.bincount(cluster.codes, weights)
    freedom = max(_weighted.effective_size(totals**2), 3.0)
    return float(stdtrit(freedom, 0.975) / ndtri(0.975))


def _clusters_by_size(codes: Ints) -> list[Ints]:
    """Stacks (clusters, size) of row numbers. A huge cluster's rows keep their own correction."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    stacks = []
    for size in np.unique(sizes[(sizes > 1) & (sizes <= _BLOCK_ROWS)]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        stacks += [members[part] for part in blocks(len(members), _BLOCK_ROWS // size)]
    return stacks
