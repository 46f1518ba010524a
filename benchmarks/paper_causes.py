"""Side experiments on why some cells differ from the paper's. None feeds into the six tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
from paper_cells import (
    SCENARIOS,
    Block,
    Blocks,
    all_cells,
    contrast,
    mean_and_error,
    printed,
)
from paper_fits import METHODS, NSW_COVARIATES, OBSERVED, Fits, Studies, fit_methods, nsw_resample
from paper_tables import markdown, shown
from statsmodels.discrete.discrete_model import Logit
from statsmodels.tools import add_constant

from kdbformula.methods.paper import RIDGE

ORACLE_DIAGONAL = 1e-4
OTHER_RIDGES = {"ATE": (1e-6, 1e-5, 1e-4), "ATT": (1e-4,)}


def all_causes(studies: Studies, blocks: Blocks, cells: pd.DataFrame) -> dict[str, str]:
    return {
        "oracle": _oracle_distance(blocks),
        "entropy": _entropy_stopped_early(blocks["ridge", "λ=0"]),
        "ipw": _ipw_readings(blocks),
        "zero_ridge": _zero_ridge(studies, blocks),
        "kdps": _propensity_constraint(studies, blocks["nsw", "bootstrap"]),
        "nsw_distance": _collapsing_bandwidth(studies),
        "products": _products(cells),
    }


def _oracle_distance(blocks: Blocks) -> str:
    """The oracle's kernel terms cancel, which leaves only what was added to the diagonal."""
    rows = []
    for table in ("ate", "att"):
        for scenario in ("X/X", "U/U"):
            treat = blocks[table, scenario].data["treat"]
            size = treat.sum(axis=1) if table == "att" else treat.shape[1]
            paper = printed()[f"{table}_balance", scenario, "KD", "Oracle"]
            rows.append(
                {
                    "Case": f"{table.upper()}, {scenario}",
                    "KD, paper": shown(paper),
                    "KD from the diagonal alone": shown(
                        np.mean(np.sqrt(2 * ORACLE_DIAGONAL / size))
                    ),
                }
            )
    return markdown(rows)


def _entropy_stopped_early(block: Block) -> str:
    """Leave as much of the first imbalance as the paper's medASMD shows, and see the mean move."""
    data, unadjusted = block.data, block.weights["UnAD"]
    asmd = np.sort([_asmd(block, unadjusted, name) for name in OBSERVED], axis=0)
    # The two hidden columns stay the largest, so the median of six is that of the next two.
    median = asmd[-2:].mean()
    whole_move = np.nanmean(contrast(data, unadjusted - block.weights["EB"], "y"))
    rows = []
    for scenario in ("λ=0", "λ=2", "λ=5", "λ=10"):  # the other two repeat these data sets
        paper = printed()["ridge"][scenario]
        left = paper["medASMD", "EB"] / median
        rows.append(
            {
                "Scenario": scenario,
                "EB's medASMD, paper": shown(paper["medASMD", "EB"]),
                "Imbalance left": f"{left:.2%}",
                "EB − CAL that this implies": shown(left * whole_move, digits=3),
                "EB − CAL, paper": shown(paper["mean", "EB"] - paper["mean", "CAL"], digits=3),
            }
        )
    return markdown(rows)


def _asmd(block: Block, weights: np.ndarray, name: str) -> np.ndarray:
    groups = (block.data["treat"] == code for code in (1, 0))
    variances = [block.data[name].var(axis=1, ddof=1, where=group) for group in groups]
    return np.abs(contrast(block.data, weights, name)) / np.sqrt(np.mean(variances, axis=0))


def _ipw_readings(blocks: Blocks) -> str:
    """The ATT from the printed formula, whose weights do not sum to one, and from ATE weights."""
    rows = []
    for scenario in SCENARIOS:
        block = blocks["att", scenario]
        treated = block.data["treat"] == 1
        if scenario.endswith("X"):  # the next scenario has the same treatment, and so these scores
            x = np.stack([block.data[name] for name in OBSERVED], axis=2)
            scores = np.stack([_propensity(*data_set) for data_set in zip(treated, x, strict=True)])
        odds = np.where(treated, 1.0, scores / (1 - scores))
        readings = {
            "Normalised (ours)": block.weights["IPW"],
            "Not normalised": odds / treated.sum(axis=1, keepdims=True),
            "ATE weights": blocks["ate", scenario].weights["IPW"],
        }
        mean, error = (printed()["att", scenario, metric, "IPW"] for metric in ("mean", "sd"))
        row = {"Scenario": scenario, "Paper": shown(mean, error, 2)}
        for name, weights in readings.items():
            mean, error, _ = mean_and_error(contrast(block.data, weights, "y"))
            row[name] = shown(mean, error, 2)
        rows.append(row)
    return markdown(rows)


