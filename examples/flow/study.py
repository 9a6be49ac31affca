"""Makes up a study to practise on: a deck, a prior, and observations of a truth in ERT's form.

    python examples/flow/study.py DIRECTORY

Run so, it also simulates the prior, which is where docs/shell.md starts.
"""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import assimilo
import numpy as np
from numpy.typing import NDArray
from simulator import LENGTH, POROSITY, WELLS, run_flow, well_cell, write_model

RATES = ["WWIR:I1", *(f"{rate}:P{well}" for rate in ("WOPR", "WWPR") for well in range(1, 5))]
HISTORY = [date(2020, 1, 1) + timedelta(days) for days in range(90, 721, 90)]
RELATIVE_ERROR, MIN_ERROR = 0.1, 5.0


def write_permeability(run: Path, field: NDArray[np.float64]) -> None:
    run.mkdir(parents=True, exist_ok=True)
    (run / "PERMX.INC").write_text("\n".join(["PERMX", *(f"{k:.6g}" for k in field), "/\n"]))


def draw_permeability(
    side: int, layers: int, count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Log-normal fields around 100 mD. A layer has a spherical variogram of range 250 m, and a
    correlation of 0.5 with the next."""
    y, x = np.divmod(np.arange(side * side), side)
    lag = np.minimum(np.hypot(x[:, None] - x, y[:, None] - y) * LENGTH / side / 250.0, 1.0)
    factor = np.linalg.cholesky(1.0 - 1.5 * lag + 0.5 * lag**3)
    depth = np.arange(layers)
    factor = np.kron(np.linalg.cholesky(0.5 ** np.abs(depth[:, None] - depth)), factor)
    return 100.0 * np.exp(0.8 * factor @ rng.standard_normal((len(factor), count)))


def true_rates(client: assimilo.Client, case: Path) -> dict[str, float]:
    """By keys such as WOPR:P1@2020-03-31. The service reads the summary."""
    session = client.create_session(f"truth-{os.getpid()}", {"permx": case.with_suffix(".EGRID")})
    try:
        session.set_parameters("truth", "permx", case.with_name("PERMX.INC"), member=0)
        session.set_forecasts("truth", "rates", case, member=0, keys=RATES)
        keys = session.forecast_keys("truth", "rates") or []
        return dict(zip(keys, session.forecasts("truth", "rates")[:, 0], strict=True))
    finally:
        session.delete()


def write_observations(file: Path, truth: dict[str, float], rng: np.random.Generator) -> None:
    with file.open("w") as out:
        for key, day in ((key, day) for key in RATES for day in HISTORY):
            exact = truth[f"{key}@{day}"]
            error = max(RELATIVE_ERROR * exact, MIN_ERROR)
            name = f"{key.replace(':', '_')}_{day:%Y%m%d}"
            fields = f"VALUE = {rng.normal(exact, error):.2f}; ERROR = {error:.2f};"
            out.write(f"SUMMARY_OBSERVATION {name} {{ KEY = {key}; DATE = {day}; {fields} }};\n")


def write_study(
    client: assimilo.Client, study: Path, side: int, members: int, layers: int = 1
) -> dict[str, float]:
    """Returns the truth's rates, those after the history too."""
    rng = np.random.default_rng(1)
    write_model(study / "model", side, layers)
    write_permeability(study / "truth", draw_permeability(side, layers, 1, rng)[:, 0])
    truth = true_rates(client, run_flow(study / "model", study / "truth"))
    write_observations(study / "observations.txt", truth, rng)
    places = {well: (np.array(well_cell(well, side)) + 0.5) * LENGTH / side for well in WELLS}
    rows = [f"{well},{x:.1f},{y:.1f}\n" for well, (x, y) in places.items()]
    (study / "wells.csv").write_text("".join(["well,x,y\n", *rows]))
    for member, field in enumerate(draw_permeability(side, layers, members, rng).T):
        write_permeability(study / f"runs/realization-{member}/iter-0", field)
    (study / "PORO.tmpl").write_text(POROSITY)
    rows = [f"{member},{rng.normal(0.22, 0.02):.4f}\n" for member in range(members)]
    (study / "scalars.csv").write_text("".join(["REAL,PORO\n", *rows]))
    return truth


def simulate_prior(study: Path) -> None:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(partial(run_flow, study / "model"), study.glob("runs/*/iter-0")))


def main() -> None:
    parser = argparse.ArgumentParser(description="Makes up a waterflood to history-match.")
    parser.add_argument("study", type=Path)
    parser.add_argument("--side", type=int, default=25, help="cells along each side")
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--no-runs", action="store_true", help="do not simulate the prior")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as data, assimilo.local(data) as client:
        write_study(client, flags.study, flags.side, flags.members)
    if not flags.no_runs:
        simulate_prior(flags.study)


if __name__ == "__main__":
    main()
