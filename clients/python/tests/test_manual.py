"""Runs the examples of docs/python.md in their order, with a stand-in for the simulator."""

import re
from pathlib import Path

import assimilo
import numpy as np
import xtgeo
from conftest import BINARY
from test_files import write, write_summary

PAGE = (Path(__file__).parents[3] / "docs/python.md").read_text()
MEMBERS = 20


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def run_my_simulator(run):
    permx = float(Path(run, "PERMX.grdecl").read_text().split()[1])
    east = float(Path(run, "FAULTS.inc").read_text().split()[2])
    rates = (10 * np.log(permx) + east) * np.array([1, 0.9, 0.8])
    write_summary(f"{run}/NORTH", [59, 90, 120], rates, formatted=False, split=False)


def test_the_examples_run_and_match(tmp_path, monkeypatch):
    monkeypatch.setenv("ASSIMILO_BINARY", str(Path(BINARY).resolve()))
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    xtgeo.create_box_grid((3, 3, 1)).to_file("NORTH.EGRID", "egrid")
    write(tmp_path / "NORTH.DATA", "WELSPECS\n A1 G 1 1 /\n/\n")
    write(tmp_path / "FAULTS.tmpl", *blocks("text"))
    observation = (
        "SUMMARY_OBSERVATION S{0} {{ KEY=WOPR:A1; DATE=2021-0{0}-01; VALUE={1}; ERROR=1; }};"
    )
    write(tmp_path / "observations.txt", observation.format(3, 50) + observation.format(4, 45))
    faults = (f"{member},{rng.random()},{rng.random()}\n" for member in range(MEMBERS))
    write(tmp_path / "prior/faults.csv", "REAL,F_EAST,F_WEST\n" + "".join(faults))
    for member in range(MEMBERS):
        cells = " ".join(map(str, 100 * np.exp(rng.normal(0, 0.6) + rng.normal(0, 0.2, 9))))
        write(tmp_path / f"prior/PERMX-{member}.grdecl", f"PERMX\n{cells} /\n")

    names = {"run_my_simulator": run_my_simulator}
    for block in blocks("python"):
        exec(block, names)

    assert list(names["result"].diagnostics().misfits.values())[-1] < 3
    assert len(list(tmp_path.glob("matched/*"))) == len(list(tmp_path.glob("updated/*"))) == MEMBERS


def test_the_reference_lists_every_method():
    for owner in (assimilo.Client, assimilo.Session):
        public = [name for name in vars(owner) if name[0] != "_" and callable(getattr(owner, name))]
        assert [name for name in public if f"`{name}`" not in PAGE] == []
