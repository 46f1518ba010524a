"""The kernel distance between weighted samples."""

import numpy as np

from kdbformula.kernels.bandwidth import canonical_order
from kdbformula.kernels.factor import Factor
from kdbformula.kernels.kernel import Kernel
from kdbformula.support.types import Floats

EXACT_ROWS = 8_000  # beyond this, distances are estimated in time linear in the rows
_FACTOR_BYTES = 2 << 30  # 2 GiB: with very many rows, the rank gives way to memory
_RANK = 600  # the factor costs rows × rank², and only reports a distance


def embed(
    kernel: Kernel, points: Floats, contrasts: Floats, seed: int, exact: bool = False
) -> tuple[Floats, Floats]:
    """For each column v of signed weights, the kernel distance √(vᵀKv), and Kv."""
    if exact or len(points) <= EXACT_ROWS:
        images = kernel.times(points, points, contrasts)
        return np.sqrt(np.maximum(np.sum(contrasts * images, axis=0), 0.0)), images
    order = canonical_order(points)
    contrasts = contrasts[order]
    rank = min(_RANK, _FACTOR_BYTES // (8 * len(points)))
    factor = Factor(kernel, points[order], rank, np.random.default_rng(seed))
    factor.grow(rank, np.abs(contrasts).sum(axis=1))
    images = np.empty_like(contrasts)
    images[order] = factor.features.T @ (factor.features @ contrasts)
    images[order] += factor.residual[:, None] * contrasts
    probe = factor.probe(contrasts, np.abs(contrasts).sum(axis=1))
    return np.sqrt(probe.squared_norms(np.eye(contrasts.shape[1]))), images
