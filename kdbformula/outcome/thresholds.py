"""Find where the outcome jumps along a column, which no smooth kernel can follow."""

from dataclasses import replace

import numpy as np

from kdbformula.kernels.bandwidth import canonical_order, evenly
from kdbformula.kernels.coordinates import Coordinates
from kdbformula.support.arrays import stable_order
from kdbformula.support.types import Floats, Ints

_MOST_ROWS = 20_000  # places a threshold to within about one row in 10,000
_FEWEST_ROWS = 10  # on either side of a threshold, so that an outlier is not taken for one
_ROUNDS = 4  # and so the most thresholds in one column
_MOST_THRESHOLDS = 30  # each costs two parameters; the rough terms take up any others
_CURVE = 22.0  # the chi-squared at which a column's curve is kept, on six degrees of freedom


def fitted_to_outcome(
    coordinates: Coordinates, outcome: Floats, groups: Ints, n_rough: int
) -> Coordinates:
    """Add a flag for each jump that neither chance nor a smooth curve would explain.

    Keep the rough coordinates of the `n_rough` columns along which the outcome curves most.
    """
    if not coordinates.rough.size:
        return coordinates
    rows: Ints = np.flatnonzero(groups >= 0)
    if len(rows) > _MOST_ROWS:
        order = canonical_order(coordinates.smooth)
        rows = evenly(order[groups[order] >= 0], _MOST_ROWS)
    smooth = np.asfortranarray(coordinates.smooth.take(rows, axis=0))
    residuals = _linear_residuals(smooth, outcome[rows], groups[rows])
    scans = [_Scan(smooth[:, column], column) for column in coordinates.rough_sources]
    # About what the largest of all the statistics would reach by chance, once in a hundred.
    critical = 2 * np.log(len(scans)) + 17
    least = 1e-6 * residuals.var() + 1e-24 * np.var(outcome)
    found: list[tuple[float, int, float]] = []
    for _ in range(_ROUNDS):
        before, n_found = residuals @ residuals, len(found)
        for scan in scans:
            noise = float(max(residuals @ residuals / len(residuals), least))
            found += scan.step(residuals, critical, noise)
        if len(found) == n_found and residuals @ residuals > 0.8 * before:
            break  # the noise is much as it was, so another look would see the same
    kept = np.sort(np.argsort([-scan.curved for scan in scans], kind="stable")[:n_rough])
    coordinates = replace(
        coordinates, rough=coordinates.rough[:, kept], rough_sources=coordinates.rough_sources[kept]
    )
    found = sorted(found, reverse=True)[:_MOST_THRESHOLDS]
    columns = np.array([column for _, column, _ in found], dtype=int)
    above = (coordinates.smooth[:, column] > cut for _, column, cut in found)
    return coordinates.extended([2.0 * (flag - flag.mean()) for flag in above], columns, flags=True)


def _linear_residuals(points: Floats, outcome: Floats, groups: Ints) -> Floats:
    basis = np.column_stack([100.0 * (groups[:, None] == np.unique(groups)), points])
    centred = outcome - outcome.mean()
    # The ridge grows with the columns, so that many of them cannot fit the noise away.
    gram = basis.T @ basis + points.shape[1] ** 2 / len(points) * np.eye(basis.shape[1])
    return centred - basis @ np.linalg.solve(gram, centred @ basis)


class _Scan:
    """One column in sorted order, with an orthonormal basis of its curve and the jumps found."""

    def __init__(self, values: Floats, column: int) -> None:
        self.column, self.order = column, stable_order(values)
        self.values, self.curved = values[self.order], 0.0
        edges = np.flatnonzero(np.concatenate([[True], self.values[1:] > self.values[:-1], [True]]))
        starts, ends = edges[:-1], edges[1:]
        ranks = np.repeat((starts + ends) / len(values) - 1, ends - starts)
        raw, squares = self.values, ranks * ranks
        curve = np.array([ranks**0, raw, raw**2, ranks, squares, squares * ranks, squares**2])
        spreads, axes = np.linalg.eigh(curve @ curve.T)
        kept = spreads > 1e-10 * spreads[-1]
        self.basis = (axes[:, kept] / np.sqrt(spreads[kept])).T @ curve
        # A cut is a count of rows from the bottom. Its room is what the basis leaves of its flag.
        self.cuts = ends[(ends >= _FEWEST_ROWS) & (ends <= len(values) - _FEWEST_ROWS)]
        sums = self.basis.cumsum(axis=1)
        self.room = self.cuts - np.einsum("ij,ij->j", sums, sums)[self.cuts - 1]

    def step(
        self, residuals: Floats, critical: float, noise: float
    ) -> list[tuple[float, int, float]]:
        """Take what is significant out of `residuals`. Return any jump: its size and place."""
        own = residuals[self.order]
        curve = self.basis @ own
        own -= curve @ self.basis
        self.curved = max(self.curved, curve @ curve)
        gains = np.cumsum(own)[self.cuts - 1] ** 2 / np.where(self.room > 1e-3, self.room, np.inf)
        jumps = []
        if gains.max(initial=0.0) > critical * noise:
            cut = self.cuts[gains.argmax()]
            flag = 1.0 * (np.arange(len(own)) < cut)
            flag -= self.basis @ flag @ self.basis
            flag /= np.linalg.norm(flag)
            left = own - flag @ own * flag
            # Where the noise is larger than elsewhere, as in the tails, a jump must be larger too.
            if gains.max() > critical * (flag**2 @ left**2):
                own, self.basis = left, np.vstack([self.basis, flag])
                self.room = self.room - np.cumsum(flag)[self.cuts - 1] ** 2
                jumps = [(gains.max(), self.column, self.values[cut - 1 : cut + 1].mean())]
        if jumps or curve @ curve > _CURVE * noise:
            residuals[self.order] = own
        return jumps
