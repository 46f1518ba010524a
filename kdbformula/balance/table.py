"""The balance table and the paper's summaries of it."""

import numpy as np
import pandas as pd

from kdbformula import _weighted
from kdbformula._typing import Floats
from kdbformula.design import CONTROL, TREATED, Columns, Design
from kdbformula.methods.estimands import (
    GROUP_NAMES,
    base_weights,
    group_variance,
    signed,
    smd_scale,
)

STAGES = ("before", "after")
SMD_DENOMINATORS = {
    "ATE": "the pooled standard deviation before weighting, √((treated + control variance)/2)",
    "ATT": "the standard deviation of the treated before weighting",
    "ATC": "the standard deviation of the controls before weighting",
}
SMD_DENOMINATORS["ATO"] = SMD_DENOMINATORS["ATE"]


def standardized_differences(
    design: Design, columns: Columns, estimand: str, contrast: Floats
) -> Floats:
    """Each column's difference in means under signed weights that sum to zero."""
    return contrast @ (columns.values - columns.values[0]) / smd_scale(design, columns, estimand)


def balance_table(design: Design, columns: Columns, estimand: str, weights: Floats) -> pd.DataFrame:
    stages = dict(zip(STAGES, (base_weights(design), weights), strict=True))
    distances = _ks(columns.values, np.stack([signed(design, w) for w in stages.values()]))
    scale = smd_scale(design, columns, estimand)
    statistics = {
        stage: {**_compare_groups(design, columns, stage_weights, scale), "ks": ks}
        for (stage, stage_weights), ks in zip(stages.items(), distances, strict=True)
    }
    order = ["smd", "ks", "variance_ratio", "t"]
    order += [f"{name}_{group}" for name in ("mean", "sd") for group in ("treated", "control")]
    table = pd.DataFrame(
        {f"{name}_{stage}": statistics[stage][name] for name in order for stage in STAGES},
        index=pd.Index(columns.names, name="covariate"),
    )
    table.attrs["smd_denominator"] = SMD_DENOMINATORS[estimand]
    return table


def balance_metrics(table: pd.DataFrame, kernel_distances: tuple[float, float]) -> pd.DataFrame:
    rows = [
        {
            "rw": distance**2,
            "kernel_distance": distance,
            "max_asmd": table[f"smd_{stage}"].abs().max(),
            "mean_asmd": table[f"smd_{stage}"].abs().mean(),
            "median_asmd": table[f"smd_{stage}"].abs().median(),
            "mean_ks": table[f"ks_{stage}"].mean(),
            "mean_t": table[f"t_{stage}"].mean(),
        }
        for stage, distance in zip(STAGES, kernel_distances, strict=True)
    ]
    return pd.DataFrame(rows, index=list(STAGES))


def _compare_groups(
    design: Design, columns: Columns, weights: Floats, scale: Floats
) -> dict[str, Floats]:
    statistics, variances = {}, {}
    squared_error = np.zeros(len(columns.names))
    for code, group in GROUP_NAMES.items():
        own = weights * (design.treatment.codes == code)
        variances[code] = group_variance(columns, own)
        statistics[f"mean_{group}"] = _weighted.mean(columns.values, own)
        statistics[f"sd_{group}"] = np.sqrt(variances[code])
        squared_error += variances[code] / _weighted.effective_size(own)
    difference = signed(design, weights) @ (columns.values - columns.values[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = variances[TREATED] / variances[CONTROL]
        welch = np.where(squared_error > 0, difference / np.sqrt(squared_error), np.nan)
    return {
        **statistics,
        "smd": difference / scale,
        "variance_ratio": np.where(columns.binary, np.nan, ratio),
        "t": welch,
    }


def _ks(values: Floats, contrasts: Floats) -> Floats:
    """The largest gap between the weighted distribution functions, by contrast and column."""
    distances = np.empty((len(contrasts), values.shape[1]))
    for index, column in enumerate(values.T):
        order = np.argsort(column)
        last_of_ties = np.append(np.diff(column[order]) > 0, True)
        gaps = np.cumsum(contrasts[:, order], axis=1)[:, last_of_ties]
        distances[:, index] = np.abs(gaps).max(axis=1)
    return distances