def _propensity(treated: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    return Logit(treated.astype(float), add_constant(covariates)).fit(disp=False).predict()


def _zero_ridge(studies: Studies, blocks: Blocks) -> str:
    rows = []
    for estimand, ridges in OTHER_RIDGES.items():
        block = blocks[estimand.lower(), "X/X"]
        variants = {}
        for ridge in sorted((RIDGE, *ridges)):
            fits = block.fits[0]
            if ridge != RIDGE:
                fits = studies.kang_schafer("X", ["KDBC"], estimand=estimand, ridge=ridge)
            variants[f"λ = {ridge:.0e}".replace("e-0", "e-")] = fits, "KDBC"
        own = _beside_paper(block, "KDBC", variants, {"sd": 4, "KD": 5, "meanKS": 3})
        rows += [{"Estimand": estimand} | row for row in own]
    return markdown(rows)


def _propensity_constraint(studies: Studies, block: Block) -> str:
    options = {"moments": "own_group_score"}
    crossed = studies.fits("nsw", _with_own_group_score, NSW_COVARIATES, [], ["KDM1"], options)
    variants = {
        "Σ p·e = Σ q·e (ours)": (block.fits[0], "KDps"),
        "Σ p·e = Σ q·(1 − e)": (crossed, "KDM1"),
    }
    digits = {"mean": 0, "sd": 1, "KD": 5, "meanKS": 3, "meanT": 2}
    return markdown(_beside_paper(block, "KDps", variants, digits))


def _with_own_group_score(*, rng: int) -> pd.DataFrame:
    data = nsw_resample(rng=rng)
    score = _propensity(data["treat"].to_numpy(), data[NSW_COVARIATES].to_numpy(float))
    return data.assign(own_group_score=np.where(data["treat"], score, 1 - score))


def _beside_paper(
    block: Block, label: str, variants: dict[str, tuple[Fits, str]], digits: dict[str, int]
) -> list[dict[str, str]]:
    """The paper's cells for one method, then those of each variant of that method."""
    tables = [block.table, f"{block.table}_balance"]
    paper = printed().xs((block.scenario, label), level=["scenario", "method"])
    paper = paper[paper.index.isin(tables, level="table")].droplevel("table")
    rows = [{"Weights": "the paper's"} | {m: shown(paper[m], digits=d) for m, d in digits.items()}]
    for name, (fits, method) in variants.items():
        alone = replace(block, fits=[replace(fits, weights={method: fits.weights[method]})])
        cells = all_cells({(block.table, block.scenario): alone}).xs(method, level="method")
        own = cells.droplevel(["table", "scenario"])
        rows.append(
            {"Weights": name} | {m: shown(own.ours[m], own.error[m], d) for m, d in digits.items()}
        )
    return rows


def _collapsing_bandwidth(studies: Studies) -> str:
    """How far one rare resample can move the mean KD: the one richest in non-earners, of many."""

    def non_earners(number: int) -> float:
        data = nsw_resample(rng=number)
        return ((data["re74"] == 0) & (data["re75"] == 0)).mean()

    rare = max(range(10 * studies.n_sim), key=non_earners)
    extreme = fit_methods(nsw_resample(rng=rare), NSW_COVARIATES, [], tuple(METHODS), {})
    distances = studies.nsw().balance["KD"].unstack(level=0)
    rare_distances = pd.Series({label: metrics["KD"] for label, (_, metrics) in extreme.items()})
    lines = {
        "Paper's mean": printed()["nsw"]["bootstrap"]["KD"],
        "Our mean": distances.mean(),
        "Our median": distances.median(),
        f"One resample with {non_earners(rare):.0%} non-earners": rare_distances,
        "Our mean with it added": (distances.sum() + rare_distances) / (distances.count() + 1),
    }
    return markdown(
        [
            {"KD × 100,000": name} | {label: f"{1e5 * line[label]:.1f}" for label in METHODS}
            for name, line in lines.items()
        ]
    )


def _products(cells: pd.DataFrame) -> str:
    rows = []
    cases = {
        "ATE, X/X": ("ate_balance", "X/X"),
        "ATT, X/X": ("att_balance", "X/X"),
        "Simulation 2, λ=0": ("ridge", "λ=0"),
        "NSW": ("nsw", "bootstrap"),
    }
    for case, (table, scenario) in cases.items():
        for method in ("IPW", "CAL", "KDBC"):
            own = cells.xs((table, scenario, method), level=["table", "scenario", "method"])
            row = {"Case": case, "Method": method}
            row["maxASMD, paper"] = shown(own.loc["maxASMD", "paper"])
            row["Of products"] = shown(own.loc["maxASMD of products", "ours"])
            row["True"] = shown(own.loc["maxASMD", "ours"])
            for metric in ("meanKS", "meanT"):
                row[f"{metric}, paper"] = shown(own.loc[metric, "paper"], digits=3)
                row[f"{metric}, ours"] = shown(own.ours[metric], own.error[metric], 3)
            rows.append(row)
    return markdown(rows)
