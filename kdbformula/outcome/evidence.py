"""The marginal likelihood of the outcome's Gaussian process, and its maximum.

Parameters are logarithms, for an outcome with unit variance. After the four that are named here
come each arm's noise, 1/σ² for each tie of smooth coordinates, a variance for each tie of flags,
and one for each rough coordinate.
"""

from dataclasses import dataclass

import numpy as np

from kdbformula.kernels.coordinates import RANK_STEPS, Coordinates
from kdbformula.kernels.kernel import Kernel, brownian, minus_squared, profile_and_slope
from kdbformula.support.progress import tick
from kdbformula.support.types import Floats, Ints

AMPLITUDE, LINEAR, EFFECT_SHARE, SHARED = range(4)
_LEVEL_VARIANCE = 10.0  # of a group's level: next to flat
_LOWEST, _HIGHEST = np.log(1e-7), np.log(1e3)  # beyond these a part is absent, or is all there is
_MAX_STEPS = 30  # bounds the time, as each step factors the kernel


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior on the parameters, which steadies them in small samples."""

    mean: Floats
    precision: Floats
    noise: slice
    widths: Ints  # for each smooth coordinate, the position of its 1/σ²
    flags: Ints  # for each flag, that of its variance
    rough: Ints  # likewise

    @classmethod
    def weak(cls, coordinates: Coordinates, median: float, n_arms: int = 2) -> "Prior":
        """`median` is that of the squared distances between rows."""
        n_ties, n_rough = coordinates.ties.max() + 1, coordinates.rough.shape[1]
        owners, flags = np.unique(coordinates.ties[coordinates.flags], return_inverse=True)
        own = [0.1 / n_ties] * (len(owners) + n_rough)
        named, first = [0.5, 0.3 / n_ties, 0.1, 0.05, *[0.2] * n_arms], SHARED + 1 + n_arms
        mean = np.log([*named, *[0.25 / median] * n_ties, *own])
        spreads = np.full(len(mean), 2.0)
        spreads[SHARED] = 3.0
        if own:  # with so many parts, those that are not needed must be free to vanish
            spreads[first:] = 4.0
            spreads[first + coordinates.ties[: coordinates.sources.max() + 1]] = 3.0
        precision, noise = np.diag(spreads**-2), slice(SHARED + 1, first)
        # The noise level is nearly free, but the arms' are alike unless the data object.
        precision[noise, noise] = np.linalg.inv(15.5 + np.eye(n_arms))
        rough = np.arange(len(mean) - n_rough, len(mean))
        return cls(mean, precision, noise, first + coordinates.ties, first + n_ties + flags, rough)


class Evidence:
    """The log posterior, with the slope and curvature at the point last evaluated."""

    def __init__(
        self,
        coordinates: Coordinates,
        outcome: Floats,
        groups: Ints,
        shape: str,
        prior: Prior,
        clusters: Ints | None = None,
    ) -> None:
        self.points, self.is_flag = coordinates.smooth, coordinates.flags
        self.outcome, self.groups, self.shape, self.prior = outcome, groups, shape, prior
        self.rough = _RoughTerms(coordinates.rough) if coordinates.rough.size else None
        self.levels = _LEVEL_VARIANCE * (groups[:, None] == groups)
        self.same_cluster = None if clusters is None else 1.0 * (clusters[:, None] == clusters)
        # The arms' own functions have the covariance ``signs @ signs.T``: ±¼ for two arms.
        n_arms = prior.noise.stop - prior.noise.start
        self.members = groups == np.arange(n_arms)[:, None]
        self.signs = (self.members.T - 1 / n_arms) / np.sqrt(2)

    def kernel(self, parameters: Floats) -> Kernel:
        """That of the function which the groups share."""
        values = np.exp(parameters)
        linear = np.full(len(self.is_flag), values[LINEAR])
        linear[self.is_flag] += values[self.prior.flags]
        bandwidth = values[self.prior.widths] ** -0.5
        return Kernel(self.shape, bandwidth, values[AMPLITUDE], linear, values[self.prior.rough])

    def value(self, parameters: Floats) -> float:
        from scipy.linalg import lapack

        self.parameters, self.values = parameters, np.exp(parameters)
        kernel = self.kernel(parameters)
        self.scaled = self.points / kernel.bandwidth
        self.smooth, self.slope = profile_and_slope(
            self.shape, minus_squared(self.scaled, self.scaled, self.shape == "laplace")
        )
        self.shared = (kernel.linear * self.points) @ self.points.T
        self.shared += kernel.amplitude * self.smooth
        if self.rough:
            self.shared += self.rough.matrix(kernel.rough)
        self.coupling = (self.values[EFFECT_SHARE] * self.signs) @ self.signs.T
        self.coupling += 1.0
        covariance = self.shared * self.coupling
        covariance += self.levels
        if self.same_cluster is not None:
            covariance += self.values[SHARED] * self.same_cluster
        covariance.flat[:: len(covariance) + 1] += self.values[self.prior.noise][self.groups]
        self.triangle, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed:
            return -np.inf
        self.alpha = lapack.dpotrs(self.triangle, self.outcome, lower=1)[0]
        offset = parameters - self.prior.mean
        misfit = self.outcome @ self.alpha + offset @ self.prior.precision @ offset
        return float(-0.5 * misfit - np.log(self.triangle.diagonal()).sum())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient, and the average-information approximation to minus the Hessian."""
        from scipy.linalg import lapack

        inverse = lapack.dpotri(self.triangle, lower=1, overwrite_c=1)[0].T
        inverse = inverse + inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2.0
        # For each parameter's derivative D of the covariance: D @ alpha, and trace(inverse @ D).
        values, alpha, signs, at = self.values, self.alpha, self.signs, self.prior.noise
        images, traces = np.zeros((len(values), len(alpha))), np.zeros(len(values))
        images[EFFECT_SHARE] = values[EFFECT_SHARE] * np.sum(
            signs * (self.shared @ (signs * alpha[:, None])), axis=1
        )
        traces[EFFECT_SHARE] = values[EFFECT_SHARE] * np.vdot(
            signs, (inverse * self.shared) @ signs
        )
        noise = self.members * values[at, None]
        images[at], traces[at] = noise * alpha, noise @ inverse.diagonal()
        if self.same_cluster is not None:
            images[SHARED] = values[SHARED] * (self.same_cluster @ alpha)
            traces[SHARED] = values[SHARED] * np.vdot(inverse, self.same_cluster)
        self._add_kernel_terms(inverse * self.coupling, images, traces)
        pull = self.prior.precision @ (self.parameters - self.prior.mean)
        gradient = 0.5 * (images @ alpha - traces) - pull
        return gradient, 0.5 * images @ inverse @ images.T + self.prior.precision

    def _add_kernel_terms(self, coupled: Floats, images: Floats, traces: Floats) -> None:
        """Here each D is the coupling times the derivative of the shared function's kernel."""
        values, prior, x = self.values, self.prior, self.points
        both = np.column_stack([self.alpha, self.signs * self.alpha[:, None]])
        mixing = np.column_stack([np.ones(len(x)), values[EFFECT_SHARE] * self.signs])

        def add(positions: Ints, sizes: Floats, own_images: Floats, own_traces: Floats) -> None:
            for position, size, image in zip(positions, sizes, own_images, strict=True):
                images[position] += size * image
            np.add.at(traces, positions, sizes * own_traces)

        images[AMPLITUDE] = values[AMPLITUDE] * np.sum(self.smooth @ both * mixing, axis=1)
        traces[AMPLITUDE] = values[AMPLITUDE] * np.vdot(coupled, self.smooth)
        by_column, column_traces = x.T * (x.T @ both @ mixing.T), np.sum(x * (coupled @ x), axis=0)
        images[LINEAR] = values[LINEAR] * by_column.sum(axis=0)
        traces[LINEAR] = values[LINEAR] * column_traces.sum()
        add(prior.flags, values[prior.flags], by_column[self.is_flag], column_traces[self.is_flag])
        if self.rough:
            rough_images = np.einsum("jki,ik->ji", self.rough.times(both), mixing)
            add(prior.rough, values[prior.rough], rough_images, self.rough.traces(coupled))

        # For a bandwidth, D is −slope × (xᵢ − xⱼ)². Expanding the square leaves only products.
        x, alpha = self.scaled, self.alpha[:, None]
        slope = self.slope * self.coupling
        moved = 2 * x * (slope @ (x * alpha)) - x**2 * (slope @ alpha) - slope @ (x**2 * alpha)
        coupled *= self.slope
        spread = 2 * (np.sum(x * (coupled @ x), axis=0) - coupled.sum(axis=1) @ x**2)
        add(prior.widths, np.full(x.shape[1], values[AMPLITUDE]), moved.T, spread)


