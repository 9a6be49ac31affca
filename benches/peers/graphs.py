"""`enif`'s error when a group's grid is replaced by, or joined with, a graph or coordinates."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.spatial
from numpy.typing import NDArray
from problems import PROBLEMS, Floats, Problem, Shape, Stationary, boxes
from service import BINARY, METHODS, serve

Integers = NDArray[np.intp]

MEMBERS = 100
SIDE = 60

# The first column east of the fault.
FAULT = 30


@dataclass
class Layout:
    """Some of a problem's cells as a group, and what the service is told of them."""

    label: str
    cells: Integers
    grid: Shape | None = None
    points: Floats | None = None
    edges: Integers | None = None


def indices(cells: Integers, shape: Shape) -> Integers:
    return np.stack(np.unravel_index(cells, shape, order="F"), axis=1)


def faces(shape: Shape) -> Integers:
    numbers = np.arange(np.prod(shape)).reshape(shape, order="F")
    along = [np.moveaxis(numbers, axis, 0) for axis in range(len(shape))]
    return np.vstack([np.c_[own[:-1].ravel(), own[1:].ravel()] for own in along])


def replacements(problem: Problem, rng: np.random.Generator) -> Iterator[Layout]:
    cells = np.arange(len(problem.prior))
    yield Layout("the graph alone", cells, edges=faces(problem.shape))
    if len(problem.shape) == 2:
        half = np.union1d(cells[rng.random(len(cells)) < 0.5], problem.operator.indices)
        half = rng.permutation(half)
        points = indices(half, problem.shape).astype(float)
        triangles = scipy.spatial.Delaunay(points).simplices
        sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
        yield Layout("the triangles alone", half, edges=np.unique(sides, axis=0))
        yield Layout("their coordinates alone", half, points=points)


def faulted(throws: Integers | None, rng: np.random.Generator) -> tuple[Problem, list[Layout]]:
    """Each row's eastern half was moved by its throw. With no throws the fault seals."""
    grid, whole = (SIDE, SIDE), (SIDE, SIDE + 10)
    at, rows = indices(np.arange(SIDE**2), grid), np.arange(SIDE)
    points, edges = at.astype(float), faces(grid)
    edges = edges[(at[edges[:, 0], 0] != FAULT - 1) | (at[edges[:, 1], 0] != FAULT)]
    east = np.tile(rows >= FAULT, whole[1]).astype(float)
    sides = [east, 1 - east] if throws is None else [np.ones_like(east)]
    if throws is not None:
        at[:, 1] += (at[:, 0] >= FAULT) * throws[at[:, 1]]
        across = np.c_[(rows + throws) * SIDE + FAULT - 1, rows * SIDE + FAULT]
        edges = np.vstack([edges, across[rows + throws < SIDE]])
    beside = rng.integers(SIDE, size=10) * SIDE + FAULT - rng.integers(2, size=10)
    observed = np.r_[beside, rng.integers(SIDE**2, size=30)]
    operator = boxes(whole, [(at[cell], (0, 0)) for cell in observed])
    problem = Problem([Stationary(whole, (28, 20), weight=side) for side in sides], operator, 0.3)
    cells = at[:, 1] * SIDE + at[:, 0]
    return problem, [
        Layout("a grid", cells, grid),
        Layout("a grid and the graph", cells, grid, edges=edges),
        Layout("coordinates", cells, points=points),
        Layout("coordinates and the graph", cells, points=points, edges=edges),
    ]


def report(name: str, problem: Problem, layouts: Iterable[Layout], binary: Path) -> None:
    exact = problem.exact(MEMBERS)
    for layout in layouts:
        prior, wanted = problem.prior[layout.cells], exact[layout.cells]
        with serve(binary) as service:
            session = service.client.create_session("case", {"field": layout.grid or len(prior)})
            if layout.points is not None:
                session.set_coordinates("field", layout.points)
            if layout.edges is not None:
                session.set_graph("field", layout.edges)
            cost = service.update(session, problem, prior, METHODS["enif"])
            missed = np.linalg.norm(session.parameters("posterior", "field") - wanted)
        error = missed / np.linalg.norm(wanted - prior)
        print(f"{name:14}{layout.label:26} error {error:.3f} {cost}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=BINARY)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in ("smooth", "diagonal", "patchy", "wells"):
        rng = np.random.default_rng(args.seed)
        problem = PROBLEMS[name](rng)
        problem.draw(rng, MEMBERS)
        report(name, problem, replacements(problem, rng), args.binary)
    growing = np.linspace(0, 10, SIDE).round().astype(np.intp)
    for name, throws in {"seals": None, "throw": np.full(SIDE, 7), "growing": growing}.items():
        rng = np.random.default_rng(args.seed)
        problem, layouts = faulted(throws, rng)
        problem.draw(rng, MEMBERS)
        report(name, problem, layouts, args.binary)


if __name__ == "__main__":
    main()
