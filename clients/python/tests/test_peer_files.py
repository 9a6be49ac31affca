"""Readers and writers, against files that OPM Flow, resfo, xtgeo and openpyxl write."""

import datetime
import io
import subprocess

import numpy as np
import openpyxl
import pytest
import requests
import resfo
import xtgeo

ECLIPSE, ROFF, IRAP = "application/x-eclipse", "application/x-roff", "application/x-irap"
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
MEMBER = "ensembles/e/parameters/g/members/0"
SHAPE = (13, 11, 9)


class Session:
    def __init__(self, url):
        requests.post(f"{url}/v1/sessions", json={"name": "s"}).raise_for_status()
        self.url = f"{url}/v1/sessions/s"

    def send(self, path, *files, status=(200, 201)):
        body = b"".join(f if isinstance(f, bytes) else f.read_bytes() for f in files)
        headers = {"Content-Type": "application/octet-stream"}
        reply = requests.post(f"{self.url}/{path}", data=body, headers=headers)
        assert reply.status_code in status, reply.text
        return reply.json()

    def post(self, path, json):
        reply = requests.post(f"{self.url}/{path}", json=json)
        assert reply.ok, reply.text

    def get(self, path, accept="application/json"):
        reply = requests.get(f"{self.url}/{path}", headers={"Accept": accept})
        assert reply.ok, reply.text
        return reply

    def array(self, path):
        return np.load(io.BytesIO(self.get(path, "application/x-npy").content))

    def centres(self):
        """Each cell's place on the map, from its coordinates or from its grid."""
        group = self.get("groups/g").json()
        if "coordinates" in group["parts"]:
            return self.array("groups/g/coordinates")
        grid = group["grid"]
        places = np.indices(grid["shape"]).reshape(len(grid["shape"]), -1, order="F").T
        places = places * grid["spacing"]
        turned = (places[:, 0] + 1j * places[:, 1]) * np.exp(
            1j * np.radians(grid.get("rotation", 0))
        )
        places[:, 0], places[:, 1] = turned.real, turned.imag
        return places + grid.get("origin", 0)


@pytest.fixture
def session(service):
    return Session(service.url)


def flat(values):
    return np.ma.filled(values.astype(float), np.nan).ravel(order="F")


def box(**options):
    grid = xtgeo.create_box_grid(
        SHAPE, origin=(4.6e5, 5.9e6, 1800), increment=(80, 50, 4), rotation=25, **options
    )
    mask = grid.get_actnum()
    mask.values[:2, 3, 1:] = 0
    grid.set_actnum(mask)
    return grid


@pytest.mark.parametrize(("kind", "flip"), [("egrid", 1), ("fegrid", 1), ("egrid", -1)])
def test_an_egrid_gives_xtgeos_mask_and_centres(session, tmp_path, kind, flip):
    grid = box(flip=flip)
    grid.to_file(tmp_path / "grid", fformat=kind)
    group = session.send("groups/g/grid", tmp_path / "grid")
    assert (tuple(group["grid"]["shape"]), "coordinates" in group["parts"]) == (SHAPE, flip < 0)
    active = flat(grid.get_actnum().values) == 1
    assert np.array_equal(session.array("groups/g/active"), active)
    centres = np.column_stack([flat(axis.values) for axis in grid.get_xyz()])
    np.testing.assert_allclose(session.centres()[active], centres[active], atol=0.5, rtol=0)


