"""Energy balancing (Huling and Mak): the kernel is minus the Euclidean distance."""

from dataclasses import replace

from kdbformula.design import Design
from kdbformula.kernels.kernel import Kernel
from kdbformula.methods.contract import Method, Options, Scheme, Space, Weighting
from kdbformula.methods.kernel_weights import kernel_weights

RIDGE = 5e-5


def fit(design: Design, options: Options) -> Weighting:
    space = Space(Kernel("energy"), options.standardize is not False)
    ridge = RIDGE if options.ridge is None else options.ridge
    scheme = Scheme(space, options.estimand, (ridge, ridge))
    if options.estimand == "ATE":
        # ‖p − all‖² + ‖q − all‖² + ‖p − q‖² is 3/2 of ‖p − q‖² + 4/3 ‖(p + q)/2 − all‖².
        scheme = replace(scheme, rho=4 / 3, emphasis=1.5)
    return kernel_weights(design, options, scheme)


METHOD = Method(
    fit,
    "energy balancing",
    frozenset({"moments", "tolerance", "ridge", "standardize", "rank"}),
    moments=False,
)