class _RoughTerms:
    """The Brownian kernel of each column of ranks, through the few values that a rank can take."""

    def __init__(self, ranks: Ints) -> None:
        from scipy.sparse import csr_array

        (n_rows, n_columns), grid = ranks.shape, np.linspace(0, 1, RANK_STEPS + 1)[:, None]
        codes = ranks.astype(int)
        # For each column and each value on the grid, its kernel with every row.
        self.tables = brownian(grid, grid, np.ones(1))[:, codes.T].swapaxes(0, 1).copy()
        cells = (codes + len(grid) * np.arange(n_columns)).ravel()
        layout = (np.ones(len(cells)), cells, n_columns * np.arange(n_rows + 1))
        self.members = csr_array(layout, (n_rows, n_columns * len(grid)))
        self.totals = self.members.T.tocsr()

    def matrix(self, sizes: Floats) -> Floats:
        self.members.data[:] = np.tile(sizes, self.members.shape[0])
        return self.members @ self.tables.reshape(self.members.shape[::-1])

    def times(self, vectors: Floats) -> Floats:
        """(columns, vectors, rows)."""
        sums = (self.totals @ vectors).reshape(*self.tables.shape[:2], -1)
        return sums.swapaxes(1, 2) @ self.tables

    def traces(self, matrix: Floats) -> Floats:
        sums = (self.totals @ matrix).reshape(self.tables.shape)
        return np.einsum("jci,jci->j", sums, self.tables)


def maximise(evidence: Evidence, start: Floats, settled: float) -> tuple[Floats, Floats, Floats]:
    """Take damped Newton steps until one would gain less than `settled`.

    Return the parameters, with the curvature and alpha there.
    """
    parameters, best, damping = start, evidence.value(start), 0.0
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
            if 0.5 * gradient @ step[free] < settled:
                return parameters, curvature, alpha
            trial = np.clip(parameters + np.clip(step, -2.0, 2.0), _LOWEST, _HIGHEST)
            if (value := evidence.value(trial)) > best:
                break
            damping = max(4.0 * damping, 1.0)
        parameters, best, damping = trial, value, damping / 4.0
    return parameters, curvature, evidence.alpha
