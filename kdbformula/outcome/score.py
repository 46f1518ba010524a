"""A smooth propensity score: the direction along which a misjudged outcome biases the effect."""

import numpy as np

from kdbformula.kernels.bandwidth import canonical_order, evenly
from kdbformula.kernels.kernel import Kernel
from kdbformula.support.arrays import row_blocks
from kdbformula.support.types import Floats, Mask

_MOST_ROWS = 5_000  # ample for so few landmarks, and it bounds the cost
_LANDMARKS = 40, 60  # for the two passes; the second has the cubic terms of five columns
_RIDGES = np.logspace(-5, 1, 25)  # for each row
_UNDERSMOOTHING = 5.0  # what the score misses is a bias, and what it overfits only a little noise


def smooth_score(points: Floats, member: Mask | Floats) -> Floats:
    """A centred kernel ridge regression of membership of a group, or of a dose, on `points`.

    A first pass finds how much each column matters, and the second stretches them to match.
    """
    rows = evenly(canonical_order(points), _MOST_ROWS)
    sample, target = points[rows], member[rows] - member[rows].mean()
    kernel, landmarks, coefficients = _regress(sample, target, _LANDMARKS[0], 1.0)
    pulls = Kernel("gaussian", kernel.bandwidth)(sample, landmarks) * coefficients
    slopes = 2 * (pulls @ landmarks - pulls.sum(axis=1)[:, None] * sample) / kernel.bandwidth**2
    stretch = np.linalg.norm(slopes + kernel.linear * (coefficients @ landmarks), axis=0)
    stretch /= stretch.max() or 1.0
    kernel, landmarks, coefficients = _regress(
        sample * stretch, target, _LANDMARKS[1], _UNDERSMOOTHING
    )
    curved = Kernel("gaussian", kernel.bandwidth)
    score = points @ (stretch * kernel.linear * (coefficients @ landmarks))
    for block in row_blocks(points):
        score[block] += curved.times(points[block] * stretch, landmarks, coefficients)
    return score - score.mean()


def _regress(
    sample: Floats, target: Floats, n_landmarks: int, undersmoothing: float
) -> tuple[Kernel, Floats, Floats]:
    """The kernel, its landmarks and their coefficients, at a ridge from generalised CV."""
    from scipy.linalg import eigh

    landmarks = sample[evenly(np.arange(len(sample)), n_landmarks)]
    spread = float(np.sum(sample.var(axis=0))) or 1.0
    kernel = Kernel("gaussian", np.sqrt(4 * spread), linear=0.5 / spread)
    features = kernel(sample, landmarks)
    features -= np.full(len(sample), 1 / len(sample)) @ features
    prior = kernel(landmarks, landmarks) + 1e-7 * np.eye(len(landmarks))
    spreads, axes = eigh(features.T @ features, prior, check_finite=False)
    spreads, moments = np.maximum(spreads, 0.0), target @ features @ axes
    ridges = len(sample) * _RIDGES
    shrink = 1 / (spreads + ridges[:, None])
    misfit = target @ target - (2 * shrink - spreads * shrink**2) @ moments**2
    freedom = len(sample) - 1 - 1.4 * shrink @ spreads  # 1.4 is the usual guard against overfitting
    ridge = ridges[np.argmin(misfit / np.maximum(freedom, 1e-3) ** 2)] / undersmoothing
    return kernel, landmarks, axes @ (moments / (spreads + ridge))
