"""Warnings that the weights themselves call for, whatever method made them."""

import numpy as np

from kdbformula import _weighted
from kdbformula._typing import Floats
from kdbformula.balance.table import standardized_differences
from kdbformula.design import Design
from kdbformula.errors import OverlapWarning
from kdbformula.methods.contract import Options, Weighting
from kdbformula.methods.estimands import GROUP_NAMES
from kdbformula.methods.moments import listed

LARGE_SMD = 0.25
_LARGE_SMD_WHEN_TUNED = 1.0  # tuning leaves irrelevant covariates unbalanced on purpose
_FEW_ROWS = 20


def effective_sizes(design: Design, weights: Floats) -> dict[str, float]:
    codes = design.treatment.codes
    sizes = {name: _weighted.effective_size(weights[codes == c]) for c, name in GROUP_NAMES.items()}
    return {"treated": sizes["treated"], "control": sizes["control"]}


def overlap_notes(design: Design, options: Options, weighting: Weighting) -> list[OverlapWarning]:
    notes = []
    for code, name in GROUP_NAMES.items():
        weights = weighting.weights[design.treatment.codes == code]
        size = _weighted.effective_size(weights)
        if size < min(_FEW_ROWS, len(weights) / 3):
            notes.append(
                OverlapWarning(
                    f"A few rows carry nearly all the weight: the {len(weights):,} {name} rows "
                    f"have an effective sample size of {size:.1f}, and one has {weights.max():.0%} "
                    "of the weight. The estimate and its standard error are fragile. Consider "
                    "another estimand, or a narrower population."
                )
            )
    if options.method == "unadjusted":
        return notes
    columns = design.covariates
    smd = standardized_differences(design, columns, options.estimand, weighting.weights)
    limit = _LARGE_SMD_WHEN_TUNED if options.tune else LARGE_SMD
    left = [
        f"{columns.names[j]} ({smd[j]:+.2f})"
        for j in np.argsort(-np.abs(smd))
        if abs(smd[j]) > limit + 1e-6 and columns.names[j] not in weighting.relaxed
    ]
    if left:
        notes.append(
            OverlapWarning(
                f"Large standardised differences remain after weighting: {listed(left)}. Either "
                "the groups do not overlap there, or these settings do not balance them."
            )
        )
    return notes
