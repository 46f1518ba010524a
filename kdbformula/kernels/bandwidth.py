"""Bandwidth rules, and the row order that makes every subsample reproducible."""

import numpy as np

from kdbformula.support.arrays import row_blocks
from kdbformula.support.types import Floats, Ints

RULES = ("median", "paper")

# The median is over all pairs up to this many rows, and over an even subsample beyond. The named
# rules are used to match published numbers, so they stay exact for longer.
_ROWS_FOR_DEFAULT = 1_000
_ROWS_FOR_NAMED_RULE = 5_000


def canonical_order(points: Floats, ties: Floats | None = None) -> Ints:
    """Order rows by their distance from the centre.

    That does not depend on how the rows arrived, nor on the order or sign of the columns, so
    neither does a subsample or a random pivot drawn in this order.
    """
    tie_break = 1e-10 / np.sqrt(np.arange(2.0, points.shape[1] + 2))  # parts mirror images
    distances = np.empty(len(points))
    for rows in row_blocks(points):
        distances[rows] = np.einsum("ij,ij->i", points[rows], points[rows] + tie_break)
    order = np.argsort(distances)
    if ties is None or np.diff(distances[order]).all():
        return order
    return np.lexsort((ties, distances))  # far slower


def evenly(order: Ints, size: int) -> Ints:
    """At most `size` entries of `order`, evenly spaced."""
    if len(order) <= size:
        return order
    return order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]


def median_squared_distance(points: Floats, n_rows: int = _ROWS_FOR_DEFAULT) -> float:
    """The median of the positive squared distances between rows."""
    from scipy.spatial.distance import pdist

    sample = points
    if len(points) > n_rows:
        sample = points[evenly(canonical_order(points), n_rows)]
        if (sample == sample[0]).all():  # the rows that differ are too rare to be drawn
            sample = np.vstack([sample, points[(points != sample[0]).any(axis=1)][:n_rows]])
    squared = pdist(sample, "sqeuclidean")
    if not squared.all():
        squared = squared[squared > 0]
    if not squared.size:
        return 1.0
    middle = len(squared) // 2
    squared.partition(middle)  # np.median partitions at three places, which is far slower
    below = squared[: len(squared) - middle].max()
    return float(below + squared[middle]) / 2


def choose_bandwidth(rule: float | str | None, points: Floats) -> float:
    """σ in exp(−d²/σ²)."""
    if rule is None:
        return 2.0 * median_squared_distance(points) ** 0.5
    if not isinstance(rule, str):
        return rule
    median = median_squared_distance(points, _ROWS_FOR_NAMED_RULE)
    return median if rule == "paper" else median**0.5
