"""What one probe of a factor says: how far its weights are from exact, and how far from balance."""

from itertools import combinations

import numpy as np

from kdbformula.kernels.factor import Probed
from kdbformula.methods.kernel.problem import Problem
from kdbformula.solver.solve import Solution
from kdbformula.support.types import Floats

_RIDGE_ERROR = 0.5  # about how far weights move, relatively, when their ridge grows manyfold


class Measured:
    """benchmarks/speed.py sets the estimated error beside the true one."""

    def __init__(self, problem: Problem, factor: Probed, solution: Solution) -> None:
        layout, base = problem.layout, problem.base[problem.layout.order]
        self._problem, self._solution, self._residual = problem, solution, factor.residual.copy()
        self._weights = np.concatenate([solution.weights, base[layout.n_free :]])
        # Pivots are best spent where the weight is, without forgetting the other rows.
        self.attention = self._weights + 0.25 * base
        sizes = layout.sizes + layout.fixed_sizes
        self._groups = np.repeat(np.arange(len(sizes)), sizes)
        # Every imbalance combines these: each group before weighting, each after, and the target.
        vectors, rows = np.zeros((len(base), 2 * len(sizes) + 1)), np.arange(len(base))
        vectors[rows, self._groups], vectors[:, -1] = base, problem.target
        vectors[rows, self._groups + len(sizes)] = self._weights
        self._probe = factor.probe(
            vectors, self.attention * (rows < layout.n_free), has_target=True
        )
        self._at_rows = vectors[self._probe.rows]

    @property
    def distances(self) -> tuple[float, float]:
        """Between the two groups that are furthest apart, before and after weighting."""
        columns = np.eye(self._at_rows.shape[1])
        stages = np.split(columns[:-1], 2)
        if len(stages[0]) == 1:  # a dose's one group is set against its target
            stages = [np.vstack([stage, columns[-1]]) for stage in stages]
        before, after = (
            self._probe.squared_norms(np.transpose([a - b for a, b in combinations(stage, 2)]))
            for stage in stages
        )
        return float(before.max() ** 0.5), float(after.max() ** 0.5)

    def error(self, share: float = 1.0) -> float:
        """‖exact weights − weights‖ / ‖weights‖, were the residual cut to this share.

        The imbalance that the factor misses is a force on each weight, resisted by the ridge and
        by the missed part of the kernel itself.
        """
        problem, solution, probe = self._problem, self._solution, self._probe
        rows, coupling = probe.rows, problem.layout.coupling[0, 0]
        if not len(rows):
            return 0.0
        missed = (probe.images - self._residual[rows, None] * self._at_rows) @ self._pushes()
        force = -coupling * missed[np.arange(len(rows)), self._groups[rows]]
        # The coherence gives a mean eigenvalue that leans to the large ones; a quarter is typical.
        residual = coupling * self._residual[: problem.layout.n_free]
        eigenvalue = probe.coherence * residual.sum(where=solution.used)
        stiffness = problem.ridge[rows] + share * (residual[rows] + eigenvalue / 4)
        move = (share * force - solution.reserve[rows]) / stiffness
        move = np.maximum(move, -self._weights[rows])
        # A coherent residual is nothing like its diagonal, which then acts as an unwanted ridge.
        unwanted = _RIDGE_ERROR * eigenvalue / (eigenvalue + residual[rows].mean())
        smoothing = share * residual / (problem.ridge + share * residual + 1e-300)
        smoothing *= unwanted * solution.weights
        squared = max(np.mean(move**2 / probe.chances), smoothing @ smoothing)
        return float(np.sqrt(squared / (self._weights @ self._weights)))

    def _pushes(self) -> Floats:
        """For each free group, the imbalance that pushes on it, over its own coupling."""
        layout, columns = self._problem.layout, np.eye(self._at_rows.shape[1])
        gaps = columns[:, len(columns) // 2 :][:, : len(layout.sizes)] - columns[:, -1:]
        if len(layout.sizes) == 2 and not layout.fixed_sizes:  # the pull to the target is slight
            return gaps @ [[1.0, -1.0], [-1.0, 1.0]]
        return gaps @ layout.coupling / layout.coupling[0, 0]
