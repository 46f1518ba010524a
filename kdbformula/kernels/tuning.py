"""Learn a kernel from the outcome, by a Gaussian process over both groups.

The model is ``y = level[group] + f(x) + (group − ½) g(x) + noise[group]``. The shared function f
has a kernel with a bandwidth for each column, plus a linear part. The effect function g has ρ
times that kernel. Rows of one cluster share a part of their noise.
"""

from dataclasses import dataclass

import numpy as np

from kdbformula._runtime import tick
from kdbformula._typing import Floats, Ints
from kdbformula.kernels.bandwidth import canonical_order, evenly, median_squared_distance
from kdbformula.kernels.kernel import Kernel, minus_squared, profile_and_slope

# Parameters are logarithms, for an outcome with unit variance: these six, then 1/σ² by column.
_AMPLITUDE, _LINEAR, _RHO, _NOISE, _SHARED = 0, 1, 2, slice(3, 5), 5
_PRECISION = slice(6, None)
_LEVEL_VARIANCE = 10.0
_LOWEST, _HIGHEST = np.log(1e-7), np.log(1e3)

_WARM_UP_ROWS = 300
_MAX_STEPS = 30
_SETTLED = 0.1  # a gain in log-likelihood that no longer matters


@dataclass(frozen=True, eq=False)
class OutcomeProcess:
    """The fitted prior. Variances are in the outcome's squared units."""

    kernel: Kernel  # scaled so that its diagonal averages one
    signal: float
    rho: float
    noise: Floats  # by group, the clusters' part included
    slopes: Floats  # the posterior mean of f's linear part, for each column


def fit_outcome_process(
    points: Floats,
    outcome: Floats,
    groups: Ints,
    shape: str,
    max_rows: int,
    clusters: Ints | None = None,
) -> OutcomeProcess:
    """Maximise the marginal likelihood, under weak priors, on at most `max_rows` rows.

    `points` are standardised.
    """
    levels = np.bincount(groups, outcome) / np.bincount(groups)
    centred = outcome - levels[groups]
    scale = float(np.std(centred)) or 1.0
    # The outcome only settles ties between identical rows, without regard to its sign.
    order = canonical_order(points, np.abs(centred) / scale)
    parameters = prior = None
    for n_rows in sorted({min(size, max_rows, len(points)) for size in (_WARM_UP_ROWS, max_rows)}):
        rows = _subsample(order, groups, n_rows)
        if prior is None:
            prior = _Prior.weak(points.shape[1], median_squared_distance(points[rows]))
        evidence = _Evidence(
            points[rows],
            centred[rows] / scale,
            groups[rows],
            shape,
            prior,
            None if clusters is None else clusters[rows],
        )
        parameters, curvature, alpha = _maximise(
            evidence, prior.mean if parameters is None else parameters
        )
    assert parameters is not None
    values = np.exp(parameters)
    slopes = scale * values[_LINEAR] * (alpha @ points[rows])
    # Too small a ρ costs bias, too large a one only a little variance: go one standard error up.
    values[_RHO] *= np.exp(np.sqrt(np.linalg.inv(curvature)[_RHO, _RHO]))
    signal = values[_AMPLITUDE] + values[_LINEAR] * max(points.shape[1], 1)
    bandwidth = values[_PRECISION] ** -0.5
    kernel = Kernel(shape, bandwidth, values[_AMPLITUDE] / signal, values[_LINEAR] / signal)
    noise = (values[_NOISE] + (0.0 if clusters is None else values[_SHARED])) * scale**2
    return OutcomeProcess(kernel, signal * scale**2, values[_RHO], noise, slopes)


def relevance(process: OutcomeProcess) -> Floats:
    """The mean squared change in f over one standard deviation of each column."""
    kernel = process.kernel
    unit_steps = np.asarray(kernel.bandwidth) ** -2.0
    variation = 2 * kernel.amplitude * (1 - profile_and_slope(str(kernel.shape), -unit_steps)[0])
    # The linear kernel treats all columns alike, so only its fitted slopes tell them apart.
    return process.signal * variation + process.slopes**2