def test_a_faulted_grid_with_map_axes_gives_xtgeos_centres(session, tmp_path):
    xtgeo.create_box_grid(SHAPE, increment=(80, 50, 4)).to_file(tmp_path / "box", fformat="egrid")
    arrays, rng = (
        {k.strip(): v.copy() for k, v in resfo.read(tmp_path / "box")},
        np.random.default_rng(0),
    )
    arrays["COORD"].reshape(-1, 6)[:, 3:5] += rng.uniform(-9, 9, (14 * 12, 2))
    arrays["ZCORN"].reshape(18, 22, 26)[:, :, 10:] += 7
    axes = np.array([940, 5080, 1000, 5000, 1080, 5060], dtype=np.float32)
    arrays = {"FILEHEAD": arrays.pop("FILEHEAD"), "MAPAXES": axes, **arrays}
    resfo.write(tmp_path / "grid", [(name.ljust(8), array) for name, array in arrays.items()])
    session.send("groups/g/grid", tmp_path / "grid")
    grid = xtgeo.grid_from_file(tmp_path / "grid", fformat="egrid")
    centres = np.column_stack([flat(axis.values) for axis in grid.get_xyz()])
    np.testing.assert_allclose(session.centres(), centres, atol=0.01, rtol=0)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("kind", "media_type"),
    [("roff", ROFF), ("roff_ascii", ROFF), ("bgrdecl", ECLIPSE), ("grdecl", "text/x-grdecl")],
)
def test_a_field_goes_in_and_comes_out(session, tmp_path, kind, media_type, discrete):
    grid, rng = box(), np.random.default_rng(1)
    values = rng.integers(1, 3, SHAPE) if discrete else rng.uniform(1, 900, SHAPE)
    name, codes = ("SATNUM", {1: "upper sand", 2: "shale"}) if discrete else ("PERMX", None)
    sent = xtgeo.GridProperty(grid, name=name, values=values, discrete=discrete, codes=codes)
    grid.to_file(tmp_path / "grid", fformat="egrid")
    sent.to_file(tmp_path / "in", fformat=kind)
    session.send("groups/g/grid", tmp_path / "grid")
    session.send(MEMBER, tmp_path / "in")
    active = flat(grid.get_actnum().values) == 1
    np.testing.assert_allclose(session.array(MEMBER)[active], flat(values)[active], rtol=1e-6)

    (tmp_path / "out").write_bytes(session.get(MEMBER, media_type).content)
    assert (b"\0" in (tmp_path / "out").read_bytes()) == (kind in ("roff", "bgrdecl"))
    more = {} if media_type == ROFF else {"grid": grid}
    back = xtgeo.gridproperty_from_file(tmp_path / "out", fformat=kind, name=name, **more)
    np.testing.assert_allclose(flat(back.values)[active], flat(values)[active], rtol=1e-6)
    if media_type == ROFF:
        assert np.array_equal(np.isfinite(flat(back.values)), active)
        assert not discrete or back.codes == codes


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
def test_a_formatted_property_comes_back_for_resfo(session, tmp_path, dtype):
    values = np.random.default_rng(2).uniform(-900, 900, 2001).astype(dtype)
    resfo.write(tmp_path / "in", [("MULTZ   ", values)], resfo.Format.FORMATTED)
    session.post("groups", {"name": "g", "size": len(values)})
    session.send(MEMBER, tmp_path / "in")
    (tmp_path / "out").write_bytes(session.get(MEMBER, ECLIPSE).content)
    ((name, back),) = resfo.read(tmp_path / "out", resfo.Format.FORMATTED)
    assert (name, back.dtype.kind, back.itemsize) == (
        "MULTZ   ",
        values.dtype.kind,
        values.itemsize,
    )
    np.testing.assert_allclose(back, values, rtol=1e-7)


@pytest.mark.parametrize("yflip", [1, -1])
@pytest.mark.parametrize("kind", ["irap_ascii", "irap_binary"])
def test_a_surface_keeps_its_lattice_and_its_holes(session, tmp_path, kind, yflip):
    depths = np.ma.masked_greater(np.random.default_rng(3).uniform(1700, 1800, (7, 5)), 1780)
    lattice = {
        "xori": 4.6e5,
        "yori": 5.9e6,
        "xinc": 25,
        "yinc": 40,
        "rotation": 110,
        "yflip": yflip,
    }
    sent = xtgeo.RegularSurface(ncol=7, nrow=5, values=depths, **lattice)
    sent.to_file(tmp_path / "in", fformat=kind)
    session.send("groups/g/grid", tmp_path / "in")
    session.send(MEMBER, tmp_path / "in")
    np.testing.assert_allclose(session.array(MEMBER), flat(depths), rtol=1e-7)
    nodes = np.column_stack([flat(axis) for axis in sent.get_xy_values(asmasked=False)])
    np.testing.assert_allclose(session.centres(), nodes, atol=1e-6, rtol=0)

    (tmp_path / "out").write_bytes(session.get(MEMBER, IRAP).content)
    back = xtgeo.surface_from_file(tmp_path / "out", fformat=kind)
    assert {name: getattr(back, name) for name in lattice} == lattice
    np.testing.assert_allclose(flat(back.values), flat(depths), rtol=1e-7)


