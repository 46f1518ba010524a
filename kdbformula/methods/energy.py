"""Energy balancing (Huling and Mak): the kernel is minus the Euclidean distance."""

from dataclasses import replace

from kdbformula.design import Design
from kdbformula.estimands.target import DOSE, Target
from kdbformula.kernels.kernel import Kernel
from kdbformula.methods.contract import Account, Method, Options, Scheme, Space, Weighting
from kdbformula.methods.kernel.dose import energy_space
from kdbformula.methods.kernel.space import kernel_points
from kdbformula.methods.kernel.weights import kernel_weights
from kdbformula.support.references import HULING_DOSES, Work

RIDGE = 5e-5  # WeightIt's, so that the two agree
_EXACT_ROWS = 6_000  # a dose's large ridge would let a factor pass, and miss WeightIt's digits


def fit(design: Design, options: Options) -> Weighting:
    space = Space(Kernel("energy"), options.standardize is not False)
    ridge = RIDGE if options.ridge is None else options.ridge
    target, n_arms = Target.of(design, options.estimand), len(design.treatment.arms)
    if design.treatment.is_dose:
        if options.ridge is None:  # WeightIt's is then on weights that average one
            ridge *= len(design.rows) ** 2
        if options.rank == "auto" and len(design.rows) <= _EXACT_ROWS:
            options = replace(options, rank="exact")
        space = energy_space(design, kernel_points(design, space))
        return kernel_weights(design, options, Scheme(space, target, (ridge,), (1.0, 0.0)))
    # Each arm's distance from the target and, if none is fixed, from each other arm.
    is_fixed = len(target.free) < n_arms
    coupling = (1.0, 0.0) if is_fixed else (n_arms + 1.0, -1.0)
    return kernel_weights(design, options, Scheme(space, target, (ridge,) * n_arms, coupling))


def _describe(account: Account) -> str:
    if account.target.name == DOSE:
        return f"We used independence weights ({HULING_DOSES}), energy balancing's form for a dose."
    return account.opening


HULING = Work(
    "Huling and Mak, 2024",
    "Huling, J. D. and Mak, S. (2024). Energy balancing of covariate distributions. Journal of "
    "Causal Inference, 12(1), 20220029.",
)
METHOD = Method(
    fit,
    "energy balancing",
    frozenset({"moments", "tolerance", "ridge", "standardize", "rank"}),
    ("ATE", "ATT", "ATC", DOSE),
    moments=False,
    cites=(HULING,),
    describe=_describe,
)
