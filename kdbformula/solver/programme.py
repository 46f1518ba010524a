"""The standard form that both algorithms solve, and the check of a solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kdbformula.solver.cholesky import Solve, cholesky_solver
from kdbformula.solver.quadratic import Quadratic
from kdbformula.support.types import Floats

StepSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Floats
    multipliers: Floats  # of the equalities
    iterations: int


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise ``½ xᵀ(P + diag(ridge))x + linear·x`` with ``Ax = b`` and ``lower ≤ x ≤ upper``.

    x holds the weights, then slack variables, on which P does not act. A has full row rank.
    """

    quadratic: Quadratic
    n_weights: int
    ridge: Floats  # positive
    linear: Floats
    A: Floats
    b: Floats
    lower: Floats
    upper: Floats  # may be infinite

    def times(self, x: Floats) -> Floats:
        product = np.zeros_like(x)
        product[: self.n_weights] = self.quadratic.times(x[: self.n_weights])
        return product

    def gradient(self, point: Iterate) -> Floats:
        """The gradient of the Lagrangian, bounds aside."""
        x = point.x
        return self.times(x) + self.ridge * x + self.linear - point.multipliers @ self.A

    def duality_gap(self, point: Iterate, gradient: Floats) -> float:
        """A bound on how far the objective lies above its minimum, whoever found the point."""
        upper = self.upper.copy()
        upper[: self.n_weights] = np.minimum(upper[: self.n_weights], 1.0)
        move = np.clip(-gradient / self.ridge, self.lower - point.x, upper - point.x)
        gain = -(gradient + 0.5 * self.ridge * move) @ move
        return float(gain + abs(point.multipliers @ (self.A @ point.x - self.b)))

    def step_solver(self, compliance: Floats) -> StepSolver:
        """Solve ``(P + diag(1 / compliance)) u − Aᵀν = force`` and ``A u = shortfall``."""
        n = self.n_weights
        solve_weights = self.quadratic.solver(compliance[:n])

        def solve(rows: Floats) -> Floats:
            if n == len(compliance):
                return solve_weights(rows)
            return np.hstack([solve_weights(rows[:, :n]), rows[:, n:] * compliance[n:]])

        responses = solve(self.A)
        solve_schur = schur_solver(responses @ self.A.T)

        def step(force: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
            u = solve(force[None])[0]
            multipliers = solve_schur(shortfall - self.A @ u)
            return u + multipliers @ responses, multipliers

        return step


def schur_solver(schur: Floats) -> Solve:
    """Invert A H⁻¹ Aᵀ, which is singular while too few variables are free to move."""
    scale = np.sqrt(np.maximum(schur.diagonal(), 1e-30))
    scaled = (schur + schur.T) / np.outer(2.0 * scale, scale)
    for jitter in (1e-14, 1e-11, 1e-8, 1e-5):
        try:
            solve = cholesky_solver(scaled + jitter * np.eye(len(scaled)))
            break
        except np.linalg.LinAlgError:
            continue
    else:
        raise np.linalg.LinAlgError("The constraints are numerically singular.")
    return lambda vector: solve(vector / scale) / scale
