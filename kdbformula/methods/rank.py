"""Choose between the exact kernel and a factor, and grow the factor until it is good enough."""

from dataclasses import dataclass

import numpy as np

from kdbformula._typing import Floats
from kdbformula.errors import KDBError
from kdbformula.kernels.factor import Factor
from kdbformula.kernels.kernel import Kernel
from kdbformula.methods.kernel_problem import ExactKernel, Layout, LowRankKernel, Problem
from kdbformula.solver.solve import Solution

# Sizes count the reweighted rows.
MAX_EXACT_ROWS = 20_000  # 3 GiB for the kernel, and twice that again to factor it
_ALWAYS_EXACT_ROWS = 1_500
_EXACT_FALLBACK_ROWS = 8_000

_FACTOR_BYTES = 9 << 28  # 2.25 GiB, which keeps a million rows under 4 GiB in all
_REQUESTED_FACTOR_BYTES = 8 << 30
_FACTOR_OPERATIONS = 3e11  # rows × rank²: seconds, not minutes
_FIRST_RANK = 256


@dataclass(frozen=True, eq=False)
class Ranked:
    kernel: ExactKernel | LowRankKernel
    solution: Solution
    factor: Factor | None = None
    error: float = 0.0


def check_size(rank: int | str, n_free: int, n_rows: int) -> None:
    """Refuse, before anything is allocated, a `rank` that needs too much memory."""
    if rank == "exact" and n_free > MAX_EXACT_ROWS:
        raise KDBError(
            f"rank='exact' with {n_free:,} reweighted rows needs about "
            f"{24 * n_free**2 / 2**30:,.0f} GiB of memory; the limit is {MAX_EXACT_ROWS:,} rows. "
            "Use rank='auto'."
        )
    if isinstance(rank, int):
        most = min(_REQUESTED_FACTOR_BYTES // (8 * n_rows), MAX_EXACT_ROWS // 4)
        if min(rank, n_rows) > most:
            raise KDBError(
                f"rank={rank} needs too much memory; the limit for {n_rows:,} rows is "
                f"rank={most}. Use that, or rank='auto'."
            )


def solve_at_rank(
    problem: Problem, kernel: Kernel, rank: int | str, accuracy: float, seed: int
) -> Ranked:
    """Solve to within `accuracy` of the exact weights, if `rank` and memory allow."""
    layout = problem.layout
    if isinstance(rank, int) or layout.n_free > _ALWAYS_EXACT_ROWS:
        ranked = _on_factor(problem, kernel, rank, accuracy, np.random.default_rng(seed))
        if ranked is not None:
            return ranked
    exact = ExactKernel(kernel, layout)
    return Ranked(exact, problem.solve(exact))


def _on_factor(
    problem: Problem, kernel: Kernel, rank: int | str, accuracy: float, rng: np.random.Generator
) -> Ranked | None:
    """Return None to ask for the exact kernel. The problem then has a good starting guess."""
    layout = problem.layout
    n_rows = len(layout.points)
    has_fallback = rank == "exact" or (rank == "auto" and layout.n_free <= _EXACT_FALLBACK_ROWS)
    if has_fallback and not problem.ridge.any():
        return None  # without a ridge, the weights depend on the kernel's smallest eigenvalues
    most = min(_FACTOR_BYTES // (8 * n_rows), int((_FACTOR_OPERATIONS / n_rows) ** 0.5))
    if has_fallback:
        most = min(most, layout.n_free // 2)  # beyond that the exact kernel is cheaper
    factor = Factor(kernel, layout.points, rank if isinstance(rank, int) else max(most, 32), rng)
    base = problem.base[layout.order]
    first = _FIRST_RANK if factor.max_rank > 2 * _FIRST_RANK else factor.max_rank
    factor.grow(rank if isinstance(rank, int) else first, base)
    while True:
        low_rank = LowRankKernel(factor.features, factor.residual.copy(), layout)
        solution = problem.solve(low_rank, quick=True)
        if rank == "exact":
            return None
        weights = np.concatenate([solution.weights, base[layout.n_free :]])
        # Pivots are best spent where the weight is, without forgetting the other rows.
        attention = weights + 0.25 * base
        error, shrink = _weight_error(problem, factor, solution, weights, attention, accuracy)
        if error <= accuracy or factor.rank == factor.max_rank:
            break
        until = shrink * float(attention @ factor.residual)
        factor.grow(int(1.2 * factor.rank) + 1, attention)
        factor.grow(5 * factor.rank, attention, until)
        if factor.rank == len(low_rank.features):
            break  # nothing is left but rounding
    if error > accuracy and has_fallback:
        return None
    return Ranked(low_rank, problem.solve(low_rank), factor, error)


def _weight_error(
    problem: Problem,
    factor: Factor,
    solution: Solution,
    weights: Floats,
    attention: Floats,
    accuracy: float,
) -> tuple[float, float]:
    """Estimate ‖exact weights − weights‖ / ‖weights‖, and how far the residual must shrink.

    The imbalance that the factor misses is a force on each weight. It is resisted by the ridge,
    and by the missed part of the kernel itself, taken to have eigenvalues of one size. The
    relative error is also the typical change in an estimate, in standard errors.
    """
    layout = problem.layout
    n_free = layout.n_free
    free_attention = np.where(np.arange(len(weights)) < n_free, attention, 0.0)
    probe = factor.probe(_contrast(layout, weights), free_attention)
    if probe is None:
        return 0.0, 1.0
    rows = probe.rows
    force = -probe.missed * np.where(rows < layout.sizes[0], 1.0, -1.0)
    ridge = problem.ridge[rows] + factor.residual[rows]
    eigenvalue = probe.coherence * factor.residual[:n_free].sum(where=solution.used)

    def error(share: float) -> float:
        move = (share * force - solution.reserve[rows]) / (ridge + share * eigenvalue)
        move = np.maximum(move, -weights[rows])
        return float(np.sqrt(np.mean(move**2 / probe.chances) / (weights @ weights)))

    shares = 0.8 ** np.arange(1, 40)
    return error(1.0), next((s for s in shares if error(s) <= accuracy), shares[-1])


def _contrast(layout: Layout, weights: Floats) -> Floats:
    """The first group's weights less the second's, in solver order."""
    return np.where(np.arange(len(weights)) < layout.sizes[0], weights, -weights)
