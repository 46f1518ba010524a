"""The default method: kernel-distance balancing towards the estimand's own population."""

from kdbformula import _weighted
from kdbformula.design import Design
from kdbformula.kernels.tuning import fit_outcome_process
from kdbformula.methods.contract import Method, Options, Scheme, Space, Weighting
from kdbformula.methods.estimands import ESTIMANDS
from kdbformula.methods.kernel_weights import kernel_weights
from kdbformula.methods.space import choose_space

RIDGE = 0.003
RHO = 0.3
_TUNING_ROWS = 1_500


def fit(design: Design, options: Options) -> Weighting:
    scheme = _tuned_scheme(design, options) if options.tune else _scheme(design, options)
    return kernel_weights(design, options, scheme)


def _scheme(design: Design, options: Options) -> Scheme:
    ridge = RIDGE if options.ridge is None else options.ridge
    rho = RHO if options.estimand == "ATE" else 0.0
    return Scheme(choose_space(design, options), options.estimand, (ridge, ridge), rho)


def _tuned_scheme(design: Design, options: Options) -> Scheme:
    """Minimise the estimate's mean squared error under a Gaussian process for the outcome."""
    assert design.outcome is not None
    points = _weighted.standardized(design.covariates.values, design.sample_weights)
    outcome, codes = design.outcome.values, design.treatment.codes
    shape = str(options.kernel or "gaussian")
    process = fit_outcome_process(points, outcome, codes, shape, _TUNING_ROWS, design.cluster_codes)
    # The ATT and ATC err by one group's whole function, f ∓ g/2; the others, by f and g apart.
    signal = process.signal * (1 + process.rho / 4 if options.estimand in ("ATT", "ATC") else 1)
    control, treated = process.noise / signal if options.ridge is None else [options.ridge] * 2
    rho = process.rho if options.estimand == "ATE" else 0.0
    space = Space(process.kernel, standardize=True)
    return Scheme(space, options.estimand, (control, treated), rho, process=process)


METHOD = Method(
    fit,
    "kernel-distance balancing",
    frozenset(
        {"moments", "tolerance", "kernel", "bandwidth", "ridge", "standardize", "tune", "rank"}
    ),
    ESTIMANDS,
)
