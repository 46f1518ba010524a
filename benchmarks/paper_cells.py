"""Our value for every cell of the paper's six tables, and the cells that miss their target."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from paper_fits import (
    KERNEL_METHODS,
    NSW_COVARIATES,
    OBSERVED,
    RIVALS,
    Columns,
    Fits,
    Studies,
    nsw_resample,
)

from kdbformula.simulation import kang_schafer, shifted_normals

SCENARIOS = ("X/X", "X/U", "U/X", "U/U")  # what drives the treatment, and what the outcome
RIDGES = (0, 1, 2, 5, 10, 100)
FIRST_EFFECT, SECOND_EFFECT = 20.0, 10.0
KEY = ["table", "scenario", "metric", "method"]
PAPER_DATA_SETS = 500
MOST_ERRORS, MOST_KD_GAP = 3.0, 0.1


@dataclass(frozen=True)
class Block:
    """One scenario of the paper's tables."""

    table: str
    scenario: str
    data: Columns
    covariates: list[str]  # of meanKS and meanT, which the paper takes over the first four only
    fits: list[Fits]
    truth: float = np.nan

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {label: weights for fit in self.fits for label, weights in fit.weights.items()}

    def estimates(self) -> dict[str, np.ndarray]:
        found = {label: contrast(self.data, w, "y") for label, w in self.weights.items()}
        if "y0" not in self.data:
            return found
        target = self.data["treat"] == 1 if self.table == "att" else True
        oracle = (self.data["y1"] - self.data["y0"]).mean(axis=1, where=target)
        return {"Oracle": oracle, **found}


Blocks = dict[tuple[str, str], Block]  # by table and scenario


def first_block(studies: Studies, estimand: str, scenario: str) -> Block:
    treatment, outcome = scenario.split("/")
    data = studies.columns(partial(kang_schafer, treatment=treatment, outcome=outcome))
    fits = [studies.first(treatment, estimand)]
    return Block(estimand.lower(), scenario, data, OBSERVED, fits, FIRST_EFFECT)


def second_block(studies: Studies, ridge: float) -> Block:
    # What the paper calls λ = 0 is the methods' default ridge.
    options = {"ridge": ridge} if ridge else {}
    fits = [studies.second(RIVALS), studies.second(KERNEL_METHODS, **options)]
    data = studies.columns(shifted_normals)
    return Block("ridge", f"λ={ridge}", data, OBSERVED, fits, SECOND_EFFECT)


def all_blocks(studies: Studies) -> Blocks:
    blocks = [first_block(studies, e, scenario) for e in ("ATE", "ATT") for scenario in SCENARIOS]
    blocks += [second_block(studies, ridge) for ridge in RIDGES]
    resamples = studies.columns(nsw_resample)
    blocks.append(Block("nsw", "bootstrap", resamples, NSW_COVARIATES[:4], [studies.nsw()]))
    return {(block.table, block.scenario): block for block in blocks}


@cache
def printed() -> pd.Series:
    wide = pd.read_csv(Path(__file__).parent / "paper_data" / "printed.csv", index_col=KEY[:3])
    return wide.rename_axis(columns="method").stack().dropna()


def all_cells(blocks: Blocks) -> pd.DataFrame:
    """Each cell's value in the paper, ours, our Monte Carlo error and the data sets behind it."""
    rows = [row for block in blocks.values() for row in _block_cells(block)]
    ours = pd.DataFrame(rows, columns=[*KEY, "ours", "error", "n"]).set_index(KEY)
    return ours.assign(paper=printed())


