"""Writes the waterflood's deck, and runs OPM Flow on it."""

import shutil
import subprocess
from pathlib import Path

DECK = Path(__file__).with_name("WATERFLOOD.DATA")
LENGTH = 500.0
POROSITY = "EQUALS\n  PORO <PORO> /\n/\n"
# As shares of the side.
WELLS = {"I1": (0.5, 0.5), "P1": (0.1, 0.1), "P2": (0.9, 0.1), "P3": (0.1, 0.9), "P4": (0.9, 0.9)}


def well_cell(well: str, side: int) -> tuple[int, int]:
    """Counted from 0."""
    x, y = WELLS[well]
    return int(x * side), int(y * side)


def write_model(model: Path, side: int, layers: int = 1) -> None:
    """All of the deck but PERMX.INC."""
    model.mkdir(parents=True, exist_ok=True)
    shutil.copy(DECK, model)
    constants = {"DX": LENGTH / side, "DY": LENGTH / side, "DZ": 10 / layers}
    grid = [f"{key}\n{side * side * layers}*{value} /\n" for key, value in constants.items()]
    grid.append(f"TOPS\n{side * side}*2000 /\n")
    heads, completions = "", ""
    for well in WELLS:
        i, j = (index + 1 for index in well_cell(well, side))
        heads += f"{well} G1 {i} {j} 1* {'WATER' if well == 'I1' else 'OIL'} /\n"
        completions += f"{well} {i} {j} 1 {layers} OPEN 2* 0.2 /\n"
    (model / "DIMENS.INC").write_text(f"DIMENS\n{side} {side} {layers} /\n")
    (model / "GRID.INC").write_text("".join(grid))
    (model / "PORO.INC").write_text(POROSITY.replace("<PORO>", "0.2"))
    (model / "WELLS.INC").write_text(f"WELSPECS\n{heads}/\nCOMPDAT\n{completions}/\n")


def run_flow(model: Path, run: Path) -> Path:
    """Simulates the PERMX.INC that is in `run`, and returns the case.

    Raises CalledProcessError if Flow fails; its log is in the directory.
    """
    shutil.copytree(model, run, dirs_exist_ok=True)
    with (run / "flow.log").open("w") as log:
        command = ["flow", DECK.name, "--threads-per-process=1"]
        subprocess.run(command, cwd=run, stdout=log, stderr=log, check=True)
    return run / DECK.stem
