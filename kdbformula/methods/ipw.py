"""Normalised inverse probability weights from a logit; overlap weights for the ATO."""

from dataclasses import replace

import numpy as np

from kdbformula.design import CONTROL, TREATED, Columns, Design
from kdbformula.errors import OverlapWarning
from kdbformula.estimands.target import DOSE, ESTIMANDS, Target
from kdbformula.methods.contract import Account, Equations, Method, Options, Weighting
from kdbformula.methods.density import density_weights
from kdbformula.methods.multinomial import fit_multinomial
from kdbformula.methods.propensity import fit_logit, overlapping_rows, scored_weighting
from kdbformula.support.references import ROBINS_MODELS, Work
from kdbformula.support.types import Floats

_CERTAIN = 1e-8  # a score this near 0 or 1 comes only from separation


def fit(design: Design, options: Options) -> Weighting:
    if design.treatment.is_dose:
        return density_weights(design)
    return logit_weights(design, design.covariates, Target.of(design, options.estimand))


def logit_weights(design: Design, columns: Columns, target: Target) -> Weighting:
    from scipy.special import expit, log_expit

    if len(design.treatment.all) > 2:
        found = fit_multinomial(design, columns, target)
        notes = _stranded(design, target, found.chances[:, target.free].min(axis=1))
        many = scored_weighting(design, found.weights, found.chances, found.equations, found.report)
        return replace(many, notes=notes)
    live = overlapping_rows(design, columns, target)
    logit = fit_logit(design, columns, live)
    basis, treated = logit.basis, design.treatment.codes == TREATED
    score = expit(logit.log_odds)
    # A weight is scoreᵃ(1 − score)ᵇ: the target's tilt over the chance of the row's own group.
    a = float(target.is_overlap or target.source == TREATED) - treated
    b = float(target.is_overlap or target.source == CONTROL) - ~treated
    log_weights = a * log_expit(logit.log_odds) + b * log_expit(-logit.log_odds)
    weights = logit.shares * np.exp(np.where(live, log_weights, 0.0))
    equations = Equations(
        scores=basis * (logit.shares * (treated - score))[:, None],
        jacobian=-basis.T @ (basis * (logit.shares * score * (1 - score))[:, None]),
        log_weight_slopes=basis * (a * (1 - score) - b * score)[:, None],
    )
    notes = _stranded(design, target, np.where(treated, expit(-logit.log_odds), score))
    score = np.where(live, score, treated)
    chances = np.column_stack([1 - score, score])
    return replace(scored_weighting(design, weights, chances, equations, logit.report), notes=notes)


def _stranded(design: Design, target: Target, least: Floats) -> tuple[OverlapWarning, ...]:
    """`least` is each row's smallest chance of being in a group that must stand in for it."""
    stranded = np.count_nonzero((least < _CERTAIN) & (target.weights(design) > 0))
    if target.is_overlap or not stranded:
        return ()
    message = (
        f"The groups do not overlap: {stranded} rows of the target population have a "
        f"propensity score within {_CERTAIN:g} of 0 or 1, and no one stands in for them. "
        "Leave them out, or choose another estimand."
    )
    return (OverlapWarning(message),)


def _describe(account: Account) -> str:
    if account.target.name == DOSE:
        return (
            f"We used stabilised inverse probability weights ({ROBINS_MODELS}): a normal density "
            "of the dose, over its normal density given a linear regression on the covariates."
        )
    kind = f"overlap weights ({LI})" if account.target.is_overlap else "inverse probability weights"
    return (
        f"We used {kind}, scaled to sum to one in each group, with propensity scores from a "
        f"{'multinomial ' * (account.n_groups > 2)}logistic regression on the covariates."
    )


LI = Work(
    "Li et al., 2018",
    "Li, F., Morgan, K. L. and Zaslavsky, A. M. (2018). Balancing covariates via propensity score "
    "weighting. Journal of the American Statistical Association, 113(521), 390–400.",
)
METHOD = Method(
    fit,
    "inverse probability weighting",
    estimands=(*ESTIMANDS, DOSE),
    takes_targets=("frame",),
    moments=False,
    cites=(LI,),
    describe=_describe,
)
