"""The sentences of a methods section that are a dose's own."""

from collections.abc import Mapping

from kdbformula.methods.contract import Scheme
from kdbformula.output.prose import dose_wording, study_design
from kdbformula.output.view import Names
from kdbformula.records.analysis import Analysis
from kdbformula.records.doses import dose_effects
from kdbformula.support import references as cite
from kdbformula.support.text import listing

ASSUMPTION = (
    "A causal reading assumes that each dose could occur at any values of the covariates, and "
    f"that no confounder went unmeasured ({cite.ROBINS_MODELS})."
)
_MOST_TERMS = 20


def objective(analysis: Analysis, scheme: Scheme) -> str:
    if analysis.options.method == "energy":
        return (
            "the distance covariance of the dose and the covariates, plus the energy distance of "
            "each from its distribution before weighting"
        )
    return (
        "the squared kernel distance from a population in which the dose and the covariates are "
        "independent and each keeps its distribution, in the manner of independence weights "
        f"({cite.HULING_DOSES})"
    )


def kernel_product(analysis: Analysis, scheme: Scheme) -> list[str]:
    if analysis.options.method == "energy":
        return ["The dose was standardised."]
    kind = "Gaussian plus a linear" if scheme.process else "Gaussian"
    return [f"That kernel was multiplied by a {kind} kernel on the standardised dose."]


def constraints(analysis: Analysis, moments: str, names: Names) -> str:
    aim = f"the dose's correlations with {moments}"
    relaxed = dict.fromkeys(name for fit in analysis.copies for name in fit.weighting.relaxed)
    if relaxed:
        # A product's name begins with the dose's, which would keep a rare level from its alias.
        own = dict.fromkeys(n.removeprefix(f"{analysis.design.treatment.name}:") for n in relaxed)
        missed = listing([names(names.aliases.get(name, name)) for name in own], _MOST_TERMS)
        return (
            f"Constraints were to keep the means and remove {aim}, but had to be relaxed for "
            f"{missed}."
        )
    tolerance = analysis.options.tolerance
    limit = "at zero"
    if isinstance(tolerance, Mapping):
        limit = "within the tolerances given in the call"
    elif tolerance:
        limit = f"within {tolerance:g} of zero"
    opening = "Before trimming, constraints" if study_design.is_trimmed(analysis) else "Constraints"
    return f"{opening} held {aim} {limit}, and kept the means of those terms and of the dose."


def estimator(analysis: Analysis, names: Names) -> list[str]:
    spline = dose_effects(analysis)[0].spline
    shape = f"a natural cubic spline of the dose with {len(spline.knots)} knots"
    if len(spline.knots) == 2:
        shape = "a straight line in the dose"
    spike = ", and a level of its own for a heap at an end of the range" * bool(len(spline.spikes))
    cut = " Risks and their intervals were cut off at 0 and 1."
    return [
        f"The slope is the {dose_wording.slope_meaning(analysis, names)}, by weighted least "
        "squares on the dose alone.",
        f"The curve was fitted likewise, as {shape}{spike}. It is given only where the data "
        "support it, and its intervals are pointwise."
        + cut
        * analysis.required_effect().outcome.is_binary,
    ]
