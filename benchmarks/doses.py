"""A dose's slope and curve against a known truth: error, coverage and warnings. Half an hour."""

import argparse
import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from common import machine, show
from scipy import special

from kdbformula import KDBError, kdb

METHODS = ("unadjusted", "ipw", "ebal", "energy", "kdb", "adaptive")
POPULATION = 200_000


@dataclass
class Draw:
    x: np.ndarray
    dose: np.ndarray
    mean: object  # of the outcome, for each row at any dose
    is_binary: bool = False


def linear(n, rng):
    x = rng.normal(size=(n, 5))
    dose = x[:, :3] @ [0.4, -0.3, 0.2] + rng.normal(size=n)
    return Draw(x, dose, lambda a: a + x[:, :4] @ [1.0, -1.0, 0.5, 0.5])


def curved(n, rng):
    x = rng.normal(size=(n, 5))
    dose = 0.3 * x[:, 0] ** 2 + 0.5 * np.sin(x[:, 1]) + 0.3 * x[:, 2] * x[:, 3] + rng.normal(size=n)
    return Draw(x, dose, lambda a: a + x[:, 0] ** 2 + x[:, 1] + x[:, 2] * x[:, 3])


def threshold(n, rng):
    x = rng.normal(size=(n, 5))
    steps = np.column_stack([x[:, 0] > 0.6, np.abs(x[:, 1]) > 1, x[:, 2] > -0.4])
    dose = steps @ [0.8, 0.7, -0.5] + rng.normal(size=n)
    return Draw(x, dose, lambda a: a + steps @ [2.0, 1.5, -1.0] + 0.5 * x[:, 3])


def bending(n, rng):
    """The response levels off, and is steeper for some rows than for others."""
    x = np.column_stack([rng.uniform(-2, 2, (n, 3)), rng.random((n, 3)) < 0.4])
    dose = 0.4 * x[:, 0] + 0.4 * np.cos(2 * x[:, 1]) + 0.5 * x[:, 3] + rng.normal(size=n)
    return Draw(x, dose, lambda a: np.tanh(a) * (2 + x[:, 0]) + np.cos(2 * x[:, 1]) + x[:, 3])


def skewed(n, rng):
    x = np.column_stack([rng.normal(size=(n, 3)), rng.lognormal(size=(n, 2))])
    dose = np.exp(0.25 * x[:, 0] + 0.25 * np.log(x[:, 3]) + 0.6 * rng.normal(size=n))
    return Draw(x, dose, lambda a: 2 * np.sqrt(a) + x[:, 0] + np.log(x[:, 3]))


def zeros(n, rng):
    """Four rows in ten have none of the dose."""
    x = rng.normal(size=(n, 5))
    takes = rng.random(n) < special.expit(0.4 + 0.7 * x[:, 0] - 0.5 * np.abs(x[:, 1]) + 0.4)
    dose = takes * rng.gamma(3, np.exp(0.2 * x[:, 2]) / 2)
    return Draw(x, dose, lambda a: 0.5 * (a > 0) + 0.5 * a + x[:, 0] - np.abs(x[:, 1]) + x[:, 2])


def binary(n, rng):
    x = rng.normal(size=(n, 5))
    dose = 0.4 * x[:, 0] + 0.4 * np.abs(x[:, 1]) + rng.normal(size=n)
    return Draw(x, dose, lambda a: special.expit(0.6 * a + x[:, 0] + np.abs(x[:, 1]) - 1.5), True)


def nhefs(n, rng):
    """Real covariates, with a dose in whole numbers."""
    from kdbformula import datasets

    columns = ["age", "wt71", "smokeyrs", "sex", "race", "education", "exercise", "active"]
    x = datasets.load_nhefs()[columns].to_numpy(float)
    x = x[rng.integers(len(x), size=n)]
    middle = np.exp(-(((x[:, 0] - 45) / 10) ** 2))
    dose = 1.0 * rng.poisson(np.exp(2.3 + 0.3 * middle - 0.2 * x[:, 3] + 0.2 * rng.normal(size=n)))
    return Draw(x, dose, lambda a: 0.1 * a + 2 * middle - x[:, 3] + np.log(x[:, 1]))


