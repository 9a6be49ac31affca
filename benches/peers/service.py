"""Runs one analysis on a service of its own, and measures it."""

import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import assimilo
import numpy as np
from numpy.typing import NDArray
from problems import Problem

BINARY = Path(__file__).parents[2] / "target/release/assimilo"

METHODS: dict[str, dict[str, Any]] = {
    "enkf": {"name": "enkf"},
    "adaptive": {"name": "enkf", "localization": {"kind": "adaptive"}},
    "enif": {"name": "enif"},
}


@dataclass
class Service:
    client: assimilo.Client
    process_id: int

    def update(
        self,
        session: assimilo.Session,
        problem: Problem,
        prior: NDArray[Any],
        method: Mapping[str, Any],
    ) -> str:
        """Sends a problem, with `prior` as the group `field`, and measures its update."""
        session.set_observations("data", problem.values, np.full(len(problem.values), problem.std))
        if problem.operator_known:
            session.set_operator("data", "field", problem.operator)
        session.set_parameters("prior", "field", prior)
        session.set_responses("prior", "data", problem.responses)
        session.set_perturbations("prior", "data", problem.perturbations)
        return self.measure(session, method)

    def measure(
        self,
        session: assimilo.Session,
        method: Mapping[str, Any],
        prior: str = "prior",
        posterior: str = "posterior",
        **settings: Any,
    ) -> str:
        """Updates the prior on `data`. The time includes the durable write."""
        start = time.perf_counter()
        session.analyse(
            prior, "data", posterior, method, screening=False, progress=False, **settings
        )
        seconds = time.perf_counter() - start
        status = Path(f"/proc/{self.process_id}/status").read_text().split()
        return f"{seconds:7.2f} s  peak {int(status[status.index('VmHWM:') + 1]) >> 10} MiB"


@contextmanager
def serve(binary: Path) -> Iterator[Service]:
    with tempfile.TemporaryDirectory() as data:
        flags = ["--listen", "127.0.0.1:0", "--data-dir", data, "--log", "error"]
        with subprocess.Popen([str(binary), "serve", *flags], stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout is not None
                url = process.stdout.readline().decode().split()[-1]
                yield Service(assimilo.Client(url), process.pid)
            finally:
                process.kill()
