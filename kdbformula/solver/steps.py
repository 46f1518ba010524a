"""Newton's linear systems, at a cost that follows the variables that are free or have changed."""

from collections.abc import Callable

import numpy as np

from kdbformula.solver.programme import StepSolver, schur_solver
from kdbformula.solver.quadratic import DenseQuadratic, FactorQuadratic
from kdbformula.support.types import Floats

# From the sums that are out of place, of features (groups, rank) and of constraints, to the
# change in each group's witness and in the multipliers.
DualSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]


def dense_step(quadratic: DenseQuadratic, A: Floats, compliance: Floats) -> StepSolver:
    """As `Programme.step_solver`, without ever reading the variables that are held."""
    n = len(quadratic.matrix)
    free = np.flatnonzero(compliance[:n])
    solve, own = quadratic.free_solver(compliance[:n]), A[:, free]
    responses, slack_responses = solve(own), A[:, n:] * compliance[n:]
    solve_schur = schur_solver(responses @ own.T + slack_responses @ A[:, n:].T)

    def step(force: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        moved = np.zeros_like(force)
        moved[free], moved[n:] = solve(force[None, free])[0], compliance[n:] * force[n:]
        multipliers = solve_schur(shortfall - own @ moved[free] - A[:, n:] @ moved[n:])
        moved[free] += multipliers @ responses
        moved[n:] += multipliers @ slack_responses
        return moved, multipliers

    return step


class FactorSteps:
    """As `Programme.step_solver`, but the constraints' products with the features are kept."""

    def __init__(self, quadratic: FactorQuadratic, A: Floats) -> None:
        self.quadratic, self.A = quadratic, A
        rank, self.n_weights = quadratic.features.shape
        self._cross: Floats = np.zeros((len(A), len(quadratic.groups), rank))
        self._square: Floats = np.zeros((len(A), len(A)))
        self._compliance: Floats = np.zeros(self.n_weights)

    def __call__(self, compliance: Floats) -> StepSolver:
        solve, quadratic, n = self.dual_solver(compliance), self.quadratic, self.n_weights

        def step(force: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
            moved = compliance * force
            sums = quadratic.sums(moved[None, :n])[0]
            witnesses, multipliers = solve(sums, shortfall - self.A @ moved)
            force = force + multipliers @ self.A
            force[:n] -= quadratic.values(witnesses[None])[0]
            return compliance * force, multipliers

        return step

    def dual_solver(self, compliance: Floats) -> DualSolver:
        n, witnesses_for = (
            self.n_weights,
            self.quadratic.witness_solver(compliance[: self.n_weights]),
        )
        self._update(compliance[:n])
        cross = self._cross.reshape(len(self.A), -1).copy()
        responses = witnesses_for(self._cross).reshape(cross.shape)
        slacks = (self.A[:, n:] * compliance[n:]) @ self.A[:, n:].T
        solve_schur = schur_solver(self._square - responses @ cross.T + slacks)

        def solve(sums: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
            multipliers = solve_schur(shortfall + responses @ sums.ravel())
            pushed = sums + (multipliers @ cross).reshape(sums.shape)
            return witnesses_for(pushed[None])[0], multipliers

        return solve

    def _update(self, compliance: Floats) -> None:
        change, self._compliance = compliance - self._compliance, compliance.copy()
        if 4 * np.count_nonzero(change) > len(change):
            weighted = self.A[:, : self.n_weights] * compliance
            self._cross = self.quadratic.sums(weighted)
            self._square = weighted @ self.A[:, : self.n_weights].T
            return
        for index, group in enumerate(self.quadratic.groups):
            columns = group.start + np.flatnonzero(change[group])
            weighted = self.A[:, columns] * change[columns]
            self._cross[:, index] += weighted @ self.quadratic.features[:, columns].T
            self._square += weighted @ self.A[:, columns].T
