"""Learn a kernel from the outcome, by a Gaussian process over all arms.

The model is ``y = level[group] + f(x) + (group − ½) g(x) + noise[group]``. The shared function f
has a kernel with a bandwidth for each smooth coordinate, a linear part, and a term for each flag
and each rough coordinate. The effect function g has ρ times that kernel. Rows of one cluster share
a part of their noise. With more arms, each has its own part in place of ±g/2. The group −1
marks rows that have no outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from kdbformula.kernels.bandwidth import canonical_order, evenly, median_squared_distance
from kdbformula.kernels.coordinates import Coordinates, ranked_coordinates
from kdbformula.kernels.kernel import Kernel, profile
from kdbformula.outcome.evidence import EFFECT_SHARE, SHARED, Evidence, Prior, maximise
from kdbformula.outcome.score import smooth_score
from kdbformula.outcome.thresholds import fitted_to_outcome
from kdbformula.support.types import Floats, Ints

THOROUGH_ROWS = 1_500  # a step costs their cube, and more would change the kernel little
_WARM_UP_ROWS = 300  # cheap steps on these leave few to take on all the rows
_SETTLED = 0.1  # a gain in log-likelihood that no longer matters
_ROWS_FOR_A_ROUGH_TERM = 40  # only the most curved columns get one, as each slows every step
_SCORE_VARIANCE = 1.0  # over the noise's, for a score that parts the groups: next to flat


@dataclass(frozen=True, eq=False)
class OutcomeProcess:
    """The fitted prior. Variances are in the outcome's squared units."""

    points: Floats  # on which the kernel acts
    sources: Ints  # the column behind each coordinate of those, or −1
    kernel: Kernel  # scaled so that its diagonal averages one
    signal: float
    effect_share: float
    noise: Floats  # by group, the clusters' part included
    variation: Floats  # the mean squared change in f over one standard deviation of each column

    @property
    def group_variance(self) -> float:
        """That of one group's whole function, over that of the shared one."""
        return 1 + self.effect_share / 2 * (1 - 1 / len(self.noise))

    def scaled(self, variance: float) -> "OutcomeProcess":
        """The same process, for an outcome with this many times the variance."""
        return replace(self, signal=self.signal * variance, noise=self.noise * variance)


