"""Whole schedules at field size: each step of `enif` beside one of adaptive `enkf`."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from problems import Floats, Shape, Stationary, boxes
from service import BINARY, METHODS, serve

MEMBERS = 100
STEPS = 4

Fields = dict[str, NDArray[np.float32]]


@dataclass
class Study:
    """`fields` have the truth in their first column."""

    shape: Shape
    fields: Fields
    simulate: Callable[[Fields], Floats]
    errors: Callable[[Floats], Floats]
    described: dict[str, Any]
    iterated: bool


def blends(reports: int, count: int) -> Floats:
    """A row for each report, which moves smoothly from the first of `count` boxes to the last."""
    weights = np.exp(-((np.linspace(0, count - 1, reports)[:, None] - np.arange(count)) ** 2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def autoregression(rng: np.random.Generator, shape: Shape) -> NDArray[np.float32]:
    """A field of unit variance, which is far quicker to draw than one by Fourier transforms."""
    x = rng.standard_normal((*shape[::-1], MEMBERS + 1), np.float32)
    for axis, memory in enumerate((0.7, 0.85, 0.9)):
        along = np.moveaxis(x, axis, 0)
        for at in range(1, len(along)):
            along[at] = memory * along[at - 1] + (1 - memory**2) ** 0.5 * along[at]
    return x.reshape(-1, MEMBERS + 1)


def monthly(rng: np.random.Generator, reports: int = 120) -> Study:
    """113,000 cells and 40 wells, whose reach grows. No well has a name or a place."""
    shape, radii = (46, 112, 22), [(r, r, r // 3) for r in range(8)]
    around = boxes(shape, [(at, r) for at in rng.integers(shape, size=(40, 3)) for r in radii])
    operator = sp.kron(sp.eye_array(40), blends(reports, 8)) @ around
    field = Stationary(shape, (15, 30, 4), 0.3).sample(rng, MEMBERS + 1).astype(np.float32)
    return Study(
        shape,
        {"field": field},
        lambda fields: np.asarray(operator @ fields["field"]),
        lambda clean: np.full(len(clean), 0.5),
        described={},
        iterated=False,
    )


def tied(rng: np.random.Generator, reports: int = 100) -> Study:
    """Three tied fields of 300,000 cells. Each of 100 wells has a rate and a water cut."""
    shape, wells = (100, 100, 30), rng.integers(100, size=(100, 2))
    poro, second, third = (autoregression(rng, shape) for _ in range(3))
    fields = {"poro": poro, "permx": 0.8 * poro + 0.6 * second, "ntg": 0.6 * poro + 0.8 * third}
    around = boxes(shape, [((*at, 15), (r, r, 15)) for at in wells for r in (0, 1, 2, 4, 6, 9)])
    reach = sp.kron(sp.eye_array(100), blends(reports, 6))
    times = np.tile(np.linspace(0, 2, reports), 100)[:, None]

    def simulate(fields: Fields) -> Floats:
        poro, permx, ntg = (reach @ (around @ fields[name]) for name in ("poro", "permx", "ntg"))
        arrival = np.exp(poro + 0.5 * ntg - 1.5 * permx)
        return np.vstack([np.exp(permx + 0.3 * ntg), 0.5 + 0.5 * np.tanh(3 * (times - arrival))])

    keys = [f"{q}:{w}@{t}" for q in ("RATE", "CUT") for w in range(100) for t in range(reports)]
    described = {"keys": keys, "locations": np.tile(np.repeat(wells, reports, axis=0), (2, 1))}
    return Study(shape, fields, simulate, lambda y: 0.03 + 0.1 * y, described, iterated=True)


def match(study: Study, method: str, steps: int, binary: Path) -> None:
    members = {name: np.ascontiguousarray(field[:, 1:]) for name, field in study.fields.items()}
    clean = study.simulate({name: field[:, :1] for name, field in study.fields.items()})[:, 0]
    std = study.errors(clean)
    values = clean + std * np.random.default_rng(1).standard_normal(len(std))
    with serve(binary) as service:
        session = service.client.create_session("case", dict.fromkeys(members, study.shape))
        session.set_observations("data", values, std, **study.described)
        for name, field in members.items():
            session.set_parameters("0", name, field)
        responses = study.simulate(members)
        for step in range(1, steps + 1):
            session.set_responses(str(step - 1), "data", responses)
            plan: dict[str, Any] = {"mda": {"weights": [8, 4, 2, 1], "step": step}}
            plan = {"iteration": step} if study.iterated and method == "enif" else plan
            cost = service.measure(session, METHODS[method], str(step - 1), str(step), **plan)
            responses = study.simulate(
                {name: session.parameters(str(step), name) for name in members}
            )
            misfit = np.median(np.mean(((responses.T - values) / std) ** 2, axis=1))
            print(
                f"{len(std):6} data  {method:9} step {step}  misfit {misfit:6.2f} {cost}",
                flush=True,
            )


def main() -> None:
    studies = {"monthly": monthly, "tied": tied}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--binary", type=Path, default=BINARY)
    parser.add_argument("--reports", type=int, help="of each series")
    parser.add_argument("--steps", type=int, default=STEPS, choices=range(1, STEPS + 1))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["enif", "adaptive"])
    args = parser.parse_args()
    study = studies[args.study](np.random.default_rng(0), *filter(None, [args.reports]))
    for method in args.methods:
        match(study, method, args.steps, args.binary)


if __name__ == "__main__":
    main()
