"""The posterior of a fitted process, as a Bayesian regression on low-rank features."""

import numpy as np

from kdbformula._runtime import tick
from kdbformula._typing import Floats, Ints
from kdbformula.kernels.bandwidth import canonical_order
from kdbformula.kernels.factor import Factor
from kdbformula.kernels.kernel import Kernel, blocks
from kdbformula.kernels.tuning import OutcomeProcess, fit_outcome_process

BLOCK_ROWS = 2_048
_GROUPS = (0, 1)
_FACTOR_BYTES = 3 << 29


class Regression:
    """A weighted fit of `values` on standardised `points`, in two groups. Linear in the rows.

    Arrays are held in `order`: group 0 first, each group in canonical order.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        groups: Ints,
        weights: Floats,
        seed: int,
        clusters: Ints | None,
        process: OutcomeProcess | None = None,
    ) -> None:
        if process is None:
            max_rows = int(np.clip(len(values) // 40, 250, 1_000))
            process = fit_outcome_process(points, values, groups, "gaussian", max_rows, clusters)
        order = canonical_order(points)
        self.order = np.concatenate([order[groups[order] == group] for group in _GROUPS])
        self.groups, self._points = groups[self.order], points[self.order]
        self.values = values[self.order] - values[0]
        self._build_features(process, weights[self.order], seed)
        self._fit(process)

    def feature_sums(self, weights: Floats) -> Floats:
        return np.vstack([self._smooth @ weights, self._linear * (self._points.T @ weights)])

    def features(self, rows: slice | Ints, group: int) -> Floats:
        features = np.vstack([self._smooth[:, rows], self._linear * self._points[rows].T])
        features -= self._centres[:, [group]]
        return features

    def blocks(self) -> list[tuple[slice, int]]:
        """Runs of rows that are small enough to work on at once, each with its group."""
        ends = np.cumsum([0, *np.bincount(self.groups)])
        return [
            (slice(ends[group] + block.start, ends[group] + block.stop), group)
            for group in _GROUPS
            for block in blocks(ends[group + 1] - ends[group], BLOCK_ROWS)
        ]

    def _build_features(self, process: OutcomeProcess, weights: Floats, seed: int) -> None:
        kernel, n_rows = process.kernel, len(self._points)
        smooth = Kernel(kernel.shape, kernel.bandwidth, kernel.amplitude * process.signal)
        rank = min(int(np.clip(n_rows // 50, 200, 400)), max(_FACTOR_BYTES // (8 * n_rows), 32))
        factor = Factor(smooth, self._points, rank, np.random.default_rng(seed))
        attention = 1.0 / np.bincount(self.groups)[self.groups]
        factor.grow(rank, attention, until=1e-4 * process.noise.min())
        self._smooth, self._linear = factor.features, np.sqrt(kernel.linear * process.signal)
        # What the factor leaves out acts as extra noise.
        noise = process.noise[self.groups] + (1 + process.rho / 4) * factor.residual
        self.precision = weights / noise
        self.totals = np.bincount(self.groups, self.precision)
        # Centring within each group gives it a level of its own, with a flat prior.
        shares = (self.groups[:, None] == _GROUPS) * self.precision[:, None]
        self._centres = self.feature_sums(shares / self.totals)
        self._levels = self.values @ shares / self.totals

    def _fit(self, process: OutcomeProcess) -> None:
        from scipy.linalg import lapack

        size = len(self._centres)
        grams, sums = np.zeros((2, size, size)), np.zeros((2, size))
        for rows, group in self.blocks():
            tick("fitting a regression")
            root = np.sqrt(self.precision[rows])
            features = self.features(rows, group)
            features *= root
            grams[group] += features @ features.T
            sums[group] += features @ (root * (self.values[rows] - self._levels[group]))
        # A group's coefficients are the shared ones, plus or minus half the effect function's.
        half = np.sqrt(process.rho) / 2
        both, apart = grams[1] + grams[0], half * (grams[1] - grams[0])
        system = np.block([[both, apart], [apart, half**2 * both]])
        system.flat[:: 2 * size + 1] += 1.0 + 1e-14 * both.trace()
        triangle = lapack.dpotrf(system.T, lower=1, overwrite_a=1)[0]
        inverse = lapack.dtrtri(triangle, lower=1, overwrite_c=1)[0]
        shared, effect = inverse[:, :size], half * inverse[:, size:]
        # roots[g].T @ roots[h] is the posterior covariance of groups g and h's coefficients.
        self.roots = shared - effect, shared + effect
        whitened = self.roots[0] @ sums[0] + self.roots[1] @ sums[1]
        self.coefficients = np.stack([whitened @ root for root in self.roots])

        smooth, linear = np.split(self.coefficients, [len(self._smooth)], axis=1)
        fitted = smooth @ self._smooth + self._linear * (linear @ self._points.T)
        fitted += (self._levels - np.sum(self.coefficients * self._centres.T, axis=1))[:, None]
        self.effects = fitted[1] - fitted[0]
        self.residuals = self.values - np.choose(self.groups, fitted)