def saved(*sheets):
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets:
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet["E4"].number_format = "0%"
    workbook.save(file)
    return file.getvalue()


def test_workbooks_hold_observations_and_design_matrices(session):
    day = datetime.date(2021, 3, 4)
    rates = [
        ["Rates"],
        [],
        ["Well", "Vector", "Date", "Value", "Error"],
        ["P1", "WOPR", day, 250.5, 0.1],
    ]
    design = [["REAL", "SENSNAME", "A", "B & C"], [3, "faults", 1.25, 2], [8, "faults", 3, 4e-9]]
    file = saved(("Rates", rates), ("Design", design))
    assert "Design" in session.send("observations/o", file, status=[422])["detail"]
    session.send("observations/o?sheet=Rates", file)
    found = session.get("observations/o").json()
    assert found == {
        "keys": ["WOPR:P1@2021-03-04"],
        "values": [250.5],
        "std": [pytest.approx(25.05)],
    }

    session.post("groups", {"name": "g", "size": 2})
    session.send("ensembles/e/parameters/g?sheet=Design", file)
    back = openpyxl.load_workbook(io.BytesIO(session.get("ensembles/e/parameters/g", XLSX).content))
    assert list(back["Design"].values) == [(row[0], *row[2:]) for row in design]


DECK = """RUNSPEC
OIL
WATER
METRIC
DIMENS
 4 3 2 /
START
 1 JAN 2020 /
WELLDIMS
 2 2 1 2 /
TABDIMS
 1 1 20 20 2 /
{output}
GRID
DX
 24*50 /
DY
 24*40 /
DZ
 24*5 /
TOPS
 12*2000 /
ACTNUM
 3*1 0 20*1 /
PORO
 24*0.2 /
{permx}
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
INIT
PROPS
SWOF
 0.2 0 1 0
 1.0 1 0 0 /
PVDO
 50 1.1 3
 500 1.05 3 /
PVTW
 200 1 4.5E-5 0.5 0 /
ROCK
 200 5E-5 /
DENSITY
 850 1020 1 /
REGIONS
FIPNUM
 12*1 12*2 /
SOLUTION
{solution}
SUMMARY
FOPT
WOPR
/
GOPR
/
RPR
/
BPR
 2 3 2 /
/
COPR
 {well} /
/
SCHEDULE
{schedule}
RPTRST
 BASIC=2 /
WELSPECS
 I G 1 1 1* WATER /
 {well} G 4 3 1* OIL /
/
COMPDAT
 I 1 1 1 2 OPEN 2* 0.2 /
 {well} 4 3 1 2 OPEN 2* 0.2 /
/
WCONPROD
 {well} OPEN BHP 5* 150 /
/
WCONINJE
 I WATER OPEN BHP 2* 260 /
/
DATES
 1 FEB 2020 /
 1 MAR 2020 /
 1 APR 2020 /
/
END
"""


def flow(case, **parts):
    defaults = {
        "output": "UNIFOUT\nUNIFIN",
        "permx": "PERMX\n 24*200 /",
        "well": "P",
        "schedule": "",
    }
    text = DECK.format(**{"solution": "EQUIL\n 2000 200 2500 0 /", **defaults, **parts})
    case.with_suffix(".DATA").write_text(text)
    command = ["flow", f"{case.name}.DATA", "--threads-per-process=1"]
    run = subprocess.run(command, cwd=case.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-2000:]
    patterns = (".*SMSPEC", ".*UNSMRY", ".[SA]0*")
    return [path for end in patterns for path in sorted(case.parent.glob(case.name + end))]


def resfo_value(files, keyword, day, well=None, number=None):
    spec = {name.strip(): array for name, array in resfo.read(files[0])}
    steps = np.array(
        [a for file in files[1:] for name, a in resfo.read(file) if name == "PARAMS  "]
    )
    wells = spec["NAMES" if "NAMES" in spec else "WGNAMES"]
    keywords, wells = (np.char.strip(np.array(a, dtype=str)) for a in (spec["KEYWORDS"], wells))
    fits = (keywords == keyword) & (well is None or wells == well)
    (place,) = np.flatnonzero(fits & (number is None or spec["NUMS"] == number))
    return steps[steps[:, list(keywords).index("TIME")] == day, place].item()


