"""Accuracy and time beside the libraries behind ERT's updates, on the same inputs in one run."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from problems import PROBLEMS, Floats, Problem
from service import BINARY, METHODS, serve

# One solve per cell is hopeless with an observation in every cell, and the peer's factorisation
# is not meant for a million cells in 3D.
SKIPPED = {("seismic", "adaptive"), ("seismic", "peer adaptive"), ("million", "peer enif")}


def peers(problem: Problem) -> dict[str, Callable[[], Floats]]:
    import libraries

    graph = libraries.lattice(problem.shape) if len(problem.prior) < 10**6 else None
    return {
        "peer es": lambda: libraries.es(problem),
        "peer adaptive": lambda: libraries.adaptive_es(problem),
        "peer enif": lambda: libraries.enif(problem, graph),
    }


def ours(binary: Path, problem: Problem, method: str, dtype: str) -> tuple[Floats, str]:
    with serve(binary) as service:
        session = service.client.create_session("case", {"field": problem.shape})
        cost = service.update(session, problem, problem.prior.astype(dtype), METHODS[method])
        return session.parameters("posterior", "field"), cost


def score(posterior: Floats, exact: Floats, prior: Floats) -> str:
    """The error is 0 for the exact update and 1 for none; the spread is 1 at best."""
    posterior, prior = posterior[:, : exact.shape[1]], prior[:, : exact.shape[1]]
    error = np.linalg.norm(posterior - exact) / np.linalg.norm(exact - prior)
    spread = np.sqrt(posterior.var(axis=1).mean() / exact.var(axis=1).mean())
    return f"error {error:.3f}  spread {spread:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[p for p in PROBLEMS if p != "million"])
    parser.add_argument("--binary", type=Path, default=BINARY)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--scored", type=int, help="members; all by default")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    for name in args.problems:
        rng = np.random.default_rng(args.seed)
        problem = PROBLEMS[name](rng)
        problem.draw(rng, args.members)
        exact = problem.exact(args.scored or args.members)
        others = {} if args.no_peers else peers(problem)
        for label in [*others, *args.methods]:
            if (name, label) in SKIPPED:
                continue
            if label in others:
                start = time.perf_counter()
                posterior = others[label]()
                cost = f"{time.perf_counter() - start:7.2f} s"
            else:
                posterior, cost = ours(args.binary, problem, label, args.dtype)
            print(f"{name:9}{label:14} {score(posterior, exact, problem.prior)} {cost}", flush=True)


if __name__ == "__main__":
    main()
