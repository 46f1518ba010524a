"""What each estimand asks of the weights."""

import numpy as np

from kdbformula import _weighted
from kdbformula._typing import Floats
from kdbformula.design import CONTROL, TREATED, Columns, Design

ESTIMANDS = ("ATE", "ATT", "ATC", "ATO")
GROUP_NAMES = {CONTROL: "control", TREATED: "treated"}
POPULATIONS = {
    "ATE": "the whole sample",
    "ATT": "the treated",
    "ATC": "the controls",
    "ATO": "the overlap population",
}
_FIXED_GROUP = {"ATT": TREATED, "ATC": CONTROL}


def free_groups(estimand: str) -> tuple[int, ...]:
    """The groups that are reweighted."""
    return tuple(code for code in GROUP_NAMES if code != _FIXED_GROUP.get(estimand))


def normalized(design: Design, weights: Floats) -> Floats:
    """The weights, scaled to sum to one in each group."""
    codes = design.treatment.codes
    return weights / np.bincount(codes, weights)[codes]


def base_weights(design: Design) -> Floats:
    """The weights before any balancing."""
    return normalized(design, design.sample_weights)


def signed(design: Design, weights: Floats) -> Floats:
    """Positive for the treated and negative for the controls: the effect is ``signed @ y``."""
    return np.where(design.treatment.codes == TREATED, weights, -weights)


def target_weights(design: Design, estimand: str) -> Floats:
    """The target population, as weights that sum to one. The ATO's, unknown so far, is everyone."""
    weights = design.sample_weights
    if estimand in _FIXED_GROUP:
        weights = weights * (design.treatment.codes == _FIXED_GROUP[estimand])
    return weights / weights.sum()


def group_variance(columns: Columns, weights: Floats) -> Floats:
    """Each column's variance under weights that are zero outside a group; p(1 − p) if binary."""
    rows = np.flatnonzero(weights)
    values, weights = columns.values[rows], weights[rows]
    mean = _weighted.mean(values, weights)
    variance = np.where(columns.binary, mean * (1 - mean), _weighted.variance(values, weights))
    return np.where(variance > _weighted.rounding_noise(mean) ** 2, variance, 0.0)


def smd_scale(design: Design, columns: Columns, estimand: str) -> Floats:
    """The denominator of each standardised mean difference. Infinite for a constant column."""
    weights, codes = design.sample_weights, design.treatment.codes
    by_group = [group_variance(columns, weights * (codes == code)) for code in GROUP_NAMES]
    variance = (by_group[CONTROL] + by_group[TREATED]) / 2
    if estimand in _FIXED_GROUP:
        own = by_group[_FIXED_GROUP[estimand]]
        variance = np.where(own > 0, own, variance)
    if not variance.all():  # constant within each group, yet perhaps different between them
        variance = np.where(variance > 0, variance, group_variance(columns, weights))
    return np.where(variance > 0, np.sqrt(variance), np.inf)
