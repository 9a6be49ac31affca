"""Linear-Gaussian problems whose exact update is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

Floats = NDArray[np.float64]
Shape = tuple[int, ...]


def exponential(h: Floats) -> Floats:
    return np.exp(-3 * h)


def matern32(h: Floats) -> Floats:
    return (1 + 4.75 * h) * np.exp(-4.75 * h)


class Stationary:
    """A unit-variance field by circulant embedding, multiplied cell by cell by `weight`."""

    def __init__(
        self,
        shape: Shape,
        ranges: Sequence[float],
        angle: float = 0.0,
        kernel: Callable[[Floats], Floats] = exponential,
        weight: Floats | float = 1.0,
    ) -> None:
        self.shape, self.weight = shape, weight
        self.padded = [scipy.fft.next_fast_len(2 * length) for length in shape]
        steps = [np.fft.fftfreq(length, 1 / length) for length in self.padded]
        x, y, *rest = np.meshgrid(*steps, indexing="ij", sparse=True)
        cos, sin = np.cos(angle), np.sin(angle)
        lags = [cos * x + sin * y, cos * y - sin * x, *rest]
        h = np.sqrt(sum((lag / reach) ** 2 for lag, reach in zip(lags, ranges, strict=True)))
        self.spectrum = np.maximum(scipy.fft.rfftn(kernel(h)).real, 0)

    def _convolve(self, cube: Floats, gain: Floats) -> Floats:
        with scipy.fft.set_workers(-1):
            whole = scipy.fft.irfftn(scipy.fft.rfftn(cube, self.padded) * gain, self.padded)
        return np.asarray(self.weight * whole[tuple(map(slice, self.shape))].ravel(order="F"))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        root = np.sqrt(self.spectrum)
        draws = [self._convolve(rng.standard_normal(self.padded), root) for _ in range(count)]
        return np.stack(draws, axis=1)

    def covariance_times(self, vector: Floats) -> Floats:
        return self._convolve((self.weight * vector).reshape(self.shape, order="F"), self.spectrum)


@dataclass
class Problem:
    """The sum of independent fields, seen through H with independent errors of one size."""

    parts: Sequence[Stationary]
    operator: sp.csr_array
    std: float
    operator_known: bool = False

    @property
    def shape(self) -> Shape:
        return self.parts[0].shape

    def draw(self, rng: np.random.Generator, members: int) -> None:
        fields = np.sum([part.sample(rng, members + 1) for part in self.parts], axis=0)
        rows = self.operator.shape[0]
        self.prior = np.ascontiguousarray(fields[:, 1:])
        self.responses = self.operator @ self.prior
        self.values = self.operator @ fields[:, 0] + self.std * rng.standard_normal(rows)
        self.perturbations = self.std * rng.standard_normal((rows, members))

    def _cross(self, weights: Floats) -> Floats:
        """Sigma H^T times a vector."""
        spread = self.operator.T @ weights
        return np.asarray(np.sum([part.covariance_times(spread) for part in self.parts], axis=0))

    def exact(self, members: int) -> Floats:
        """The first members, updated with the true gain."""
        innovations = (self.values[:, None] + self.perturbations - self.responses)[:, :members]
        rows = len(self.values)
        system = LinearOperator(
            (rows, rows), lambda w: self.operator @ self._cross(w) + self.std**2 * w, dtype=float
        )
        if rows <= 2000:
            weights = scipy.linalg.solve([system @ unit for unit in np.eye(rows)], innovations).T
        else:
            weights = np.array([cg(system, column, rtol=1e-8)[0] for column in innovations.T])
        steps = np.stack([self._cross(column) for column in weights], axis=1)
        return self.prior[:, :members] + steps


def boxes(shape: Shape, places: Sequence[tuple[Sequence[int], Sequence[int]]]) -> sp.csr_array:
    """A row for each centre and radii: the mean over that box of cells."""
    numbers = np.arange(np.prod(shape)).reshape(shape, order="F")
    rows = []
    for centre, radii in places:
        box = tuple(slice(max(c - r, 0), c + r + 1) for c, r in zip(centre, radii, strict=True))
        rows.append(numbers[box].ravel())
    sizes = np.array([len(cells) for cells in rows])
    entries = np.repeat(1 / sizes, sizes), np.concatenate(rows), np.r_[0, np.cumsum(sizes)]
    return sp.csr_array(entries, shape=(len(rows), numbers.size))


def points(rng: np.random.Generator, side: int, count: int) -> sp.csr_array:
    return boxes((side, side), [(at, (0, 0)) for at in rng.integers(side, size=(count, 2))])


def well_boxes(rng: np.random.Generator, shape: Shape, count: int) -> sp.csr_array:
    """Like production data: twelve means over a growing box around each well."""
    heads = [(*rng.integers(shape[:2]), rng.integers(shape[2])) for _ in range(count)]
    return boxes(shape, [(at, (r // 2, (r + 1) // 2, r // 4)) for at in heads for r in range(12)])


def blur(shape: Shape) -> sp.csr_array:
    """Like seismic data: the mean of the 3 x 3 cells around every cell."""
    return boxes(shape, [((i, j), (1, 1)) for j in range(shape[1]) for i in range(shape[0])])


def smooth(rng: np.random.Generator) -> Problem:
    field = Stationary((100, 100), (25, 15), np.pi / 5, matern32)
    return Problem([field], points(rng, 100, 60), 0.2)


def diagonal(_: np.random.Generator) -> Problem:
    operator = boxes((200, 200), [((k, k), (0, 0)) for k in range(200)])
    return Problem([Stationary((200, 200), (60, 20), -np.pi / 6)], operator, 1.0)


def patchy(rng: np.random.Generator) -> Problem:
    """West and east differ in direction, range, smoothness and variance."""
    turn = np.pi / 2 / (1 + np.exp(15 - np.tile(np.arange(120), 120) / 4))
    west = Stationary((120, 120), (36, 6), np.pi / 4, weight=np.cos(turn))
    east = Stationary((120, 120), (18, 4.8), -np.pi / 4, matern32, 2 * np.sin(turn))
    return Problem([west, east], points(rng, 120, 150), 0.3)


def wells(rng: np.random.Generator, shape: Shape = (60, 60, 14), count: int = 25) -> Problem:
    return Problem([Stationary(shape, (20, 12, 4), np.pi / 6)], well_boxes(rng, shape, count), 0.2)


def seismic(_: np.random.Generator) -> Problem:
    return Problem([Stationary((100, 100), (20, 10))], blur((100, 100)), 1.0, operator_known=True)


def million(rng: np.random.Generator) -> Problem:
    return wells(rng, (200, 200, 25), 100)


PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    make.__name__: make for make in (smooth, diagonal, patchy, wells, seismic, million)
}
