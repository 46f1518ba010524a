"""Semi-smooth Newton on the dual: a few linear solves, from any guess of the support.

Given dual variables (z, ν), each variable is ``clip(score / ridge, lower, upper)`` with
``score = Aᵀν − Pz − linear``. A step solves the programme with the clipped variables held at their
bounds. At the optimum z is the solution.
"""

import numpy as np

from kdbformula._runtime import tick
from kdbformula._typing import Floats
from kdbformula.solver.programme import Iterate, Programme

_MAX_ITERATIONS = 120
_CONVERGED = 1e-7  # the relative distance between z and the variables that it implies


def newton(programme: Programme, guess: Floats, ceiling: float) -> Iterate | None:
    """Return the optimum, or None. A dual value above `ceiling` shows that there is none."""
    A, ridge, lower, upper = programme.A, programme.ridge, programme.lower, programme.upper
    z = np.clip(guess, lower, upper)
    x, multipliers = z, np.zeros(len(A))
    product = programme.times(z)
    score = -product - programme.linear
    free = (lower < z) & (z < upper)
    solved_for = None
    for iteration in range(1, _MAX_ITERATIONS + 1):
        tick(f"solving for the weights, step {iteration}")
        if solved_for is None or (free != solved_for).any():
            try:
                step_solver, solved_for = programme.step_solver(free / ridge), free
            except np.linalg.LinAlgError:
                return None
        # Solving for the change, not the new point, also corrects the rounding of earlier steps.
        to_bounds = np.where(free, 0.0, x - z)
        force = score - ridge * z - (programme.times(to_bounds) if to_bounds.any() else 0.0)
        z_step, multiplier_step = step_solver(force * free, programme.b - A @ (z + to_bounds))
        z_step += to_bounds
        product_step = programme.times(z_step)
        score_step = multiplier_step @ A - product_step
        length = 1.0  # the guess is not a dual point, so the first step has nothing to improve on
        if iteration > 1:
            rise, bend = (
                float(multiplier_step @ (programme.b - A @ z)),
                float(z_step @ product_step),
            )
            length = _step_length(programme, z, score, score_step, rise, bend)
        z = z + length * z_step
        multipliers += length * multiplier_step
        product += length * product_step
        score += length * score_step
        x = np.clip(score / ridge, lower, upper)
        free = (lower < x) & (x < upper)
        dual = multipliers @ programme.b - 0.5 * z @ product - (score - 0.5 * ridge * x) @ x
        if not dual < ceiling:
            return None
        if np.linalg.norm(x - z) <= _CONVERGED * np.linalg.norm(z):
            solution = np.clip(z, lower, upper)
            if np.abs(A @ solution - programme.b).max() < 1e-11:
                return Iterate(solution, multipliers, iteration)
    return None


def _step_length(
    programme: Programme, z: Floats, score: Floats, score_step: Floats, rise: float, bend: float
) -> float:
    """The length up to one that maximises the dual, whose slope falls piecewise linearly."""
    from scipy.optimize import brentq

    start, direction = score / programme.ridge, score_step / programme.ridge

    def slope(length: float) -> float:
        x = np.clip(start + length * direction, programme.lower, programme.upper)
        return float(rise - length * bend - score_step @ (x - z))

    at_start, at_end = slope(0.0), slope(1.0)
    if at_start <= 0.0 or at_end >= -1e-3 * at_start:  # rounding, or the whole step is right
        return 1.0
    return float(brentq(slope, 0.0, 1.0, xtol=1e-18, rtol=1e-4, disp=False))
