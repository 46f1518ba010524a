"""The paper's figures, redrawn from its captions."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_cells import FIRST_EFFECT, SCENARIOS, Blocks, contrast
from paper_fits import NSW_COVARIATES, OBSERVED, RIVALS, Studies, fit_methods, nsw
from scipy.stats import gaussian_kde

from kdbformula.simulation import kang_schafer

SWEPT = ("IPW", "CBPS", "EB", "KDBC")
VARIANCES, CORRELATIONS = (2, 5, 10), (-0.3, 0, 0.5)
SIZE_COLOURS = {200: "#4292c6", 1000: "#fd8d3c"}
GROUP_STYLES = {
    1: {"label": "treated", "color": "#d95f02", "linestyle": "--"},
    0: {"label": "control", "color": "#1f78b4", "linestyle": "-"},
}


def all_figures(studies: Studies, blocks: Blocks) -> Iterator[tuple[str, Figure]]:
    for scenario in SCENARIOS:
        yield f"paper_sweep_{scenario.replace('/', '').lower()}", _sweep(studies, scenario)
    yield "paper_estimates", _estimates(blocks)
    yield "paper_cdfs", _distribution_functions(blocks)
    yield "paper_nsw_densities", _nsw_densities()


def _sweep(studies: Studies, scenario: str) -> Figure:
    """A quarter of the 72 scenarios: every variance, correlation and size."""
    treatment, outcome = scenario.split("/")
    title = f"ATE estimates: treatment from {treatment}, outcome from {outcome}"
    figure, grid = _panels(3, 3, (8, 6.5), title, sharey=True)
    for n, offset in {200: -0.15, 1000: 0.15}.items():
        fits = (
            studies.first(treatment, "ATE")
            if n == 200
            else studies.kang_schafer(treatment, SWEPT, n)
        )
        for axes, (variance, rho) in zip(grid.flat, product(VARIANCES, CORRELATIONS), strict=True):
            settings: dict[str, Any] = {
                "outcome": outcome,
                "variance": variance,
                "correlation": rho,
            }
            data = studies.columns(partial(kang_schafer, n, treatment=treatment, **settings))
            estimates = {label: contrast(data, fits.weights[label], "y") for label in SWEPT}
            _spreads(axes, estimates, n, offset)
            _title(axes, f"σ² = {variance}, ρ = {rho}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right", fontsize=8)
    return figure


def _estimates(blocks: Blocks) -> Figure:
    figure, grid = _panels(2, 2, (9, 6), "ATE estimates at N = 200, σ² = 10, ρ = 0", sharey=True)
    for axes, scenario in zip(grid.flat, SCENARIOS, strict=True):
        _spreads(axes, blocks["ate", scenario].estimates())
        _title(axes, f"treatment/outcome from {scenario}")
    return figure


def _distribution_functions(blocks: Blocks) -> Figure:
    """The first data set. The outcome scenario changes no weight, so it needs no panels."""
    figure, grid = _panels(4, 4, (9, 7.5), "Distribution functions", sharex=True, sharey=True)
    for row, (treatment, label) in zip(grid, product("XU", ("UnAD", "KDBC")), strict=True):
        block = blocks["ate", f"{treatment}/X"]
        row[0].set_ylabel(f"{label}, treatment from {treatment}", fontsize=8)
        for (axes, name), (code, style) in product(
            zip(row, OBSERVED, strict=True), GROUP_STYLES.items()
        ):
            own = block.data["treat"][0] == code
            axes.ecdf(block.data[name][0, own], block.weights[label][0, own], **style)
            _title(axes, name)
    grid[0, 0].legend(fontsize=8)
    return figure


def _nsw_densities() -> Figure:
    data, labels = nsw(), (*RIVALS, "KDBC")
    fits = fit_methods(data, NSW_COVARIATES, [], labels, {})
    figure, grid = _panels(2, 6, (11, 4.5), "Weighted densities in the NSW data", sharey="row")
    for row, name in zip(grid, ("age", "educ"), strict=True):
        row[0].set_ylabel(name)
        points = np.linspace(data[name].min(), data[name].max(), 100)
        for (axes, label), (code, style) in product(
            zip(row, labels, strict=True), GROUP_STYLES.items()
        ):
            own = data["treat"] == code
            density = gaussian_kde(data.loc[own, name], weights=fits[label][0][own])
            axes.plot(points, density(points), **style)
            _title(axes, label)
    grid[0, 0].legend(fontsize=8)
    return figure


def _panels(
    rows: int, columns: int, size: tuple[float, float], title: str, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    # Fixed margins, because an automatic layout takes longer than a quick run's fits.
    margins = {"left": 0.07, "right": 0.99, "bottom": 0.06, "top": 0.89, "hspace": 0.4}
    figure = Figure(size)
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, gridspec_kw=margins, **sharing)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=9, y=1.0)  # a given height saves measuring every tick label


def _spreads(
    axes: Axes, estimates: dict[str, np.ndarray], n: int = 200, offset: float = 0.0
) -> None:
    """The median, the middle half and the middle 95% of each method's estimates."""
    places, colour = np.arange(len(estimates)) + offset, SIZE_COLOURS[n]
    quantiles = np.nanquantile(list(estimates.values()), [0.025, 0.25, 0.5, 0.75, 0.975], axis=1)
    axes.vlines(places, quantiles[0], quantiles[4], colour, linewidth=1.2)
    axes.vlines(places, quantiles[1], quantiles[3], colour, linewidth=7, label=f"N = {n}")
    axes.plot(places, quantiles[2], "k_", markersize=7)
    axes.axhline(FIRST_EFFECT, color="grey", linewidth=0.6, zorder=0)
    axes.set_xticks(range(len(estimates)), list(estimates), fontsize=8)