def _subsample(order: Ints, groups: Ints, n_rows: int) -> Ints:
    """Rows spread evenly through `order`; a small group gets up to a third of them."""
    smaller, larger = sorted((order[groups[order] == code] for code in (0, 1)), key=len)
    chosen = evenly(smaller, max(n_rows // 3, n_rows * len(smaller) // len(order)))
    return np.concatenate([chosen, evenly(larger, n_rows - len(chosen))])


@dataclass(frozen=True, eq=False)
class _Prior:
    """A normal prior on the parameters, which steadies them in small samples."""

    mean: Floats
    precision: Floats

    @classmethod
    def weak(cls, n_columns: int, median: float) -> "_Prior":
        mean = np.log([0.5, 0.3 / n_columns, 0.1, 0.2, 0.2, 0.05, *[0.25 / median] * n_columns])
        precision = np.diag(np.array([2.0, 2.0, 2.0, 1.0, 1.0, 3.0, *[2.0] * n_columns]) ** -2)
        # The noise level is nearly free, but the two groups' are alike unless the data object.
        precision[_NOISE, _NOISE] = np.linalg.inv([[16.5, 15.5], [15.5, 16.5]])
        return cls(mean, precision)


class _Evidence:
    """The log posterior, with the slope and curvature at the point last evaluated."""

    def __init__(
        self,
        points: Floats,
        outcome: Floats,
        groups: Ints,
        shape: str,
        prior: _Prior,
        clusters: Ints | None = None,
    ) -> None:
        self.points, self.outcome, self.groups = points, outcome, groups
        self.shape, self.prior = shape, prior
        self.inner = points @ points.T
        self.same_group = groups[:, None] == groups
        self.same_cluster = None if clusters is None else 1.0 * (clusters[:, None] == clusters)
        self.sign = groups - 0.5

    def value(self, parameters: Floats) -> float:
        from scipy.linalg import cho_solve, lapack

        self.parameters, self.values = parameters, np.exp(parameters)
        self.scaled = self.points * np.sqrt(self.values[_PRECISION])
        self.smooth, self.slope = profile_and_slope(
            self.shape, minus_squared(self.scaled, self.scaled, self.shape == "laplace")
        )
        self.coupling = np.outer(self.values[_RHO] * self.sign, self.sign)
        self.coupling += 1.0
        covariance = self.values[_AMPLITUDE] * self.smooth
        covariance += self.values[_LINEAR] * self.inner
        covariance *= self.coupling
        np.add(covariance, _LEVEL_VARIANCE, out=covariance, where=self.same_group)
        if self.same_cluster is not None:
            covariance += self.values[_SHARED] * self.same_cluster
        covariance.flat[:: len(covariance) + 1] += self.values[_NOISE][self.groups]
        self.triangle, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed:
            return -np.inf
        self.alpha = cho_solve((self.triangle, True), self.outcome, check_finite=False)
        offset = parameters - self.prior.mean
        misfit = self.outcome @ self.alpha + offset @ self.prior.precision @ offset
        return float(-0.5 * misfit - np.log(self.triangle.diagonal()).sum())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient, and the average-information approximation to minus the Hessian."""
        from scipy.linalg import lapack

        inverse = lapack.dpotri(self.triangle, lower=1, overwrite_c=1)[0]
        inverse = inverse + inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2.0
        # For each parameter's derivative D of the covariance: D @ alpha, and trace(inverse @ D).
        images = np.zeros((len(inverse), len(self.values)))
        traces = np.zeros(len(self.values))
        both = np.column_stack([self.alpha, self.sign * self.alpha])
        for index, part in ((_AMPLITUDE, self.smooth), (_LINEAR, self.inner)):
            size, rho, weighted = self.values[index], self.values[_RHO], inverse * part
            shared, effect = (size * (part @ both)).T
            effect_trace = size * rho * (self.sign @ weighted @ self.sign)
            images[:, index] = shared + rho * self.sign * effect
            images[:, _RHO] += rho * self.sign * effect
            traces[index] = size * weighted.sum() + effect_trace
            traces[_RHO] += effect_trace
        noise = (self.groups[:, None] == [0, 1]) * self.values[_NOISE]
        images[:, _NOISE], traces[_NOISE] = noise * self.alpha[:, None], inverse.diagonal() @ noise
        if self.same_cluster is not None:
            images[:, _SHARED] = self.values[_SHARED] * (self.same_cluster @ self.alpha)
            traces[_SHARED] = self.values[_SHARED] * np.vdot(inverse, self.same_cluster)
        images[:, _PRECISION], traces[_PRECISION] = self._bandwidth_terms(inverse)
        pull = self.prior.precision @ (self.parameters - self.prior.mean)
        gradient = 0.5 * (self.alpha @ images - traces) - pull
        return gradient, 0.5 * images.T @ (inverse @ images) + self.prior.precision

    def _bandwidth_terms(self, inverse: Floats) -> tuple[Floats, Floats]:
        # D is −slope × (xᵢ − xⱼ)². Expanding the square leaves only matrix products.
        x, alpha, amplitude = self.scaled, self.alpha[:, None], self.values[_AMPLITUDE]
        slope = self.slope * self.coupling
        images = 2 * x * (slope @ (x * alpha)) - x**2 * (slope @ alpha) - slope @ (x**2 * alpha)
        slope *= inverse
        traces = 2 * (np.sum(x * (slope @ x), axis=0) - slope.sum(axis=1) @ x**2)
        return amplitude * images, amplitude * traces


def _maximise(evidence: _Evidence, parameters: Floats) -> tuple[Floats, Floats, Floats]:
    """Take damped Newton steps to the maximum. Return it, with the curvature and alpha there."""
    best, damping = evidence.value(parameters), 0.0
    for count in range(_MAX_STEPS):
        tick(f"modelling the outcome, step {count + 1}")
        alpha, (gradient, curvature) = evidence.alpha, evidence.derivatives()
        free = ~(
            (parameters <= _LOWEST) & (gradient < 0) | (parameters >= _HIGHEST) & (gradient > 0)
        )
        gradient, system = gradient[free], curvature[np.ix_(free, free)]
        while True:
            step = np.zeros_like(parameters)
            step[free] = np.linalg.solve(system + damping * np.eye(free.sum()), gradient)
            if 0.5 * gradient @ step[free] < _SETTLED:
                return parameters, curvature, alpha
            trial = np.clip(parameters + np.clip(step, -2.0, 2.0), _LOWEST, _HIGHEST)
            if (value := evidence.value(trial)) > best:
                break
            damping = max(4.0 * damping, 1.0)
        parameters, best, damping = trial, value, damping / 4.0
    return parameters, curvature, evidence.alpha
