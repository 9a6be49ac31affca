"""Runs OPM Flow on the waterflood deck and reads its summary."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import resfo
from numpy.typing import NDArray

DECK = Path(__file__).with_name("WATERFLOOD.DATA")
LENGTH = 500.0
# As shares of the side.
WELLS = {"I1": (0.5, 0.5), "P1": (0.1, 0.1), "P2": (0.9, 0.1), "P3": (0.1, 0.9), "P4": (0.9, 0.9)}


def well_cell(well: str, side: int) -> tuple[int, int]:
    """Counted from 0."""
    x, y = WELLS[well]
    return int(x * side), int(y * side)


def run_flow(directory: Path, side: int, permx: NDArray[np.float64]) -> pd.DataFrame:
    """Raises CalledProcessError if Flow fails; its log is in the directory."""
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(parents=True)
    shutil.copy(DECK, directory)
    constants = {"DX": LENGTH / side, "DY": LENGTH / side, "DZ": 10, "TOPS": 2000}
    grid = [f"{keyword}\n{side * side}*{value} /" for keyword, value in constants.items()]
    grid += ["PERMX", *map(str, permx), "/\n"]
    heads, completions = "", ""
    for well in WELLS:
        i, j = (index + 1 for index in well_cell(well, side))
        heads += f"{well} G1 {i} {j} 1* {'WATER' if well == 'I1' else 'OIL'} /\n"
        completions += f"{well} {i} {j} 1 1 OPEN 2* 0.2 /\n"
    (directory / "DIMENS.INC").write_text(f"DIMENS\n{side} {side} 1 /\n")
    (directory / "GRID.INC").write_text("\n".join(grid))
    (directory / "WELLS.INC").write_text(f"WELSPECS\n{heads}/\nCOMPDAT\n{completions}/\n")
    with (directory / "flow.log").open("w") as log:
        command = ["flow", DECK.name, "--threads-per-process=1"]
        subprocess.run(command, cwd=directory, stdout=log, stderr=log, check=True)
    return read_summary(directory)


def read_summary(directory: Path) -> pd.DataFrame:
    """A row per time step, with the column `days` and one such as WOPR:P1 for each well vector."""
    case = directory / DECK.name
    spec = {key.strip(): array for key, array in resfo.read(case.with_suffix(".SMSPEC"))}
    vectors, wells = (np.char.strip(np.array(spec[k], dtype=str)) for k in ("KEYWORDS", "WGNAMES"))
    names = ["days" if v == "TIME" else f"{v}:{w}" for v, w in zip(vectors, wells, strict=True)]
    steps = [array for key, array in resfo.read(case.with_suffix(".UNSMRY")) if key == "PARAMS  "]
    summary = pd.DataFrame(np.array(steps, dtype=float), columns=names)
    return summary.filter(regex="^days$|^W")
