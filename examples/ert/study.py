"""Makes up an ERT study to practise on, with a field, a surface and scalars.

    python examples/ert/study.py DIRECTORY

It needs ERT's environment. The study knows nothing of assimilo.
"""

import math
import shutil
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import xtgeo
from numpy.typing import NDArray
from simulator import DAYS, NX, NY, NZ, WELLS, simulate

MEMBERS, CELL, EAST, NORTH = 20, 100.0, 460_000.0, 5_930_000.0
DECLINE, SKIN = 0.06, 0.1
CONFIGURATION = f"""\
NUM_REALIZATIONS {MEMBERS}
MIN_REALIZATIONS 80%
RANDOM_SEED 1
QUEUE_SYSTEM LOCAL
QUEUE_OPTION LOCAL MAX_RUNNING 4

GRID GRID.EGRID
FIELD PERMX PARAMETER permx.grdecl INIT_FILES:prior/permx-%d.grdecl \
INIT_TRANSFORM:LN OUTPUT_TRANSFORM:EXP
SURFACE THICKNESS OUTPUT_FILE:thickness.irap INIT_FILES:prior/thickness-%d.irap \
BASE_SURFACE:prior/thickness-0.irap
GEN_KW RESERVOIR reservoir.txt
GEN_KW WELLS wells.txt UPDATE:FALSE

INSTALL_JOB simulator SIMULATOR
FORWARD_MODEL simulator
ECLBASE CASE
SUMMARY WOPR:*
GEN_DATA WELL_TEST RESULT_FILE:well_test.txt
OBS_CONFIG observations.txt
"""


def draw_map(rng: np.random.Generator) -> NDArray[np.float64]:
    """Standard normal and smooth, with i fastest."""
    j, i = np.divmod(np.arange(NX * NY), NX)
    correlation = np.exp(-np.hypot(i[:, None] - i, j[:, None] - j) / 4)
    return np.linalg.cholesky(correlation) @ rng.standard_normal(NX * NY)


def draw_member(rng: np.random.Generator) -> tuple[list[float], list[float]]:
    shared = draw_map(rng)
    layers = [100 * np.exp(0.6 * shared + 0.2 * draw_map(rng)) for _ in range(NZ)]
    return np.concatenate(layers).tolist(), (20 + 3 * draw_map(rng)).tolist()


def write_prior(prior: Path, rng: np.random.Generator) -> None:
    prior.mkdir()
    for member in range(MEMBERS):
        permx, thickness = draw_member(rng)
        (prior / f"permx-{member}.grdecl").write_text("\n".join(["PERMX", *map(str, permx), "/\n"]))
        values = np.reshape(thickness, (NY, NX)).T
        origin = {"xori": EAST + CELL / 2, "yori": NORTH + CELL / 2}
        surface = xtgeo.RegularSurface(NX, NY, CELL, CELL, values=values, **origin)
        surface.to_file(prior / f"thickness-{member}.irap", "irap_ascii")


def write_observations(file: Path, rng: np.random.Generator) -> None:
    with file.open("w") as out:
        for well, rates in simulate(*draw_member(rng), DECLINE, SKIN).items():
            east, north = (CELL * (index + 0.5) for index in WELLS[well])
            place = f"LOCALIZATION {{ EAST = {EAST + east}; NORTH = {NORTH + north}; }};"
            for day, rate in zip(DAYS, rates, strict=True):
                what = f"KEY = WOPR:{well}; DATE = {date(2020, 1, 1) + timedelta(day)};"
                value = f"VALUE = {rng.normal(rate, rate / 10):.1f}; ERROR = {rate / 10:.1f};"
                out.write(f"SUMMARY_OBSERVATION {well}_{day} {{ {what} {value} {place} }};\n")
        for test in ("FIRST", "SECOND"):
            value = f"VALUE = {rng.normal(math.log(DECLINE), 0.1):.3f}; ERROR = 0.1;"
            out.write(f"GENERAL_OBSERVATION {test} {{ DATA = WELL_TEST; {value} }};\n")


def write_study(study: Path) -> None:
    rng = np.random.default_rng(1)
    study.mkdir(parents=True)
    grid = xtgeo.create_box_grid((NX, NY, NZ), (EAST, NORTH, 2000), increment=(CELL, CELL, 10))
    grid.to_file(study / "GRID.EGRID", "egrid")
    write_prior(study / "prior", rng)
    write_observations(study / "observations.txt", rng)
    (study / "reservoir.txt").write_text("DECLINE LOGUNIF 0.02 0.1\n")
    (study / "wells.txt").write_text("SKIN UNIFORM 0.08 0.12\n")
    shutil.copy(Path(__file__).with_name("simulator.py"), study)
    job = f"EXECUTABLE {sys.executable}\nARGLIST <CONFIG_PATH>/simulator.py\n"
    (study / "SIMULATOR").write_text(job)
    (study / "study.ert").write_text(CONFIGURATION)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_study(Path(sys.argv[1]))
