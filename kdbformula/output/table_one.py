"""A journal's Table 1: the groups at baseline, before and after weighting."""

from itertools import groupby
from typing import Any

import pandas as pd

from kdbformula.balance.disclosure import FEWEST_ROWS
from kdbformula.balance.table import STAGES
from kdbformula.output import digits, wording
from kdbformula.output.document import Document, Row, Table
from kdbformula.output.view import View

WITHHELD = "withheld"
_GROUPS = ("treated", "control")


def table_one(view: View) -> Document:
    analysis, table = view.analysis, view.shown
    has_sampling_weights = analysis.design.sample_weights_name is not None
    sizes = [str(size) for size in analysis.group_sizes.values()]
    before, after = (
        [digits.fixed(size, 1) for size in ess.values()]
        for ess in (analysis.ess_before, analysis.ess)
    )
    rows = [Row("N", [*sizes, "", *sizes]), Row("Effective N", [*before, "", *after])]
    for term, grouped in groupby(table.itertuples(), lambda row: row.term):
        columns = list(grouped)
        if len(columns) == 1:
            rows.append(Row(columns[0].label, _cells(columns[0])))
        else:
            rows.append(Row(view.names(term)))
            rows += [Row(column.level, _cells(column), indented=True) for column in columns]
    notes = [
        f"Values are mean (SD) or percent. The weights are for the {analysis.options.estimand} "
        f"({analysis.method_title})."
        + (" Both sides use the sampling weights." if has_sampling_weights else ""),
        wording.smd_note(analysis.options.estimand),
    ]
    if analysis.design.missing == "indicator":
        notes.append("Means and SDs include the values filled in for any that were missing.")
    if table["withheld"].any():
        notes.append(
            f"Means and levels that rest on fewer than {FEWEST_ROWS} rows are withheld from this "
            "report. They took part in the weighting like any other."
        )
    spans = [("Before weighting", 3), ("After weighting", 3)]
    header = ["Treated", "Control", "SMD"] * 2
    return Document([Table("Baseline characteristics", header, rows, spans)], notes)


def table_one_numbers(view: View) -> pd.DataFrame:
    statistics = [f"{name}_{group}" for group in _GROUPS for name in ("mean", "sd")]
    numbers = [f"{name}_{stage}" for stage in STAGES for name in (*statistics, "smd")]
    return view.covariates[["label", "binary", *numbers]]


def spread(row: Any) -> float:
    """The size by which a covariate's means are rounded."""
    return float(max(row.sd_treated_before, row.sd_control_before))


def _cells(row: Any) -> list[str]:
    cells = []
    for stage in STAGES:
        cells += [_describe(row, f"{group}_{stage}") for group in _GROUPS]
        cells.append(digits.fixed(getattr(row, f"smd_{stage}"), 3))
    return cells


def _describe(row: Any, which: str) -> str:
    mean, sd = getattr(row, f"mean_{which}"), getattr(row, f"sd_{which}")
    if row.withheld:
        return WITHHELD
    if row.binary:
        return digits.percent(mean)
    return f"{digits.scaled(mean, spread(row))} ({digits.scaled(sd, spread(row))})"