def quick_rows(n_rows: int) -> int:
    """The rows to learn from when the process only measures, at a fraction of a fit's cost."""
    return int(np.clip(n_rows // 40, 250, 1_000))


def learn_process(
    values: Floats,
    terms: Sequence[str],
    outcome: Floats,
    groups: Ints,
    weights: Floats,
    clusters: Ints | None,
    max_rows: int,
    has_dose: bool = False,
) -> OutcomeProcess:
    """The process for ordinary data: on ranks and thresholds too, and along a propensity score.

    With `has_dose`, the last column is a dose, and the score is its mean at the other columns.
    """
    coordinates = ranked_coordinates(values, weights, terms)
    coordinates = fitted_to_outcome(
        coordinates, outcome, groups, max_rows // _ROWS_FOR_A_ROUGH_TERM
    )
    # Each parameter gains a half by chance alone, so with many a larger gain means nothing.
    settled = 0.5 + (0.0 if max_rows >= THOROUGH_ROWS else 0.05 * coordinates.ties.max())
    process = fit_process(coordinates, outcome, groups, "gaussian", max_rows, clusters, settled)
    # The likelihood shrinks whatever is faint, even where that drives the treatment, and the effect
    # is then biased. So the score's variance is set, not learned.
    kernel, smooth = process.kernel, coordinates.smooth
    members = [groups == code for code in range(groups.min(), groups.max() + 1)]
    members = members[1:] if len(members) == 2 else members  # the second would repeat the first
    members = [smooth[:, values.shape[1] - 1]] if has_dose else members
    sizes = [_SCORE_VARIANCE * process.noise.mean() / process.signal / m.var() for m in members]
    bandwidth = np.append(kernel.bandwidth, [np.inf] * len(members))
    kernel = replace(kernel, bandwidth=bandwidth, linear=np.append(kernel.linear, sizes))
    # Only what moves the outcome can confound, so the score looks there first.
    shares = process.variation / (process.variation.max() or 1.0) + 1 / len(process.variation)
    shares[-1] *= not has_dose
    scores = [smooth_score(smooth * np.sqrt(shares[coordinates.sources]), m) for m in members]
    sources = np.insert(process.sources, smooth.shape[1], [-1] * len(members))
    return replace(process, points=coordinates.points_with(*scores), sources=sources, kernel=kernel)


def fit_process(
    coordinates: Coordinates,
    outcome: Floats,
    groups: Ints,
    shape: str,
    max_rows: int,
    clusters: Ints | None = None,
    settled: float = _SETTLED,
) -> OutcomeProcess:
    """Maximise the marginal likelihood, under weak priors, on at most `max_rows` rows.

    The points are the smooth coordinates alone. A caller that has rough ones adds them.
    """
    seen = groups >= 0
    levels = np.bincount(groups[seen], outcome[seen]) / np.bincount(groups[seen])
    centred = (outcome - levels[groups]) * seen
    scale = float(np.std(centred[seen])) or 1.0
    # The outcome only settles ties between identical rows, without regard to its sign.
    order = canonical_order(coordinates.smooth, np.abs(centred) / scale)
    order = order[seen[order]]
    parameters = prior = None
    for n_rows in sorted({min(size, max_rows, len(order)) for size in (_WARM_UP_ROWS, max_rows)}):
        rows = _subsample(order, groups, n_rows)
        sample = coordinates.take(rows)
        prior = prior or Prior.weak(sample, median_squared_distance(sample.smooth), len(levels))
        own_clusters = None if clusters is None else clusters[rows]
        evidence = Evidence(sample, centred[rows] / scale, groups[rows], shape, prior, own_clusters)
        parameters, curvature, alpha = maximise(
            evidence, prior.mean if parameters is None else parameters, settled
        )
    assert parameters is not None and prior is not None
    values, kernel = np.exp(parameters), evidence.kernel(parameters)
    # Too small a ρ costs bias, too large a one only a little variance: go one standard error up.
    effect_share = values[EFFECT_SHARE] * np.exp(
        np.sqrt(np.linalg.inv(curvature)[EFFECT_SHARE, EFFECT_SHARE])
    )
    noise = (values[prior.noise] + (0.0 if clusters is None else values[SHARED])) * scale**2
    spreads = np.ones(len(coordinates.flags))
    spreads[coordinates.flags] = [
        own.var() for own in compress(coordinates.smooth.T, coordinates.flags)
    ]
    signal = kernel.amplitude + float(np.sum(kernel.linear * spreads) + kernel.rough.sum())
    variation = scale**2 * _variation(kernel, sample, spreads, alpha)
    points, kernel = coordinates.smooth, kernel.scaled(1 / signal)
    return OutcomeProcess(
        points, coordinates.all_sources, kernel, signal * scale**2, effect_share, noise, variation
    )


def _variation(kernel: Kernel, sample: Coordinates, spreads: Floats, alpha: Floats) -> Floats:
    unit_steps = spreads / np.square(kernel.bandwidth)
    curved = 2 * kernel.amplitude * (1 - profile(str(kernel.shape), -unit_steps))
    # The linear kernel treats all columns alike, so only its fitted slopes tell them apart.
    slopes = kernel.linear * (alpha @ sample.smooth)
    parts = np.append(curved + spreads * slopes**2, kernel.rough)
    return 1.0 * np.bincount(sample.all_sources, parts)


def _subsample(order: Ints, groups: Ints, n_rows: int) -> Ints:
    """Rows spread evenly through `order`; a small one of k groups gets up to 1/(k + 1) of them."""
    parts = sorted((order[groups[order] == code] for code in range(groups.max() + 1)), key=len)
    floor = n_rows // (len(parts) + 1)
    chosen = [evenly(part, max(floor, n_rows * len(part) // len(order))) for part in parts]
    if len(parts) == 2:  # the larger makes up the number
        chosen[1] = evenly(parts[1], n_rows - len(chosen[0]))
    return np.concatenate(chosen)
