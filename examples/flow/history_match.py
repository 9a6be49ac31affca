"""History-matches a waterflood with OPM Flow, and checks the forecast that was held out.

    assimilo serve &
    python examples/flow/history_match.py

Stop it at any time: started again, it goes on from where it was.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import assimilo
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from simulator import LENGTH, read_summary, run_flow, well_cell

RATES = ["WWIR:I1", *(f"{rate}:P{well}" for rate in ("WOPR", "WWPR") for well in range(1, 5))]
HISTORY = np.arange(90.0, 721.0, 90.0)
FORECAST = np.arange(810.0, 1081.0, 90.0)
RELATIVE_ERROR, MIN_ERROR = 0.1, 5.0
CRASHING_MEMBER = 7


@dataclass(frozen=True)
class Score:
    members: list[int]
    # The mean squared residual over the history, in units of the error.
    misfit: float
    # The members' root mean square error in the rates of the forecast, in Sm3/day.
    forecast_error: float


def draw_permeability(side: int, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Log-normal fields around 100 mD, with a spherical variogram of range 250 m."""
    y, x = np.divmod(np.arange(side * side), side)
    lag = np.minimum(np.hypot(x[:, None] - x, y[:, None] - y) * LENGTH / side / 250.0, 1.0)
    factor = np.linalg.cholesky(1.0 - 1.5 * lag + 0.5 * lag**3)
    return 100.0 * np.exp(0.8 * factor @ rng.standard_normal((side * side, count)))


def rates(summary: pd.DataFrame, days: NDArray[np.float64]) -> NDArray[np.float64]:
    """Vector after vector, each at these days."""
    return summary.set_index("days")[RATES].loc[list(days)].to_numpy(float).ravel(order="F")


def measure(truth: pd.DataFrame, side: int, rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame([(k, day) for k in RATES for day in HISTORY], columns=["key", "days"])
    exact = rates(truth, HISTORY)
    table["std"] = np.maximum(RELATIVE_ERROR * exact, MIN_ERROR)
    table["value"] = exact + table["std"] * rng.standard_normal(len(exact))
    cells = [well_cell(key.split(":")[1], side) for key in table["key"]]
    table[["x", "y"]] = np.array(cells) * LENGTH / side
    return table


def match_waterflood(
    client: assimilo.Client, runs: Path, side: int, members: int, weights: list[float], method: str
) -> list[Score]:
    """The scores of the prior, and after each update."""
    rng = np.random.default_rng(1)
    truth = run_flow(runs / "truth", side, draw_permeability(side, 1, rng)[:, 0])
    observed = measure(truth, side, rng)
    prior = draw_permeability(side, members, rng)
    name = f"waterflood-{side}-{members}-{method}"

    def directory(step: int, member: int) -> Path:
        return runs / name / f"iter-{step}" / f"member-{member}"

    def simulate(member: assimilo.Member) -> pd.DataFrame:
        permx = member.parameters["permx"]
        if member.id == CRASHING_MEMBER:
            permx = permx[:-1]  # Flow refuses a field that is a value short.
        return run_flow(directory(member.step, member.id), side, permx)

    grid = assimilo.Grid((side, side), spacing=(LENGTH / side, LENGTH / side))
    session = client.create_session(name, {"permx": grid})
    session.set_observations("rates", observed)
    result = assimilo.history_match(
        simulate,
        session,
        {"permx": prior},
        method=method,
        weights=weights,
        groups={"permx": {"transform": "log", "bounds": {"min": 1, "max": 10_000}}},
    )

    def score(step: int) -> Score:
        responses = result.responses("rates", step).T
        ran = ~np.isnan(responses).all(axis=1)
        ids = [member for member, ok in zip(result.members(step), ran, strict=True) if ok]
        residuals = (responses[ran] - observed["value"].to_numpy()) / observed["std"].to_numpy()
        forecasts = np.array([rates(read_summary(directory(step, i)), FORECAST) for i in ids])
        errors = forecasts - rates(truth, FORECAST)
        return Score(ids, float(np.mean(residuals**2)), float(np.sqrt(np.mean(errors**2))))

    return [score(step) for step in range(len(result.ensembles))]


def main() -> None:
    parser = argparse.ArgumentParser(description="History-matches a waterflood with OPM Flow.")
    parser.add_argument("--runs", type=Path, default=Path("target/waterflood"))
    parser.add_argument("--side", type=int, default=25, help="cells along each side")
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--weights", type=float, nargs="+", default=[4, 2, 1])
    parser.add_argument("--method", default="enif")
    scores = match_waterflood(assimilo.Client(), **vars(parser.parse_args()))
    print("step  members   misfit  forecast error (Sm3/day)")
    for step, score in enumerate(scores):
        print(f"{step:4} {len(score.members):8} {score.misfit:8.2f} {score.forecast_error:15.1f}")


if __name__ == "__main__":
    main()
