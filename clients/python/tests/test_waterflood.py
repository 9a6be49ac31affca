"""The example and the guide, with OPM Flow as the simulator."""

import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import resfo
from conftest import BINARY
from history_match import CRASHING_MEMBER, match_waterflood
from study import HISTORY, simulate_prior, write_study

GUIDE = Path(__file__).parents[3] / "docs/shell.md"


def test_misfit_falls_and_the_forecast_improves_despite_a_crash(client, tmp_path):
    prior, *_, posterior = match_waterflood(client, tmp_path, 11, 30, updates=2)

    assert posterior.misfit < 0.25 * prior.misfit
    assert posterior.forecast_error < 0.6 * prior.forecast_error
    assert prior.conditioned_error < prior.forecast_error
    assert posterior.members == [member for member in range(30) if member != CRASHING_MEMBER]
    analyses = client.session("waterflood-11-30-enif").analyses()
    (first,) = (analysis for analysis in analyses if analysis.prior == "iter-0")
    assert [member["id"] for member in first.record["dropped_members"]] == [CRASHING_MEMBER]


def test_the_guides_commands_lead_from_flow_runs_to_include_files_and_a_forecast(client, tmp_path):
    study = tmp_path / "study"
    truth = write_study(client, study, 7, 12)
    simulate_prior(study)
    stopped = study / "runs/realization-3/iter-0/WATERFLOOD.UNSMRY"
    stopped.write_bytes(stopped.read_bytes()[:300])

    section = GUIDE.read_text().split("## A whole match")[1].split("\n## ")[0]
    commands = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[0]
    path = f"{Path(BINARY).resolve().parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "ASSIMILO_SEED": "1"}
    shell = subprocess.run(
        ["bash", "-ec", commands], cwd=study, env=environment, capture_output=True, text=True
    )
    assert shell.returncode == 0, shell.stderr

    assert "member 3 left out: runs/realization-3/iter-0/" in shell.stdout
    record = json.loads((study / "update-3/analysis.record.json").read_text())["record"]
    assert record["members"] == [member for member in range(12) if member != 3]
    final = float(re.findall(r"11 members, misfit ([\d.]+)", shell.stdout)[0])
    assert final < 0.25 * record["iteration"]["misfits"][0]

    # Flow took each last include file, and another reader finds the forecast in what Flow wrote.
    forecast = pd.read_csv(study / "forecast/rates.raw.csv", index_col=0)
    assert set(forecast.index) == {key for key in truth if key.split("@")[1] > str(HISTORY[-1])}
    for member in record["members"]:
        case = study / f"runs/realization-{member}/iter-3/WATERFLOOD"
        spec = {key.strip(): array for key, array in resfo.read(f"{case}.SMSPEC")}
        names = (np.char.strip(np.array(spec[k], dtype=str)) for k in ("KEYWORDS", "WGNAMES"))
        column = list(zip(*names, strict=True)).index(("WOPR", "P1"))
        last = [array for key, array in resfo.read(f"{case}.UNSMRY") if key == "PARAMS  "][-1]
        value = forecast.loc["WOPR:P1@2022-12-16", f"member_{member}"]
        np.testing.assert_allclose(value, last[column], rtol=1e-6)
