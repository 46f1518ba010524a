"""Inverse probability weights for a dose: a normal density over a normal conditional density."""

import numpy as np

from kdbformula.design import Design
from kdbformula.errors import DataError
from kdbformula.methods.contract import Equations, Weighting
from kdbformula.solver.convex import index_basis
from kdbformula.support import weighted
from kdbformula.support.types import Floats


def density_weights(design: Design) -> Weighting:
    assert design.treatment.dose is not None
    shares = design.base_weights
    dose = weighted.standardized(design.treatment.dose[:, None], shares)[:, 0]
    basis = index_basis(design.covariates.values, shares)
    if basis.shape[1] >= len(dose) - 1:
        raise DataError(
            f"method='ipw' cannot model {design.treatment.name!r} on {basis.shape[1] - 1} columns "
            f"with {len(dose)} rows. Use fewer covariates, or method='kdb'."
        )
    top, above = _normal(dose, basis[:, :1], shares, 1.0)
    bottom, below = _normal(dose, basis, shares, -1.0)
    logs = top - bottom
    return Weighting(design.normalized(shares * np.exp(logs - logs.max())), None, (above, below))


def _normal(dose: Floats, basis: Floats, shares: Floats, power: float) -> tuple[Floats, Equations]:
    """Each row's log density, and the equations for the orthonormal basis's slopes and variance."""
    residuals = dose - basis @ ((shares * dose) @ basis)
    variance = max(float(shares @ residuals**2), 1e-300)
    parts = np.column_stack([basis * residuals[:, None], residuals**2 - variance])
    slopes = parts / np.append(np.full(basis.shape[1], variance), 2 * variance**2)
    equations = Equations(parts * shares[:, None], -np.eye(parts.shape[1]), power * slopes)
    return -(residuals**2) / (2 * variance), equations