def observe(session, keys):
    session.post("groups", {"name": "x", "size": 1})
    session.post("ensembles/e/parameters/x", [[0, 1]])
    session.post("observations/o", {"keys": keys, "values": [1] * len(keys), "std": 1})
    return "ensembles/e/responses/o/members/0"


@pytest.mark.parametrize("output", ["UNIFOUT", "", "UNIFOUT\nFMTOUT", "FMTOUT"])
def test_flows_summary_gives_what_resfo_reads(session, tmp_path, output):
    files = flow(tmp_path / "CASE", output=output)
    assert len(files) == (2 if "UNIFOUT" in output else 4)
    expected = {
        "FOPT@2020-04-01": resfo_value(files, "FOPT", 91),
        "WOPR:P@31": resfo_value(files, "WOPR", 31, "P"),
        "GOPR:G@2020-03-01": resfo_value(files, "GOPR", 60, "G"),
        "RPR:2@2020-02-01": resfo_value(files, "RPR", 31, number=2),
        "BPR:2,3,2@2020-03-01": resfo_value(files, "BPR", 60),
        "COPR:P:4,3,2@2020-03-01": resfo_value(files, "COPR", 60, number=24),
    }
    path = observe(session, list(expected))
    session.send(path, *files)
    assert min(expected.values()) > 0
    np.testing.assert_allclose(session.array(path), list(expected.values()), rtol=1e-7)

    session.send("ensembles/e/forecasts/f/members/1?keys=FOPT&after=2020-02-01", *files)
    rows = [
        row.split(",") for row in session.get("ensembles/e/forecasts/f", "text/csv").text.split()
    ]
    assert [row[0] for row in rows] == ["key", '"FOPT@2020-03-01"', '"FOPT@2020-04-01"']
    assert float(rows[2][2]) == pytest.approx(expected["FOPT@2020-04-01"])

    whole = b"".join(file.read_bytes() for file in files)
    for stub in (files[0], whole[:-30]):
        assert session.send(path, stub, status=[422])["code"] == "incomplete"


def test_a_long_well_name_is_found(session, tmp_path):
    files, well = flow(tmp_path / "CASE"), "PRODUCER_NORTH_12"
    spec = dict(resfo.read(files[0]))
    names = [well if name.strip() == b"P" else name.decode() for name in spec.pop("WGNAMES ")]
    resfo.write(files[0], [*spec.items(), ("NAMES   ", [name.ljust(len(well)) for name in names])])
    path = observe(session, [f"WOPR:{well}@60"])
    session.send(path, *files)
    assert session.array(path)[0] == resfo_value(files, "WOPR", 60, well)


def test_a_restart_continues_its_base(session, tmp_path):
    base = flow(tmp_path / "BASE")
    restart = {"solution": "RESTART\n BASE 1 /", "schedule": "SKIPREST"}
    later = flow(tmp_path / "NEXT", permx="PERMX\n 24*400 /", **restart)
    path = observe(session, ["FOPT@31", "FOPT@91"])
    assert "restart of BASE" in session.send(path, *later, status=[422])["detail"]
    session.send(path, *base, *later)
    expected = [resfo_value(base, "FOPT", 31), resfo_value(later, "FOPT", 91)]
    assert list(session.array(path)) == expected
    assert expected[1] != resfo_value(base, "FOPT", 91)


@pytest.mark.parametrize(
    ("keyword", "media_type"), [("INCLUDE", "text/x-grdecl"), ("IMPORT", ECLIPSE)]
)
def test_flow_takes_a_field_on_its_own_grid(session, tmp_path, keyword, media_type):
    flow(tmp_path / "FIRST")
    session.send("groups/permx/grid", tmp_path / "FIRST.EGRID")
    grid = session.get("groups/permx").json()["grid"]
    assert grid == {"shape": [4, 3, 2], "spacing": [50, 40, 5], "origin": [25, 20, 2002.5]}
    path, values = "ensembles/e/parameters/permx/members/0", np.linspace(100, 320, 23)
    session.post(path, values.tolist())
    (tmp_path / "PERMX.INC").write_bytes(session.get(path, media_type).content)
    flow(tmp_path / "NEXT", permx=f"{keyword}\n 'PERMX.INC' /")
    session.send(path, tmp_path / "NEXT.INIT")
    np.testing.assert_allclose(session.array(path), values, rtol=1e-6)
