"""Which estimator answers the question that an outcome asks."""

import numpy as np

from kdbformula.design import Design, Outcome
from kdbformula.errors import DataError, KDBError
from kdbformula.estimands.target import Target
from kdbformula.inference.adjustment import Adjusted
from kdbformula.inference.dose import DoseLines
from kdbformula.inference.estimator import Estimator, WeightedMeans
from kdbformula.inference.survival import Cox, KaplanMeier, RiskSets
from kdbformula.methods import METHODS
from kdbformula.methods.contract import Options
from kdbformula.support.types import Floats


def augments(options: Options) -> bool:
    return options.method in METHODS and METHODS[options.method].augments


def choose_estimator(
    design: Design, options: Options, weights: Floats, outcome: Outcome
) -> Estimator:
    require_regression(outcome, options)
    if design.treatment.is_dose:
        return DoseLines(design, outcome.values)
    if outcome.follow_up is None:
        if outcome.adjust or augments(options):
            return Adjusted(design, Target.of(design, options.estimand), outcome, augments(options))
        return WeightedMeans(design.treatment, outcome.values)
    risk = RiskSets(design.treatment, outcome.follow_up)
    if outcome.at is None:
        return Cox(risk)
    require_follow_up(risk, weights, outcome.at)
    return KaplanMeier(risk, outcome.at, outcome.quantity == "rmst")


def require_regression(outcome: Outcome | None, options: Options) -> None:
    if outcome and outcome.follow_up and (outcome.adjust or augments(options)):
        asked = "adjust=" if outcome.adjust else f"method={options.method!r}"
        raise KDBError(
            f"{asked} needs a regression for {outcome.name}, and there is none for a censored "
            "outcome. Use the weights alone: method='adaptive' learns from the outcome."
        )


def require_follow_up(risk: RiskSets, weights: Floats, time: float) -> None:
    ends = risk.ends(weights)
    if time > ends.min():
        raise DataError(
            f"The time {time:g} is past the follow-up of the "
            f"{risk.treatment.spoken[np.argmin(ends)]} group, whose last row with any weight "
            f"leaves at {ends.min():g}. Choose a time up to that, in the units of the data."
        )
