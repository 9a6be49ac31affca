"""A toy simulator for ERT to run: each well drains the cells around it.

Its rate starts in proportion to their permeability, and declines more slowly where the
reservoir is thicker. ERT starts it once for each run, so it imports only what is quick.
"""

import math
import struct
from pathlib import Path

NX, NY, NZ = 12, 8, 2
WELLS = {"P1": (2, 1), "P2": (9, 2), "P3": (3, 6)}
DAYS = [90, 180, 270, 360, 450, 540]


def simulate(
    permx: list[float], thickness: list[float], decline: float, skin: float
) -> dict[str, list[float]]:
    """Cells are in the order of a simulator's files."""
    rates = {}
    for well, (i, j) in WELLS.items():
        around = [i + di + NX * (j + dj) for di in (-1, 0, 1) for dj in (-1, 0, 1)]
        logs = [math.log(permx[cell + NX * NY * k]) for cell in around for k in range(NZ)]
        start = 10 * math.exp(sum(logs) / len(logs)) / (1 + skin)
        life = sum(thickness[cell] for cell in around) / len(around) / decline
        rates[well] = [start * math.exp(-day / life) for day in DAYS]
    return rates


def write_records(file: str, records: list[tuple[str, str, list[object]]]) -> None:
    codes = {"INTE": "i", "REAL": "f", "CHAR": "8s"}
    with open(file, "wb") as out:
        for keyword, kind, values in records:
            items = [v.ljust(8).encode() if isinstance(v, str) else v for v in values]
            heading = struct.pack(">8si4s", keyword.ljust(8).encode(), len(items), kind.encode())
            for block in (heading, struct.pack(">" + codes[kind] * len(items), *items)):
                out.write(struct.pack(">i", len(block)) + block + struct.pack(">i", len(block)))


def write_summary(rates: dict[str, list[float]]) -> None:
    count = 1 + len(rates)
    write_records(
        "CASE.SMSPEC",
        [
            ("DIMENS", "INTE", [count, NX, NY, NZ, 0, 0]),
            ("KEYWORDS", "CHAR", ["TIME", *["WOPR"] * len(rates)]),
            ("WGNAMES", "CHAR", [":+:+:+:+", *rates]),
            ("NUMS", "INTE", [0] * count),
            ("UNITS", "CHAR", ["DAYS", *["SM3/DAY"] * len(rates)]),
            ("STARTDAT", "INTE", [1, 1, 2020]),
        ],
    )
    steps: list[tuple[str, str, list[object]]] = []
    for step, values in enumerate(zip(DAYS, *rates.values(), strict=True)):
        steps += [("SEQHDR", "INTE", [0]), ("MINISTEP", "INTE", [step])]
        steps += [("PARAMS", "REAL", list(values))]
    write_records("CASE.UNSMRY", steps)


def main() -> None:
    permx = [float(word) for word in Path("permx.grdecl").read_text().split()[1:-1]]
    thickness = [float(word) for word in Path("thickness.irap").read_text().split()[19:]]
    lines = map(str.split, Path("parameters.txt").read_text().splitlines())
    scalars = {name: float(value) for name, value in lines}
    decline, skin = scalars["RESERVOIR:DECLINE"], scalars["WELLS:SKIN"]
    write_summary(simulate(permx, thickness, decline, skin))
    Path("well_test.txt").write_text(f"{math.log(decline)}\n")


if __name__ == "__main__":
    main()
