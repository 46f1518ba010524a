"""The words for a dose: its slope, its curve, its correlations and its bands."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from kdbformula.balance.disclosure import FEWEST_ROWS
from kdbformula.output.prose import digits
from kdbformula.output.view import Names
from kdbformula.records.analysis import Analysis
from kdbformula.support.text import shorten

SLOPE_TITLE = "Slope of the best line through the dose-response curve"
CORRELATION = (
    "A correlation is the weighted covariance of the dose and a column, over their standard "
    "deviations before weighting. It sees only straight lines."
)
DISTANCE = (
    "The kernel distance is from independence of the dose and the covariates, and sees curves too."
)


def level_name(analysis: Analysis, names: Names) -> str:
    """What the curve gives at each dose."""
    outcome = analysis.required_effect().outcome
    return f"{'risk of' if outcome.is_binary else 'mean'} {shorten(names(outcome.name))}"


def slope_meaning(analysis: Analysis, names: Names) -> str:
    dose = shorten(names(analysis.design.treatment.name))
    return f"change in {level_name(analysis, names)} per unit of {dose}"


def slope_note(analysis: Analysis, names: Names) -> str:
    return (
        f"The slope is the {slope_meaning(analysis, names)}, along the best straight line. "
        "The curve may bend, even where the slope is zero."
    )


def balance_notes(table: pd.DataFrame) -> list[str]:
    """What sets some of a view's covariates apart from the rest."""
    notes = []
    if table["missing"].any():
        notes.append(
            "A number with missing values is described as it was filled in for the weights. Its "
            "row marked [missing] is for whether it was missing."
        )
    if table["withheld"].any():
        notes.append(
            f"Columns that rest on fewer than {FEWEST_ROWS} rows are withheld from this report. "
            "They took part in the weighting like any other."
        )
    return notes


def band_labels(analysis: Analysis) -> list[str]:
    """For `dose_bands`. The outer ends are left open, since each is one row's dose."""
    bands, dose = analysis.dose_bands, np.asarray(analysis.design.treatment.dose)
    ends = bands["to"].to_numpy()
    room = np.diff(ends, prepend=bands["from"].iloc[0])
    cuts = []
    for end, below, above in zip(ends, room, room[1:], strict=False):
        # A cut is a row's dose too, so it is rounded unless many rows share it.
        is_shared = np.count_nonzero(dose == end) >= FEWEST_ROWS
        nearest = min(below or above, above)
        rounded = round(float(end), 1 - math.floor(math.log10(nearest)))
        cuts.append(f"{end:.10g}" if is_shared else digits.scaled(rounded, nearest, 2))
    if not cuts:
        return ["all"]
    between = (f"over {low} to {high}" for low, high in pairwise(cuts))
    return [f"up to {cuts[0]}" if room[0] else cuts[0], *between, f"over {cuts[-1]}"]
