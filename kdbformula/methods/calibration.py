"""Calibration: the weights nearest to the sampling weights that match the target's moments.

Entropy balancing (Hainmueller) and the exponential-tilting calibration of Chan, Yam and Zhang are
the same estimator. Their empirical-likelihood calibration differs only in the tilt.
"""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from kdbformula.design import Design
from kdbformula.errors import SolverError
from kdbformula.estimands.target import DOSE, Target
from kdbformula.methods.contract import Account, Equations, Method, Options, Weighting
from kdbformula.methods.moments import Conditions, dose_moments, infeasible_error, moment_conditions
from kdbformula.solver.constraints import SATISFIED, Infeasible, require_feasible, support
from kdbformula.solver.convex import Loss, index_basis, minimize_index
from kdbformula.support.references import Work
from kdbformula.support.types import Floats, Ints


def exponential(index: Floats) -> tuple[Floats, Floats, Floats]:
    tilt = np.exp(index)
    return tilt, tilt, tilt


def _empirical_likelihood(index: Floats) -> tuple[Floats, Floats, Floats]:
    return -np.log1p(-index), 1 / (1 - index), (1 - index) ** -2


def fit(design: Design, options: Options, tilt: Loss = exponential) -> Weighting:
    """`tilt` is a convex loss whose slope multiplies each sampling weight."""
    aim = Target.of(design, options.estimand)
    codes, groups = design.treatment.codes, aim.free
    rows = np.concatenate([np.flatnonzero(codes == code) for code in groups])
    conditions = moment_conditions(design, design.moments, aim, rows)
    try:
        live = rows[support(conditions.constraints)]
    except Infeasible:
        explain_failure(conditions)
    base = design.base_weights
    weights, equations, reports = base.copy(), [], []
    weights[rows] = 0.0
    for code in groups:
        own = live[codes[live] == code]
        basis, wanted = basis_and_target(design, aim, own)
        found = minimize_index(basis[own], _weighted_loss(tilt, base[own]), wanted.sum(axis=0))
        if found is None:
            explain_failure(conditions)
        _, factors, slopes = tilt(found[0])
        weights[own] = base[own] * factors
        log_slopes = np.zeros_like(basis)
        log_slopes[own] = basis[own] * (slopes / np.maximum(factors, 1e-300))[:, None]
        scores = basis * (weights * (codes == code))[:, None] - wanted
        equations.append(Equations(scores, basis.T @ (log_slopes * weights[:, None]), log_slopes))
        reports.append(found[1])
    # A moment that is constant within a group is not in its basis, so check them all.
    violation = float(conditions.constraints.excess(weights[rows]).max(initial=0.0))
    if violation > SATISFIED:
        explain_failure(conditions)
    report = replace(reports[0], iterations=sum(r.iterations for r in reports), violation=violation)
    return Weighting(design.normalized(weights), report, tuple(equations))


def basis_and_target(design: Design, aim: Target, own: Ints) -> tuple[Floats, Floats]:
    """The moments, orthonormal on the `own` rows, and each row's part in their target means."""
    values, shares = design.moments.values, np.zeros(len(design.rows))
    shares[own] = design.base_weights[own]
    if design.treatment.is_dose:
        values = dose_moments(design, design.moments).values
        # A product's target is that of the two means, which are zero, so no row moves it.
        margins = values * (np.arange(values.shape[1]) <= len(design.moments.names))
        basis, wanted = np.split(
            index_basis(np.vstack([values, margins]), np.append(shares, 0 * shares)), 2
        )
        return basis, wanted * aim.weights(design)[:, None]
    if design.target_means is None:
        basis = index_basis(values, shares)
        return basis, basis * aim.weights(design)[:, None]
    known = list(design.target_means.values())
    basis = index_basis(np.vstack([values, known]), np.append(shares, 0.0))
    return basis[:-1], np.outer(shares / shares.sum(), basis[-1])


def _weighted_loss(loss: Loss, weights: Floats) -> Loss:
    def weighted(index: Floats) -> tuple[Floats, Floats, Floats]:
        values, slopes, curvatures = loss(index)
        return weights * values, weights * slopes, weights * curvatures

    return weighted


def explain_failure(conditions: Conditions) -> NoReturn:
    try:
        require_feasible(conditions.constraints)
    except Infeasible:
        raise infeasible_error(conditions, has_tolerance=False) from None
    raise SolverError(
        "The balancing equations did not converge: the groups do not overlap enough for weights "
        "of this form. Use fewer terms, another estimand, or method='kdb'."
    ) from None


def _describe(account: Account) -> str:
    if account.target.name == DOSE:
        return (
            f"Weights came from entropy balancing for a continuous treatment ({TUBBICKE}), also "
            f"studied for dose-response curves ({VEGETABILE}). They were fitted to remove the "
            f"dose's correlations with {account.moments}, and to keep the means of those terms "
            "and of the dose."
        )
    matching = account.target.matching
    return f"{account.opening} They match {matching} on the means of {account.moments}."


HAINMUELLER = Work(
    "Hainmueller, 2012",
    "Hainmueller, J. (2012). Entropy balancing for causal effects: a multivariate reweighting "
    "method to produce balanced samples in observational studies. Political Analysis, 20(1), "
    "25–46.",
)
CHAN = Work(
    "Chan et al., 2016",
    "Chan, K. C. G., Yam, S. C. P. and Zhang, Z. (2016). Globally efficient non-parametric "
    "inference of average treatment effects by empirical balancing calibration weighting. Journal "
    "of the Royal Statistical Society, Series B, 78(3), 673–700.",
)
TUBBICKE = Work(
    "Tübbicke, 2022",
    "Tübbicke, S. (2022). Entropy balancing for continuous treatments. Journal of Econometric "
    "Methods, 11(1), 71–89.",
)
VEGETABILE = Work(
    "Vegetabile et al., 2021",
    "Vegetabile, B. G., Griffin, B. A., Coffman, D. L., Cefalu, M., Robbins, M. W. and McCaffrey, "
    "D. F. (2021). Nonparametric estimation of population average dose-response curves using "
    "entropy balancing weights for continuous exposures. Health Services and Outcomes Research "
    "Methodology, 21(1), 69–110.",
)
_OPTIONS = frozenset({"moments"})
EBAL = Method(
    fit,
    "entropy balancing",
    _OPTIONS,
    ("ATE", "ATT", "ATC", DOSE),
    cites=(HAINMUELLER, TUBBICKE, VEGETABILE),
    describe=_describe,
)
CAL = Method(fit, "calibration by exponential tilting", _OPTIONS, cites=(CHAN,), describe=_describe)
CAL_EL = Method(
    partial(fit, tilt=_empirical_likelihood),
    "calibration by empirical likelihood",
    _OPTIONS,
    cites=(CHAN,),
    describe=_describe,
)
