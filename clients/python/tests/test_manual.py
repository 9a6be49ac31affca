"""Runs the examples of the manual, with stand-ins for the simulator, and follows its links."""

import json
import os
import re
import subprocess
from pathlib import Path

import assimilo
import numpy as np
import pytest
import xtgeo
from conftest import BINARY
from test_files import write, write_summary

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/python.md").read_text()
MEMBERS = 20


def blocks(language, page="python.md"):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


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


def test_the_guide_to_http_matches_a_decline_curve(service, tmp_path):
    environment = os.environ | {"ASSIMILO_URL": service.url, "no_proxy": "*"}
    script = "\n".join(blocks("sh", "http.md"))
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, check=True)

    members = np.loadtxt(tmp_path / "members.csv", delimiter=",", skiprows=1)
    assert members[:, 1:].mean(axis=0) == pytest.approx([1000, 0.2], rel=0.1)
    iteration = json.loads((tmp_path / "analysis.json").read_text())["record"]["iteration"]
    assert iteration["number"] == 3
    assert iteration["misfits"][-1] < 5 < 50 < iteration["misfits"][0]
    assert "WOPR:P1" in (tmp_path / "report.html").read_text()


def test_the_page_of_defaults_names_every_setting():
    page = (ROOT / "docs/defaults.md").read_text()
    names = [*assimilo.Settings.__annotations__, *assimilo.GroupSettings.__annotations__]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_every_link_leads_to_a_page_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []
