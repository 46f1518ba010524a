"""The marginal likelihood of the outcome's Gaussian process, and its maximum.

Parameters are logarithms, for an outcome with unit variance. After the four that are named here
come each arm's noise, 1/σ² for each tie of smooth coordinates, a variance for each tie of flags,
and one for each rough coordinate.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kdbformula.kernels.coordinates import RANK_STEPS, Coordinates
from kdbformula.kernels.kernel import Kernel, blocks, brownian, minus_squared, profile_and_slope
from kdbformula.support.progress import tick
from kdbformula.support.types import Floats, Ints

AMPLITUDE, LINEAR, EFFECT_SHARE, SHARED = range(4)
_LEVEL_VARIANCE = 10.0  # of a group's level: next to flat
_LOWEST, _HIGHEST = np.log(1e-7), np.log(1e3)  # beyond these a part is absent, or is all there is
_MAX_STEPS = 30  # bounds the time, as each step factors the kernel
_PANEL = 128  # rows or columns that are worked on at once, in cache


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
    """The log posterior, with the slope and curvature at the point last evaluated.

    Only the lower triangles of its matrices mean anything, and their memory is reused. It is
    quickest when each group's rows are together.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        outcome: Floats,
        groups: Ints,
        shape: str,
        prior: Prior,
        clusters: Ints | None = None,
    ) -> None:
        self.points, self.is_flag, n_rows = coordinates.smooth, coordinates.flags, len(outcome)
        self.outcome, self.groups, self.shape, self.prior = outcome, groups, shape, prior
        self.panels = [(slice(part.start, None), part) for part in blocks(n_rows, _PANEL)]
        self.rough = _RoughTerms(coordinates.rough, self.panels) if coordinates.rough.size else None
        self.same_cluster = None if clusters is None else clusters[:, None] == clusters
        # The arms' own functions have the covariance ``signs @ signs.T``: ±¼ for two arms.
        n_arms = prior.noise.stop - prior.noise.start
        self.members = groups == np.arange(n_arms)[:, None]
        self.signs = (self.members.T - 1 / n_arms) / np.sqrt(2)
        # Between two runs of rows, each of one group, that covariance is a single number.
        runs = list(pairwise([0, *np.flatnonzero(np.diff(groups)) + 1, n_rows]))
        bands = [
            slice(i, min(i + _PANEL, stop))
            for start, stop in runs
            for i in range(start, stop, _PANEL)
        ]
        self.tiles = [
            ((band, slice(start, min(stop, band.stop))), self.signs[band.start] @ self.signs[start])
            for band in bands
            for start, stop in runs
            if start < band.stop
        ]
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        self.is_varied = ((low < self.points) & (self.points < high)).any(axis=0)
        self.centred = self.points - np.where(self.is_varied, 0.0, (low + high) / 2)
        self.smooth, self.shared, self.covariance = np.zeros((3, n_rows, n_rows))
        self.slope = self.smooth if shape == "gaussian" else np.zeros((n_rows, n_rows))

    def kernel(self, parameters: Floats) -> Kernel:
        """That of the function which the groups share."""
        values = np.exp(parameters)
        linear = np.full(len(self.is_flag), values[LINEAR])
        linear[self.is_flag] += values[self.prior.flags]
        bandwidth = values[self.prior.widths] ** -0.5
        return Kernel(self.shape, bandwidth, values[AMPLITUDE], linear, values[self.prior.rough])

    def value(self, parameters: Floats) -> float:
        from scipy.linalg import blas, lapack

        self.parameters, self.values = parameters, np.exp(parameters)
        kernel = self.kernel(parameters)
        self.scaled = self.centred / kernel.bandwidth
        for number, (rows, columns) in enumerate(self.panels):
            squares = minus_squared(
                self.scaled[rows], self.scaled[columns], self.shape == "laplace"
            )
            smooth, slope = profile_and_slope(self.shape, squares)
            self.smooth[rows, columns] = smooth
            if slope is not smooth:
                self.slope[rows, columns] = slope
            smooth *= kernel.amplitude
            if self.rough:
                smooth += self.rough.panel(number, kernel.rough)
            self.shared[rows, columns] = smooth
        roots = self.points * np.sqrt(kernel.linear)
        blas.dsyrk(1.0, roots.T, 1.0, self.shared.T, trans=1, overwrite_c=1)
        covariance = self.covariance
        for tile, product in self.tiles:
            np.multiply(self.shared[tile], self._coupling(product), out=covariance[tile])
            if product > 0:  # within a group
                covariance[tile] += _LEVEL_VARIANCE
        if self.same_cluster is not None:
            np.add(covariance, self.values[SHARED], out=covariance, where=self.same_cluster)
        covariance.flat[:: len(covariance) + 1] += self.values[self.prior.noise][self.groups]
        triangle, failed = lapack.dpotrf(covariance.T, overwrite_a=1)
        if failed:
            return -np.inf
        self.alpha = lapack.dpotrs(triangle, self.outcome)[0]
        offset = parameters - self.prior.mean
        misfit = self.outcome @ self.alpha + offset @ self.prior.precision @ offset
        return float(-0.5 * misfit - np.log(triangle.diagonal()).sum())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient, and the average-information approximation to minus the Hessian."""
        from scipy.linalg import lapack

        # With its diagonal halved, the triangle and its transpose add up to the inverse.
        half = lapack.dpotri(self.covariance.T, overwrite_c=1)[0].T
        diagonal = half.diagonal().copy()
        np.fill_diagonal(half, diagonal / 2)
        # For each parameter's derivative D of the covariance: D @ alpha, and trace(inverse @ D).
        values, alpha, signs, at = self.values, self.alpha, self.signs, self.prior.noise
        images, traces = np.zeros((len(values), len(alpha))), np.zeros(len(values))
        images[EFFECT_SHARE] = values[EFFECT_SHARE] * np.sum(
            signs * _symmetric_times(self.shared, signs * alpha[:, None]), axis=1
        )
        traces[EFFECT_SHARE] = values[EFFECT_SHARE] * sum(
            product * _trace(half[tile], self.shared[tile]) for tile, product in self.tiles
        )
        noise = self.members * values[at, None]
        images[at], traces[at] = noise * alpha, noise @ diagonal
        if self.same_cluster is not None:
            images[SHARED] = values[SHARED] * np.einsum("ij,j->i", self.same_cluster, alpha)
            traces[SHARED] = values[SHARED] * _trace(half, self.same_cluster)
        self._add_kernel_images(images)
        information = images @ _lower_times(half, images.T)
        self._add_kernel_traces(half, traces)
        pull = self.prior.precision @ (self.parameters - self.prior.mean)
        gradient = 0.5 * (images @ alpha - traces) - pull
        return gradient, 0.5 * (information + information.T) + self.prior.precision

    def _coupling(self, product: float) -> float:
        """From a kernel of the shared function to that of two rows' whole functions."""
        return float(1 + self.values[EFFECT_SHARE] * product)

    def _add_kernel_images(self, images: Floats) -> None:
        """Here each D is the coupling times the derivative of the shared function's kernel."""
        values, prior, x = self.values, self.prior, self.points
        both = np.column_stack([self.alpha, self.signs * self.alpha[:, None]])
        mixing = np.column_stack([np.ones(len(x)), values[EFFECT_SHARE] * self.signs])

        def add(positions: Ints, sizes: Floats, own_images: Floats) -> None:
            for position, size, image in zip(positions, sizes, own_images, strict=True):
                images[position] += size * image

        smoothed = _symmetric_times(self.smooth, both)
        images[AMPLITUDE] = values[AMPLITUDE] * np.sum(smoothed * mixing, axis=1)
        by_column = x.T * (x.T @ both @ mixing.T)
        images[LINEAR] = values[LINEAR] * by_column.sum(axis=0)
        add(prior.flags, values[prior.flags], by_column[self.is_flag])
        if self.rough:
            add(prior.rough, values[prior.rough], self.rough.times(both, mixing))

        # For a bandwidth, D is −slope × (xᵢ − xⱼ)². Expanding the square leaves only products,
        # and one fewer for a column of two values, whose square is constant once it is centred.
        x, alpha, slope = self.scaled.T, self.alpha, self.shared  # which has served
        for tile, product in self.tiles:
            np.multiply(self.slope[tile], self._coupling(product), out=slope[tile])
        vectors = np.vstack([alpha, x * alpha, x[self.is_varied] ** 2 * alpha])
        total, firsts, seconds = np.split(_symmetric_times(slope, vectors.T).T, [1, 1 + len(x)])
        moved = x * (2 * firsts - x * total * np.where(self.is_varied, 1.0, 2.0)[:, None])
        moved[self.is_varied] -= seconds
        add(prior.widths, np.full(len(x), values[AMPLITUDE]), moved)

    def _add_kernel_traces(self, half: Floats, traces: Floats) -> None:
        """For the same parameters. This overwrites `half`."""
        values, prior = self.values, self.prior
        for tile, product in self.tiles:
            half[tile] *= self._coupling(product)
            traces[AMPLITUDE] += values[AMPLITUDE] * _trace(half[tile], self.smooth[tile])
        by_column = _column_traces(half, self.points)
        traces[LINEAR] = values[LINEAR] * by_column.sum()
        np.add.at(traces, prior.flags, values[prior.flags] * by_column[self.is_flag])
        if self.rough:
            traces[prior.rough] = values[prior.rough] * self.rough.traces(half)
        for tile, _ in self.tiles:
            half[tile] *= self.slope[tile]
        np.fill_diagonal(half, 0.0)
        margins = _symmetric_times(half, np.ones((len(half), 1)))[:, 0]
        spread = 2 * (_column_traces(half, self.scaled) - margins @ self.scaled**2)
        np.add.at(traces, prior.widths, values[AMPLITUDE] * spread)


def _symmetric_times(lower: Floats, vectors: Floats) -> Floats:
    """The product of the symmetric matrix that has this lower triangle."""
    from scipy.linalg import blas

    return blas.dsymm(1.0, lower.T, vectors)


def _lower_times(lower: Floats, vectors: Floats) -> Floats:
    from scipy.linalg import blas

    return blas.dtrmm(1.0, lower.T, vectors, trans_a=1)


def _trace(half: Floats, matrix: Floats) -> float:
    """``trace((half + half.T) @ matrix)``, for a symmetric `matrix`."""
    return 2 * float(np.einsum("ij,ij->", half, matrix))


def _column_traces(half: Floats, columns: Floats) -> Floats:
    """Likewise, for each column's outer product."""
    return 2 * np.einsum("ij,ij->j", columns, _lower_times(half, columns))


class _RoughTerms:
    """The Brownian kernel of each column of ranks, through the few values that a rank can take."""

    def __init__(self, ranks: Ints, panels: list[tuple[slice, slice]]) -> None:
        from scipy.sparse import csr_array

        (n_rows, n_columns), grid = ranks.shape, np.linspace(0, 1, RANK_STEPS + 1)[:, None]
        self.panels, self.grid_kernel = panels, brownian(grid, grid, np.ones(1))
        self.cells = ranks + len(grid) * np.arange(n_columns)
        layout = (np.ones(ranks.size), self.cells.ravel(), n_columns * np.arange(n_rows + 1))
        members = csr_array(layout, (n_rows, n_columns * len(grid)))
        self.members = [members[rows] for rows, _ in panels]
        self.totals = [own.T.tocsr() for own in self.members]
        # For each column and each value on the grid, its kernel with the rows of a panel.
        self.tables = [
            self.grid_kernel[:, ranks[part].T].swapaxes(0, 1).copy() for _, part in panels
        ]

    def panel(self, number: int, sizes: Floats) -> Floats:
        members = self.members[number]
        members.data.reshape(-1, len(sizes))[:] = sizes
        return members @ self.tables[number].reshape(members.shape[1], -1)

    def times(self, vectors: Floats, mixing: Floats) -> Floats:
        """(columns, rows): each kernel's products with `vectors`, mixed row by row."""
        sums = (self.totals[0] @ vectors).reshape(-1, len(self.grid_kernel), vectors.shape[1])
        products = (self.grid_kernel @ sums).reshape(-1, vectors.shape[1])
        return np.einsum("ijk,ik->ji", products.take(self.cells, axis=0), mixing)

    def traces(self, half: Floats) -> Floats:
        parts = [
            np.einsum("jci,jci->j", (totals @ half[panel]).reshape(table.shape), table)
            for panel, totals, table in zip(self.panels, self.totals, self.tables, strict=True)
        ]
        return 2 * np.sum(parts, axis=0)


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
