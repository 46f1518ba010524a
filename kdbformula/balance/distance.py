"""The kernel distance of any weights, and its witness function."""

import numpy as np

from kdbformula._typing import Floats
from kdbformula.design import Design
from kdbformula.kernels.distance import embed
from kdbformula.methods.contract import Space
from kdbformula.methods.estimands import base_weights, signed
from kdbformula.methods.space import kernel_points


def distances_and_witnesses(
    design: Design, space: Space, weightings: list[Floats], seed: int, exact: bool = False
) -> tuple[Floats, Floats]:
    """The distances (k,) and witnesses (rows, k): before weighting, then for each of `weightings`.

    A witness is the unit-norm function whose weighted mean differs most between the groups.
    """
    contrasts = np.column_stack([signed(design, w) for w in (base_weights(design), *weightings)])
    distances, images = embed(space.kernel, kernel_points(design, space), contrasts, seed, exact)
    return distances, images / np.where(distances > 0, distances, np.inf)
