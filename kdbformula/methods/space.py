"""From covariate columns and options to a kernel and the points it acts on."""

from kdbformula import _weighted
from kdbformula._typing import Floats
from kdbformula.design import Design
from kdbformula.kernels.bandwidth import canonical_order, choose_bandwidth, evenly
from kdbformula.kernels.kernel import Kernel, check_positive_semidefinite
from kdbformula.methods.contract import Options, Space

_ROWS_TO_CHECK = 1_500


def choose_space(
    design: Design, options: Options, standardize: bool = True, rule: str | None = None
) -> Space:
    """The kernel that the options ask for. `standardize` and `rule` are the method's defaults."""
    if options.standardize is not None:
        standardize = options.standardize
    shape = options.kernel or "gaussian"
    space = Space(Kernel(shape), standardize)
    points = kernel_points(design, space)
    if callable(shape):
        sample = points[evenly(canonical_order(points), _ROWS_TO_CHECK)]
        check_positive_semidefinite(space.kernel(sample, sample))
        return space
    bandwidth = choose_bandwidth(rule if options.bandwidth is None else options.bandwidth, points)
    return Space(Kernel(shape, bandwidth), standardize)


def kernel_points(design: Design, space: Space) -> Floats:
    values = design.covariates.values
    if space.standardize:
        return _weighted.standardized(values, design.sample_weights)
    if callable(space.kernel.shape):
        return values
    # Centring changes no distance, and keeps an offset from costing digits.
    return values - _weighted.mean(values, design.sample_weights)