DESIGNS = {
    f.__name__: f for f in (linear, curved, threshold, bending, skewed, zeros, binary, nhefs)
}
VARIANTS = ("clusters", "survey", "cases")  # of the curved design


def truth(design):
    """The slope, five doses from the 10th to the 90th percentile, and the curve at those."""
    whole = design(POPULATION, np.random.default_rng(0))
    grid = np.unique(np.quantile(whole.dose, np.linspace(0, 1, 801), method="nearest"))
    curve = np.interp(whole.dose, grid, [whole.mean(a).mean() for a in grid])
    doses = np.unique(np.quantile(whole.dose, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest"))
    return np.polyfit(whole.dose, curve, 1)[0], doses, [whole.mean(a).mean() for a in doses]


def observe(name, n, rng):
    draw, options = (
        DESIGNS.get(name, curved)(n * (3 if name in ("survey", "cases") else 1), rng),
        {},
    )
    if name == "clusters":  # which share a part of their dose and of their noise
        options["cluster"] = np.arange(n) // 10
        draw.dose = draw.dose + 0.5 * rng.normal(size=n)[options["cluster"]]
    mean = draw.mean(draw.dose)
    noise = rng.normal(size=len(mean))
    y = 1.0 * (rng.random(n) < mean) if draw.is_binary else mean + noise
    data = pd.DataFrame(draw.x).add_prefix("x").assign(dose=draw.dose, y=y)
    if name == "clusters":
        data["y"] += 0.7 * rng.normal(size=n)[options["cluster"]]
    if name in ("survey", "cases"):  # drawn by the noise and the dose together, or by the outcome
        chance = np.where(noise * draw.dose > 0 if name == "survey" else y > 1.3, 0.45, 0.22)
        kept = rng.random(len(data)) < chance
        data, options["sample_weights"] = data[kept], 1 / chance[kept]
    return data, options


def one_set(name, number, n, known, methods, n_boot):
    warnings.simplefilter("ignore")
    data, options = observe(name, n, np.random.default_rng([2026, number]))
    (slope, doses, curve), rows = known, []
    for method in methods:
        try:
            fit = kdb("y ~ dose | .", data, method=method, progress=False, **options)
        except KDBError:
            rows.append({"Design": name, "Method": method, "failed": 1})
            continue
        warned = bool(fit.warnings)
        fit = fit.bootstrap(n_boot, progress=False) if n_boot else fit
        table, (lower, upper) = fit.dose_response(doses), fit.conf_int().iloc[0]
        rows.append(
            {
                "Design": name,
                "Method": method,
                "error": fit.estimate - slope,
                "se": fit.se,
                "covers": float(lower <= slope <= upper),
                "curve": np.mean((table.estimate - curve) ** 2),
                **dict(enumerate(1.0 * ((table.ci_lower <= curve) & (curve <= table.ci_upper)))),
                "warned": float(warned),
            }
        )
    return rows


def summarise(results):
    rmse, along = np.sqrt(np.mean(results.error**2)), results.filter(regex=r"^\d$").mean()
    cells = {
        "Sets": results.error.count(),
        "Bias": f"{results.error.mean():+.3f}",
        "RMSE": f"{rmse:.4f}",
        "SE/RMSE": f"{results.se.mean() / rmse:.2f}",
        "Covers": f"{results.covers.mean():.1%}",
        "Curve RMSE": f"{np.sqrt(results.curve.mean()):.3f}",
        "Curve covers, mean / least": f"{along.mean():.1%} / {along.min():.1%}",
        "Warns": f"{results.warned.mean():.0%}",
    }
    return pd.Series(cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[*DESIGNS, *VARIANTS])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1_000)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--bootstrap", type=int, default=0, help="replicates; by default analytic")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    print(machine())
    for name in given.designs:
        known = truth(DESIGNS.get(name, curved))
        calls = (
            joblib.delayed(one_set)(name, k, given.rows, known, given.methods, given.bootstrap)
            for k in range(given.sets)
        )
        results = pd.DataFrame([row for rows in joblib.Parallel(given.jobs)(calls) for row in rows])
        results.columns = results.columns.map(str)
        table = results.groupby("Method", sort=False).apply(summarise, include_groups=False)
        show(f"{name}, N = {given.rows:,}", table.reset_index())
