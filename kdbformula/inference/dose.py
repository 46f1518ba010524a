"""A dose's values: the weighted least-squares slope, then a natural spline's coefficients."""

from dataclasses import dataclass

import numpy as np

from kdbformula.design import Design
from kdbformula.errors import InfeasibleError
from kdbformula.inference.estimator import Linear
from kdbformula.support.types import Floats, Mask

_SPIKE = 0.1  # a share of the rows at the lowest or highest dose that gets a level of its own
_MOST_TIED = 5  # in placing knots, no dose counts for more than one in so many of the other rows
_TAIL, _TAIL_ROWS = 0.01, 10  # no curve is given in this share of either tail, or these rows
_GAP = 0.25  # of the range: a stretch with no dose, across which a curve would be a guess


@dataclass(frozen=True, eq=False)
class Spline:
    """A basis for the curve, and the doses that the data support."""

    knots: Floats
    spikes: Floats  # the ends of the range that have a level of their own
    pieces: Floats  # (pieces, 2), the ends of each stretch that is supported

    @classmethod
    def of(cls, dose: Floats) -> "Spline":
        ordered = np.sort(dose)
        ends = ordered[[0, -1]][: 1 + (len(np.unique(ordered)) > 3)]  # a spline needs two doses
        spikes = ends[np.mean(ordered == ends[:, None], axis=1) >= _SPIKE]
        smooth = ordered[~np.isin(ordered, spikes)]
        tail = min(max(int(_TAIL * len(smooth)), _TAIL_ROWS - 1), len(smooth) // 4)
        inner = np.unique(smooth[tail : len(smooth) - tail])
        breaks = np.flatnonzero(np.diff(inner) > _GAP * np.ptp(inner))
        pieces = np.column_stack([inner[np.append(0, breaks + 1)], inner[np.append(breaks, -1)]])
        pieces = np.sort(np.vstack([pieces, np.column_stack([spikes, spikes])]), axis=0)
        return cls(_knots(smooth), spikes, pieces)

    def __call__(self, doses: Floats) -> Floats:
        """(doses, coefficients). Each cubic is one at its own knot, and straight past the ends."""
        from scipy.interpolate import CubicSpline

        cubics = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        within = np.clip(doses, self.knots[0], self.knots[-1])
        basis = cubics(within) + cubics(within, 1) * (doses - within)[:, None]
        at_spikes = doses[:, None] == self.spikes
        return np.column_stack([at_spikes, basis * ~at_spikes.any(axis=1, keepdims=True)])

    def supports(self, doses: Floats) -> Mask:
        low, high = self.pieces.T
        return np.asarray(((low <= doses[:, None]) & (doses[:, None] <= high)).any(axis=1))


def _knots(doses: Floats) -> Floats:
    """Harrell's places, with more knots as the rows allow."""
    distinct, counts = np.unique(doses, return_counts=True)
    # A dose that many rows share, as with a pack a day, would otherwise take every knot.
    counts = np.minimum(counts, max((len(doses) - counts.max()) // _MOST_TIED, 1))
    n_knots = int(np.clip(round(1.2 * len(doses) ** 0.2), 3, 12))
    if len(distinct) <= n_knots:
        return distinct
    edge = 0.1 if n_knots == 3 else 0.05 if n_knots < 7 else 0.025
    places = np.linspace(edge, 1 - edge, n_knots)
    return np.unique(np.quantile(np.repeat(distinct, counts), places, method="nearest"))


class DoseLines:
    """The `Estimator` for a dose."""

    def __init__(self, design: Design, outcome: Floats) -> None:
        assert design.treatment.dose is not None
        self.dose, self.outcome = design.treatment.dose, outcome
        self.spline = Spline.of(self.dose)
        self.basis = self.spline(self.dose)

    def values(self, weights: Floats, counts: Floats | None = None) -> Floats:
        origin = self.outcome[0]  # an offset would cost the slope its digits
        values = (self.outcome - origin) @ self.pulls(weights)
        values[1:] += origin
        return values

    def pulls(self, weights: Floats) -> Floats:
        """(rows, values): how much of each row's outcome is in each value."""
        centred, weighted = self.dose - weights @ self.dose, self.basis * weights[:, None]
        gram = weighted.T @ self.basis
        if np.linalg.cond(gram) > 1e12:
            raise InfeasibleError(
                "The weights leave too few different doses to fit a curve. Use method='kdb' with "
                "a larger ridge or a tolerance, or fewer covariates."
            )
        slope = weights * centred / (weights @ centred**2)
        return np.column_stack([slope, weighted @ np.linalg.inv(gram)])

    def departures(self, weights: Floats, response: Floats) -> Floats:
        """(rows, values): how far a response lies from its weighted line, or its curve."""
        response = response - weights @ response
        values = response @ self.pulls(weights)
        line = values[0] * (self.dose - weights @ self.dose)
        fitted = np.column_stack([line, *[self.basis @ values[1:]] * self.basis.shape[1]])
        return response[:, None] - fitted

    def linearised(self, weights: Floats) -> Linear:
        slopes = self.pulls(weights) * self.departures(weights, self.outcome)
        return Linear(slopes, self.outcome, weights)
