"""Moment conditions as solver constraints, and what to say when they cannot be met."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kdbformula.design import Columns, Design, match_terms
from kdbformula.errors import InfeasibleError, OverlapWarning
from kdbformula.estimands.contrasts import Contrasts
from kdbformula.estimands.target import DOSE, Target, group_variance
from kdbformula.solver.constraints import Constraints, culprits, least_widening
from kdbformula.support import weighted
from kdbformula.support.text import listing, rounded_up
from kdbformula.support.types import Floats, Ints, Mask

_NOTICEABLE = 1e-5  # a standardised difference that counts as a missed moment


@dataclass(frozen=True, eq=False)
class Conditions:
    constraints: Constraints
    names: tuple[str, ...]  # of the moment columns
    terms: tuple[str, ...]
    groups: tuple[str, ...]  # the one behind each set of moments, which follow one another
    target: Target
    anchor: str  # what they must match, in words

    def by_column(self, values: Floats | Mask) -> Floats:
        """Values for the constraints, with a row for each group that has its own."""
        shape = len(self.groups), len(self.names)
        return np.reshape(values[: math.prod(shape)], shape)

    def with_exact(self, moments: Floats) -> "Conditions":
        """These conditions, followed by unnamed ones that hold `moments` at zero."""
        old, zeros = self.constraints, np.zeros(len(moments))
        new = replace(
            old,
            moments=np.vstack([old.moments, moments]),
            target=np.append(old.target, zeros),
            tolerance=np.append(old.tolerance, zeros),
        )
        return replace(self, constraints=new)


def moment_conditions(
    design: Design,
    columns: Columns,
    target: Target,
    rows: Ints,
    tolerance: float | Mapping[str, float] | None = None,
) -> Conditions:
    """Constraints on the weights of `rows`, which come one group after another.

    They are in units of the balance table's standardised mean difference.
    """
    if design.treatment.is_dose:
        return _dose_conditions(design, columns, target, rows, tolerance)
    codes = design.treatment.codes[rows]
    groups = codes[np.append(True, codes[1:] != codes[:-1])]
    sizes = tuple(int(np.count_nonzero(codes == code)) for code in groups)
    shifted = columns.values - columns.values[rows[0]]  # an offset would cost the mean its digits
    values = shifted[rows]
    if design.target_means is None:
        values -= weighted.mean(shifted, target.weights(design))
    else:
        values -= [design.target_means[name] for name in columns.names] - columns.values[rows[0]]
    values /= target.smd_scale(design, columns)
    signs, anchor = 1.0 * (codes == groups[:, None]), target.population
    names = tuple(design.treatment.spoken[code] for code in groups)
    if target.is_overlap:  # the population is unknown, so each pair must agree
        contrasts = Contrasts.between_arms(design.treatment)
        signs, names, anchor = contrasts.matrix[:, codes], tuple(contrasts.labels), "each other"
        if len(names) == 1:
            names, anchor = ("treated",), "the controls"
    moments = (signs[:, None] * values.T).reshape(-1, len(rows))
    widths = np.tile(_tolerances(columns, tolerance) / _sharing(target), len(names))
    allowed = design.sample_weights[rows] > 0
    constraints = Constraints(sizes, moments, np.zeros(len(moments)), widths, allowed)
    return Conditions(constraints, columns.names, columns.terms, names, target, anchor)


def dose_moments(design: Design, columns: Columns) -> Columns:
    """The standardised dose, the standardised columns, and their products: all to average zero."""
    if not columns.names:
        return columns
    name, weights = design.treatment.name, design.sample_weights
    dose = weighted.standardized(design.covariates_and_dose.values[:, -1:], weights)
    variance = group_variance(columns, weights)
    values = columns.values - weighted.mean(columns.values, weights)
    values /= np.where(variance > 0, np.sqrt(variance), np.inf)
    names = (name, *columns.names, *(f"{name}:{own}" for own in columns.names))
    terms, values = (name, *columns.terms, *columns.terms), np.hstack([dose, values, dose * values])
    return Columns(values, names, terms, np.zeros(len(names), dtype=bool))


def _dose_conditions(
    design: Design,
    columns: Columns,
    target: Target,
    rows: Ints,
    tolerance: float | Mapping[str, float] | None,
) -> Conditions:
    """A tolerance is for the correlations. The means stay exact, so that the products are those."""
    moments, widths = dose_moments(design, columns), _tolerances(columns, tolerance)
    widths = np.pad(widths, (len(moments.names) - len(widths), 0))
    allowed = design.sample_weights[rows] > 0
    constraints = Constraints(
        (len(rows),), moments.values[rows].T.copy(), 0 * widths, widths, allowed
    )
    return Conditions(constraints, moments.names, moments.terms, ("",), target, "independence")


def _sharing(target: Target) -> int:
    """Two groups that both move get half of the tolerance each, so that their gap is within it."""
    return 2 if len(target.free) > 1 and not target.is_overlap else 1


def _tolerances(columns: Columns, tolerance: float | Mapping[str, float] | None) -> Floats:
    if not isinstance(tolerance, Mapping):
        return np.full(len(columns.names), tolerance or 0.0)
    widths = np.zeros(len(columns.names))
    # Whole terms first, so that a single level's entry overrides its factor's.
    matches = [(match_terms(columns, key), width) for key, width in tolerance.items()]
    for chosen, width in sorted(matches, key=lambda match: -match[0].sum()):
        widths[chosen] = width
    return widths


def infeasible_error(conditions: Conditions, has_tolerance: bool) -> InfeasibleError:
    """Name the moments at fault and, if the method has that option, a tolerance that works."""
    constraints = conditions.constraints
    terms = np.resize(np.unique(conditions.terms, return_inverse=True)[1], len(constraints.target))
    blamed, by_group = [], conditions.by_column(culprits(constraints, terms))
    for group, guilty in zip(conditions.groups, by_group, strict=True):
        whose = "" if conditions.target.is_overlap or not group else f" in the {group} group"
        if guilty.any():
            blamed.append(listing([conditions.names[j] for j in np.flatnonzero(guilty)]) + whose)
    names = ", or ".join(blamed)
    if has_tolerance:
        exact = replace(constraints, tolerance=np.zeros_like(constraints.tolerance))
        least = least_widening(exact, _loosened(conditions))[0] * _sharing(conditions.target)
        way_out = (
            f"tolerance={rounded_up(max(1.02 * least, 1e-4)):g} would work, or leave tolerance "
            "unset to relax only the moments that cannot be met."
        )
    else:
        way_out = "Drop or coarsen these terms, or use method='kdb', which relaxes what it must."
    return InfeasibleError(
        f"No weights can balance {names or 'the moments'} for "
        f"{conditions.target.population}: {_cause(conditions.target)}. {way_out}"
        + _other_estimand(conditions.target)
    )


def missed_moments(conditions: Conditions, weights: Floats) -> tuple[tuple[str, ...], str]:
    """The moments that `weights` miss, the worst first, and a description of by how much."""
    gaps = conditions.by_column(conditions.constraints.moments @ weights)
    sizes = np.abs(gaps).max(axis=0)
    missed = [j for j in np.argsort(-sizes.round(8), kind="stable") if sizes[j] > _NOTICEABLE]

    def describe(column: int) -> str:
        pairs = zip(conditions.groups, gaps[:, column], strict=True)
        parts = [f"{who} {gap:+.3g}".strip() for who, gap in pairs if abs(gap) > _NOTICEABLE]
        return f"{conditions.names[column]} ({', '.join(parts)})"

    return tuple(conditions.names[j] for j in missed), listing([describe(j) for j in missed])


def relaxation_warning(conditions: Conditions, description: str) -> OverlapWarning:
    held = " and no row was allowed to dominate" if conditions.constraints.caps else ""
    cause = "The groups do not overlap enough"
    if conditions.target.name == DOSE:
        cause = "The dose follows the covariates too closely"
    return OverlapWarning(
        f"{cause} to balance every moment, so some were relaxed{held}. "
        f"Still off from {conditions.anchor}, in standard deviations: {description}. The estimate "
        f"is biased as far as these affect the outcome.{_other_estimand(conditions.target)}"
    )


def _loosened(conditions: Conditions) -> Floats:
    """One for each constraint that a tolerance widens."""
    loosened = np.ones(len(conditions.constraints.target))
    if conditions.target.name == DOSE:
        loosened[: (len(conditions.names) + 1) // 2] = 0.0
    return loosened


def _cause(target: Target) -> str:
    if target.name == DOSE:
        return "the dose follows the covariates too closely"
    return "the groups do not overlap enough"


def _other_estimand(target: Target) -> str:
    if target.name == DOSE:
        return " Merging rare levels, or leaving out the rows at extreme doses, may help."
    if target.is_outside:
        return " The target may lie outside the study's range."
    return "" if target.is_overlap else " Another estimand, such as 'ATO', may be within reach."
