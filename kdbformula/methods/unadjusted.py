"""No balancing: the plain difference in means, as a benchmark."""

from kdbformula.design import Design
from kdbformula.methods.contract import Method, Options, Weighting
from kdbformula.methods.estimands import ESTIMANDS, base_weights


def fit(design: Design, options: Options) -> Weighting:
    return Weighting(base_weights(design))


METHOD = Method(fit, "no adjustment", estimands=ESTIMANDS, moments=False)
