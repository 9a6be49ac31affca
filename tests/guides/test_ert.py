"""docs/ert.md, with ERT's real command line. Run by .ci/ert."""

import json
import math
import os
import re
from pathlib import Path

import pytest
from conftest import commands, misfits

ACTIVATE = f". {os.environ['ERT_ENVIRONMENT']}/bin/activate"
# After the first update, one realization crashes and another stops at its first step.
MISHAPS = """
cat - simulator.py > mishaps.py <<END
import os
if os.getcwd().endswith("realization-4/iter-1"):
    raise SystemExit(1)
END
stop='    if os.getcwd().endswith("realization-7/iter-1"): del DAYS[1:]'
sed "/^def main/a\\\\$stop" mishaps.py > simulator.py
"""
# What the service holds of the last round.
HELD = """
import assimilo, json
with assimilo.local("practice/storage/assimilo") as client:
    (session,) = map(client.session, client.sessions())
    last = max(session.analyses(), key=lambda analysis: analysis.posterior)
    print(json.dumps({
        "settings": last.json["settings"],
        "members": last.record["members"],
        "observations": session.observations("history").json,
        "PERMX": session.parameters(last.posterior, "PERMX", member=9).tolist(),
        "THICKNESS": session.parameters(last.posterior, "THICKNESS", member=9).tolist(),
    }))
"""
FLIPPED = """
import numpy as np, xtgeo
from types import SimpleNamespace
from assimilo_ert._groups import Gridded, _lattice
lattice = dict(ncol=3, nrow=4, xori=10, yori=20, xinc=5, yinc=7, rotation=30, yflip=-1)
x, y = xtgeo.RegularSurface(**lattice).get_xy_values()
grid = _lattice(SimpleNamespace(**lattice))
stored = SimpleNamespace(load_parameters_numpy=lambda *_: np.ravel(x + 1j * y))
(places,) = Gridded("top", grid, True, (3, 4), True).load(stored, [0])
j, i = np.divmod(np.arange(12), 3)
ours = complex(*grid.origin) + (5 * i + 7j * j) * np.exp(1j * np.radians(grid.rotation))
print(np.abs(places - ours).max())
"""


@pytest.fixture(scope="module")
def output(shell):
    install, make, run = commands("ert.md", "Use it")
    return shell(ACTIVATE, install, make, MISHAPS, run)


def held(shell):
    return json.loads(shell(ACTIVATE, f"python -c '{HELD}'"))


def numbers(file, start, stop=None):
    return [float(word) for word in file.read_text().split()[start:stop]]


def test_the_study_iterates_to_a_fit_and_has_its_reports(shell, output):
    prior, posterior = misfits(output)
    assert posterior < min(4, prior / 5)
    reports = shell.home / "practice/assimilo-reports"
    assert sorted(file.name for file in reports.iterdir()) == [f"default_{n}.html" for n in "123"]
    assert "WOPR:P2" in (reports / "default_3.html").read_text()


def test_ert_simulates_the_members_that_assimilo_made(shell, output):
    state, runs = held(shell), shell.home / "practice/simulations/realization-9"
    assert state["settings"]["iteration"] == 3
    permx = numbers(runs / "iter-3/permx.grdecl", 1, -1)
    assert permx == pytest.approx([math.exp(value) for value in state["PERMX"]], rel=1e-4)
    assert permx != pytest.approx(numbers(runs / "iter-0/permx.grdecl", 1, -1), rel=1e-2)
    assert numbers(runs / "iter-3/thickness.irap", 19) == pytest.approx(
        state["THICKNESS"], rel=1e-4
    )
    first, last = (json.loads((runs / f"iter-{n}/parameters.json").read_text()) for n in (0, 3))
    assert last["SKIN"] == first["SKIN"]
    assert last["DECLINE"] != first["DECLINE"]
    assert last["DECLINE"]["value"] == pytest.approx(0.06, rel=0.4)

    observed = state["observations"]
    assert observed["keys"][:3] == ["WELL_TEST[0]@0", "WELL_TEST[0] (2)@0", "WOPR:P1@2020-03-31"]
    assert observed["locations"][2] == [460_250, 5_930_150]
    assert not {4, 7} & set(state["members"])
    assert re.search(r"realizations \[.*\b7\b.*\] were left out", output)
    assert (runs.parent / "realization-7/iter-3/CASE.UNSMRY").exists()


def test_a_restart_goes_on_with_the_next_round_and_with_the_settings(shell, output):
    shell(ACTIVATE, "cd practice", *commands("ert.md", "Settings"))
    indices = map(
        json.loads, map(Path.read_text, shell.home.glob("*/storage/ensembles/*/index.json"))
    )
    (last,) = (index["id"] for index in indices if index["name"] == "default_3")
    restart = f"ert es_mda --disable-monitoring --weights 1,1,1,1 --prior-ensemble-id {last}"
    # ERT itself cannot restart a realization that has crashed.
    restart += " --realizations 0-3,5-19"

    settings = shell.home / "practice/settings.json"
    right = settings.read_text()
    settings.write_text('{"min_members": 50}')
    refusal = shell(
        ACTIVATE, "cd practice", f"{restart} --target-ensemble no_%d study.ert", fails=True
    )
    assert re.search(r"assimilo: .* are needed", refusal)
    assert not list(shell.home.glob("practice/simulations/*/iter-4"))

    settings.write_text(right)
    shell(ACTIVATE, "cd practice", f"{restart} study.ert")
    used = held(shell)["settings"]
    assert (used["iteration"], used["outlier_threshold"]) == (4, 5)

    settings.write_text('{"outlier_treshold": 5}')
    refusal = shell(ACTIVATE, "cd practice", f"{restart} study.ert", fails=True)
    assert "settings.json: outlier_treshold is not among" in refusal


def test_a_flipped_surface_keeps_its_place_on_the_map(shell, output):
    assert float(shell(ACTIVATE, f"python -c '{FLIPPED}'").split()[-1]) < 1e-6
