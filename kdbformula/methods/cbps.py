"""The just-identified covariate balancing propensity score of Imai and Ratkovic."""

import numpy as np

from kdbformula._typing import Floats
from kdbformula.design import TREATED, Design
from kdbformula.methods import calibration, ipw
from kdbformula.methods.contract import Equations, Method, Options, Weighting
from kdbformula.methods.estimands import ESTIMANDS, normalized
from kdbformula.methods.moments import moment_conditions
from kdbformula.methods.propensity import overlapping_rows
from kdbformula.solver.convex import index_basis, minimize_index


def fit(design: Design, options: Options) -> Weighting:
    if options.estimand == "ATO":  # overlap weights balance exactly at the logit's own solution
        return ipw.logit_weights(design, design.moments, "ATO")
    if options.estimand != "ATE":  # weights are then the odds, an exponential tilt
        return calibration.fit(design, options)
    overlapping_rows(design, design.moments, "ATE")
    shares = design.sample_weights / design.sample_weights.sum()
    sign = np.where(design.treatment.codes == TREATED, -1.0, 1.0)

    def loss(log_odds: Floats) -> tuple[Floats, Floats, Floats]:
        """Its slope is the signed inverse probability weight, so its minimum is balance."""
        odds = shares * np.exp(sign * log_odds)
        return odds + shares * sign * log_odds, sign * (odds + shares), odds

    basis = index_basis(design.moments.values, shares)
    found = minimize_index(basis, loss, np.zeros(basis.shape[1]))
    if found is None:
        rows = np.argsort(design.treatment.codes)
        calibration.explain_failure(moment_conditions(design, design.moments, "ATO", rows))
    _, signed_weights, odds = loss(found[0])
    equations = Equations(
        scores=basis * signed_weights[:, None],
        jacobian=basis.T @ (basis * odds[:, None]),
        log_weight_slopes=basis * (odds / signed_weights)[:, None],
    )
    return Weighting(normalized(design, np.abs(signed_weights)), found[1], (equations,))


METHOD = Method(fit, "covariate balancing propensity score", frozenset({"moments"}), ESTIMANDS)
