"""Drawing a sample of rows with known chances."""

import numpy as np

from kdbformula.support.types import Floats, Ints


def spread_sample(shares: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """About `size` rows, evenly spread and drawn in step with `shares`, and the chance of each."""
    chances = 1.0 * (shares > 0)
    if chances.sum() > size:
        chances = shares
        for _ in range(3):  # what the certain rows cannot use goes to the others
            chances = np.minimum(chances * (size / chances.sum()), 1.0)
    passed = np.floor(np.cumsum(chances) + rng.random())
    rows = np.flatnonzero(np.diff(passed, prepend=0.0))
    return rows, chances[rows]


def long_tailed(size: int) -> Floats:
    """Shares for rows in order of remoteness: a third goes to the last, the more the later."""
    tail = 1.0 / np.arange(size + 100, 100, -1)
    return (2 / size + tail / tail.sum()) / 3