def judged(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells that have a target: each one's `gap` from the paper, and whether it is a `miss`."""
    cells = cells.dropna(subset="paper")
    metric = cells.index.get_level_values("metric")
    means, distances = cells[metric == "mean"], cells[metric == "KD"]
    # The paper's sd is already the Monte Carlo error of its mean.
    paper_errors = printed().rename({"mean": "", "sd": "mean"}, level="metric").loc[means.index]
    in_errors = (means["ours"] - means["paper"]) / np.hypot(means["error"], paper_errors)
    relative = (distances["ours"] / distances["paper"] - 1).fillna(0.0)  # zero in both is no gap
    return pd.concat(
        [
            means.assign(gap=in_errors, miss=in_errors.abs() > MOST_ERRORS),
            distances.assign(gap=relative, miss=relative.abs() > MOST_KD_GAP),
        ]
    )


def contrast(data: Columns, weights: np.ndarray, column: str) -> np.ndarray:
    """The weighted sum over the treated, less that over the controls, in each data set."""
    return ((2 * data["treat"] - 1) * weights * data[column]).sum(axis=1)


def mean_and_error(values: np.ndarray) -> tuple[float, float, int]:
    """The mean over the data sets that have a value, its Monte Carlo error, and their number."""
    series = pd.Series(values)
    return series.mean(), series.sem(), series.count()


def _block_cells(block: Block) -> Iterator[tuple]:
    for label, estimates in block.estimates().items():
        for metric, cell in _estimate_cells(estimates, block).items():
            yield block.table, block.scenario, metric, label, *cell
    table = f"{block.table}_balance" if block.table in ("ate", "att") else block.table
    # The oracle compares the same rows with themselves.
    yield table, block.scenario, "KD", "Oracle", 0.0, 0.0, len(block.data["y"])
    for fits in block.fits:
        for label, weights in fits.weights.items():
            metrics = dict(fits.balance.loc[label].items()) | _on_products(block, weights)
            for metric, values in metrics.items():
                yield table, block.scenario, metric, label, *mean_and_error(values)


def _estimate_cells(estimates: np.ndarray, block: Block) -> dict[str, tuple[float, float, int]]:
    """With sd and RMSE divided by √500, as the paper prints them."""
    mean, error, n = mean_and_error(estimates)
    scale = PAPER_DATA_SETS**0.5
    cells = {"mean": (mean, error, n)}
    if np.isfinite(block.truth):
        bias = mean - block.truth
        name, value = ("abs(Bias)", abs(bias)) if block.table == "ridge" else ("Bias", bias)
        cells[name] = value, error, n
    for name, centre in {"sd": mean, "RMSE": block.truth}.items():
        if np.isfinite(centre):
            square, square_error, _ = mean_and_error((estimates - centre) ** 2)
            root = square**0.5
            cells[name] = root / scale, square_error / (2 * root) / scale, n
    return cells


def _on_products(block: Block, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Balance statistics that treat the products wᵢxᵢ as if they were the data."""
    products = np.stack([weights * block.data[name] for name in block.covariates])
    groups = [block.data["treat"] == code for code in (1, 0)]
    sizes = [group.sum(axis=1) for group in groups]
    means = [products.mean(axis=2, where=group) for group in groups]
    variances = [products.var(axis=2, ddof=1, where=group) for group in groups]
    welch = (means[0] - means[1]) / np.sqrt(variances[0] / sizes[0] + variances[1] / sizes[1])

    steps = groups[0] / sizes[0][:, None] - groups[1] / sizes[1][:, None]
    order = products.argsort(axis=2)
    gaps = np.take_along_axis(steps[None], order, axis=2).cumsum(axis=2)
    last_of_ties = np.diff(np.take_along_axis(products, order, axis=2), axis=2, append=np.inf) != 0
    ks = np.where(np.isnan(welch), np.nan, np.abs(gaps * last_of_ties).max(axis=2))

    spreads = [block.data[name].std(axis=1, ddof=1, where=groups[0]) for name in block.covariates]
    asmd = np.abs(means[0] - means[1]) / spreads
    return {
        "meanKS": ks.mean(axis=0),
        "meanT": welch.mean(axis=0),
        "maxASMD of products": asmd.max(axis=0),
    }
