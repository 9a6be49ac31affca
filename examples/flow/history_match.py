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
from simulator import run_flow
from study import HISTORY, RATES, write_study

CRASHING_MEMBER = 7


@dataclass(frozen=True)
class Score:
    members: list[int]
    # The median member's mean squared residual over the history, in units of the error.
    misfit: float
    # The members' root mean square error in the rates of the forecast, in Sm3/day.
    forecast_error: float
    conditioned_error: float


def match_waterflood(
    client: assimilo.Client,
    runs: Path,
    side: int,
    members: int,
    weights: list[float] | None = None,
    method: str = "enif",
    updates: int | None = None,
    layers: int = 1,
    half_width: float | None = None,
) -> list[Score]:
    """The scores of the prior, and after each update."""
    cells = side if layers == 1 else f"{side}x{layers}"
    name = f"waterflood-{cells}-{members}-{method}"
    study = runs / name
    truth = write_study(client, study, side, members, layers)
    taper = {"kind": "distance", "half_width": half_width}

    def simulate(member: assimilo.Member) -> Path:
        run = study / f"simulations/realization-{member.id}/iter-{member.step}"
        member.save("permx", run / "PERMX.INC")
        if member.id == CRASHING_MEMBER:
            (run / "PERMX.INC").write_text("PERMX\n1 /\n")  # Flow refuses a field so short.
        return run_flow(study / "model", run)

    session = client.create_session(name, {"permx": study / "truth/WATERFLOOD.EGRID"})
    session.set_observations("history", study / "observations.txt", wells=study / "wells.csv")
    result = assimilo.history_match(
        simulate,
        session,
        {"permx": study / "runs/realization-{member}/iter-0/PERMX.INC"},
        forecasts="rates",
        options={"rates": {"keys": RATES, "after": HISTORY[-1]}},
        method={"name": method, "localization": taper} if half_width else method,
        updates=updates,
        weights=weights,
        groups={"permx": {"transform": "log", "bounds": {"min": 1, "max": 10_000}}},
    )
    observed = session.observations("history")

    def score(step: int) -> Score:
        responses = result.responses("history", step).T
        ran = ~np.isnan(responses).all(axis=1)
        ids = [member for member, ok in zip(result.members(step), ran, strict=True) if ok]
        residuals = (responses[ran] - observed.values) / observed.std
        exact = np.array([truth[key] for key in result.forecast_keys("rates", step) or []])
        raw, conditioned = (
            np.sqrt(np.mean((result.forecasts("rates", step, conditioned=c).T[ran] - exact) ** 2))
            for c in (False, True)
        )
        return Score(ids, float(np.median(np.mean(residuals**2, axis=1))), raw, conditioned)

    return [score(step) for step in range(len(result.ensembles))]


def main() -> None:
    parser = argparse.ArgumentParser(description="History-matches a waterflood with OPM Flow.")
    parser.add_argument("--runs", type=Path, default=Path("target/waterflood"))
    parser.add_argument("--side", type=int, default=25, help="cells along each side")
    parser.add_argument("--layers", type=int, default=1)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--updates", type=int)
    parser.add_argument("--weights", type=float, nargs="+", help="an MDA schedule, such as 4 2 1")
    parser.add_argument("--method", default="enif")
    parser.add_argument("--half-width", type=float, help="localises enkf by distance, in metres")
    scores = match_waterflood(assimilo.Client(), **vars(parser.parse_args()))
    print("step  members   misfit  forecast error  conditioned (Sm3/day)")
    for step, score in enumerate(scores):
        errors = f"{score.forecast_error:15.1f} {score.conditioned_error:12.1f}"
        print(f"{step:4} {len(score.members):8} {score.misfit:8.2f} {errors}")


if __name__ == "__main__":
    main()
