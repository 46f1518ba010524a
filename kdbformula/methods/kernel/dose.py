"""The kernels in which a dose is made independent of the covariates."""

from dataclasses import replace

import numpy as np

from kdbformula.design import Design
from kdbformula.kernels.bandwidth import choose_bandwidth
from kdbformula.kernels.kernel import Kernel
from kdbformula.kernels.product import ProductKernel, centred
from kdbformula.methods.contract import Space
from kdbformula.outcome.process import OutcomeProcess
from kdbformula.support import weighted
from kdbformula.support.types import Floats

_OWN_DISTRIBUTION = 0.5  # beside a learned kernel's unit size: how firmly the dose keeps its own


def with_dose(design: Design, kernel: Kernel, points: Floats, linear: float = 0.0) -> Space:
    """Times a Gaussian kernel on the dose, at the default bandwidth."""
    dose = _standard_dose(design)
    own = Kernel("gaussian", choose_bandwidth(None, dose), linear=linear)
    return _product((kernel, points), (own, dose))


def learned_space(design: Design, process: OutcomeProcess) -> Space:
    """The slope errs by the weighted sum of dose times outcome, hence the dose's linear term."""
    kept = process.sources != len(design.covariates.names)
    kernel, points = process.kernel.on(kept), process.points[:, kept]
    kernel = replace(
        kernel,
        bandwidth=np.append(np.inf, kernel.bandwidth),
        linear=np.append(_OWN_DISTRIBUTION, kernel.linear),
    )
    return with_dose(design, kernel, np.column_stack([np.ones(len(points)), points]), linear=1.0)


def energy_space(design: Design, points: Floats) -> Space:
    """Huling, Greifer and Chen's: the distance covariance, and each margin's energy distance."""
    energy, weights, share = (
        Kernel("energy"),
        design.sample_weights,
        1 / (1 + points.shape[1] ** 0.5),
    )
    # Each constant multiplies the other's kernel.
    return _product(
        centred(energy, points, weights, share),
        centred(energy, _standard_dose(design), weights, 1 - share),
    )


def _standard_dose(design: Design) -> Floats:
    assert design.treatment.dose is not None
    return weighted.standardized(design.treatment.dose[:, None], design.sample_weights)


def _product(covariates: tuple[Kernel, Floats], dose: tuple[Kernel, Floats]) -> Space:
    kernel = ProductKernel(covariates=covariates[0], dose=dose[0], width=covariates[1].shape[1])
    return Space(kernel, True, np.hstack([covariates[1], dose[1]]))
