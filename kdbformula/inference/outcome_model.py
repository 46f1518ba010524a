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
from kdbformula.kernels.kernel import blocks
from kdbformula.kernels.regression import BLOCK_ROWS, Regression
from kdbformula.kernels.tuning import OutcomeProcess
from kdbformula.methods.estimands import base_weights, target_weights

_MOST_LEVERAGE = 1 - 1e-6


class OutcomeModel:
    """The outcome's regression, and what it says of any weights. Arrays are in its order."""

    def __init__(
        self, design: Design, outcome: Floats, seed: int, process: OutcomeProcess | None = None
    ) -> None:
        weights, codes = design.sample_weights, design.treatment.codes
        points = _weighted.standardized(design.covariates.values, weights)
        self.design = design
        self._fit = Regression(points, outcome, codes, weights, seed, design.cluster_codes, process)
        self._correct_residuals()

    @property
    def residual_variance(self) -> float:
        weights = self.design.sample_weights[self._fit.order]
        return float(np.average(self._residuals**2, weights=weights))

    def uncertainty(self, weights: Floats, population: str) -> Uncertainty:
        fit, widening = self._fit, _small_sample_factor(weights, self.design.cluster)
        target = weights / 2 if population == "ATO" else target_weights(self.design, population)
        shares = _overlap_shares(self.design, weights) if population == "ATO" else target
        weights, target, shares = weights[fit.order], target[fit.order], shares[fit.order]
        own_weights = weights[:, None] * (fit.groups[:, None] == [CONTROL, TREATED])
        # Each row's two expected outcomes, consistent with its own corrected residual.
        expected = (fit.values - self._corrected)[:, None] + fit.effects[:, None] * (
            [CONTROL, TREATED] - fit.groups[:, None]
        )
        influence = np.empty_like(expected)
        influence[fit.order] = own_weights * self._corrected[:, None] + shares[:, None] * (
            expected - target @ expected
        )
        imbalance = fit.feature_sums(own_weights - target[:, None]).T
        bias = np.sum(imbalance * fit.coefficients, axis=1)
        doubt = np.stack([root @ gap for root, gap in zip(fit.roots, imbalance, strict=True)])
        squared_bias = np.outer(bias, bias) + doubt @ doubt.T
        return Uncertainty("analytic", widening * influence, widening**2 * squared_bias)

    def _correct_residuals(self) -> None:
        """Undo the shrinkage of in-sample residuals.

        `_corrected` leaves out each row, or its cluster. `_residuals` has the noise's variance.
        """
        fit = self._fit
        self._residuals, self._corrected = fit.residuals.copy(), fit.residuals.copy()
        covariances = [root.T @ root for root in fit.roots]
        for rows, code in fit.blocks():
            tick("computing the standard error")
            features = fit.features(rows, code)
            leverage = np.einsum("ij,ij->j", covariances[code] @ features, features)
            leverage += 1 / fit.totals[code]
            leverage = np.minimum(leverage * fit.precision[rows], _MOST_LEVERAGE)
            self._corrected[rows] /= 1 - leverage
            self._residuals[rows] /= np.sqrt(1 - leverage)
        if self.design.cluster is not None:
            for members in _clusters_by_size(self.design.cluster.codes[fit.order]):
                self._corrected[members] = self._corrected_together(members)

    def _corrected_together(self, members: Ints) -> Floats:
        """``(I − H)⁻¹ @ residuals`` for a stack of clusters, H being the hat matrix."""
        fit, rows = self._fit, members.ravel()
        residuals = fit.residuals[members]
        hat_root = np.zeros((len(rows), len(fit.roots[0]) + 2))
        for code in (CONTROL, TREATED):
            own = fit.groups[rows] == code
            hat_root[own, 2:] = (fit.roots[code] @ fit.features(rows[own], code)).T
            hat_root[own, code] = fit.totals[code] ** -0.5
        root = np.sqrt(fit.precision[members])[..., None]
        hat_root = hat_root.reshape(*members.shape, -1) * root
        if members.shape[1] <= hat_root.shape[2]:
            leverages, axes = np.linalg.eigh(hat_root @ hat_root.swapaxes(1, 2))
        else:
            axes, singular, _ = np.linalg.svd(hat_root, full_matrices=False)
            leverages = singular**2
        boost = 1 / (1 - np.minimum(leverages, _MOST_LEVERAGE))[..., None] - 1
        extra = axes @ (boost * (axes.swapaxes(1, 2) @ (root * residuals[..., None])))
        return residuals + (extra / root)[..., 0]


def _overlap_shares(design: Design, weights: Floats) -> Floats:
    """Each row's pull on the overlap population, which is itself estimated.

    With weights that go as |treated − propensity|, that pull goes as their square.
    """
    codes = design.treatment.codes
    shares = weights**2 / (base_weights(design) * np.bincount(codes)[codes])
    return shares / shares.sum()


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
    for size in np.unique(sizes[(sizes > 1) & (sizes <= BLOCK_ROWS)]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        stacks += [members[part] for part in blocks(len(members), BLOCK_ROWS // size)]
    return stacks
