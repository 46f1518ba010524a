"""Warnings for samples too thin for a normal interval or a bootstrap, whatever the weights."""

import numpy as np

from kdbformula.design import Design, Outcome
from kdbformula.errors import AccuracyWarning

_FEW = 10  # the usual rule for a normal approximation to a count


def scarcity_notes(design: Design, outcome: Outcome) -> list[AccuracyWarning]:
    """Flag a group with few rows, or with few whose outcome differs from its commonest value."""
    treatment = design.treatment
    if outcome.follow_up:
        return _warning(
            _few_events(design, outcome), "Choose a time with more data, or merge arms."
        )
    names = [""] if treatment.is_dose else [f"{name} " for name in treatment.spoken]
    groups = {names[c]: outcome.values[treatment.codes == c] for c in treatment.arms}
    if not any(np.ptp(values) for values in groups.values()):
        return []  # that has a warning of its own
    shortages = []
    for name, values in groups.items():
        # A value that nearly all rows share is the middle one.
        usual = np.partition(values, len(values) // 2)[len(values) // 2]
        others = int(np.count_nonzero(values != usual))
        if len(values) < _FEW:
            shortages.append(f"there are only {len(values)} {name}rows")
        elif others < min(_FEW, len(values) - 1):
            shortages.append(
                f"{outcome.name} differs from its usual value in only {others} of the "
                f"{len(values):,} {name}rows"
            )
    return _warning(shortages, "Consider an exact or permutation test.")


def _few_events(design: Design, outcome: Outcome) -> list[str]:
    assert outcome.follow_up is not None
    time, event, at = outcome.follow_up.time, outcome.follow_up.event, outcome.at
    counts = {"events": event > 0}
    if at is not None:
        counts = {
            f"events by {at:g}": (event > 0) & (time <= at),
            f"rows at risk at {at:g}": time >= at,
        }
    return [
        f"the {design.treatment.spoken[code]} group has only {count} {what}"
        for what, rows in counts.items()
        for code in design.treatment.arms
        if (count := int(rows[design.treatment.codes == code].sum())) < _FEW
    ]


def _warning(shortages: list[str], remedy: str) -> list[AccuracyWarning]:
    if not shortages:
        return []
    return [
        AccuracyWarning(
            f"The data are too thin to trust the interval: {', and '.join(shortages)}. The "
            f"standard error and p-value can be far too small, and a bootstrap is no cure. {remedy}"
        )
    ]
