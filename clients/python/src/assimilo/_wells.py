"""Turns wells' cells, from a dict, a table, a deck or a summary, into places on the map."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._bodies import CSV, NPY, Body, Table, decode_array, encode, whole
from ._deck import Cell, wells_of_deck
from ._files import File, decode, is_file
from ._records import Json
from ._summary import case_files, records
from ._transport import Transport, path

Wells = Table | File | Mapping[str, Sequence[int]]

_NAME_COLUMNS = ("well", "well_name", "wellname", "name")
_MAP_COLUMNS = ("x", "east", "easting", "x_utme")


@dataclass(frozen=True)
class Cells:
    """The cells of one of a session's groups; with no `group`, of the one grid that they share."""

    transport: Transport
    groups_at: str
    group: str | None

    def places(self, wells: Mapping[str, list[Cell]], source: str) -> dict[str, NDArray[Any]]:
        """Each well's x and y: the mean of its cells' centres."""
        centres, places = self._centres(), {}
        ny, nx = centres.shape[1:3]
        for well, cells in wells.items():
            points = []
            for i, j, k in dict.fromkeys(cells):
                if not (1 <= i <= nx and 1 <= j <= ny):
                    raise ValueError(
                        f"{source}: well {well} is at ({i}, {j}), outside the grid of {nx} x {ny} "
                        "columns, which count from 1"
                    )
                column = centres[:, j - 1, i - 1]
                has_layer = k is not None and k <= len(column) and not np.isnan(column[k - 1, 0])
                points += [column[k - 1]] if k and has_layer else list(column)
            if not (placed := [point for point in points if not np.isnan(point[0])]):
                raise ValueError(f"{source}: well {well} has no cell with a place on the map")
            places[well] = np.mean(placed, axis=0)
        return places

    def _choose(self) -> Json:
        groups = self.transport.items(self.groups_at)
        gridded = [group for group in groups if len((group.get("grid") or {}).get("shape", [])) > 1]
        if self.group is not None:
            gridded = [group for group in gridded if group["name"] == self.group]
        # A surface's lattice is rarely the simulator's.
        gridded = [group for group in gridded if len(group["grid"]["shape"]) > 2] or gridded
        if not gridded:
            which = "no group has a" if self.group is None else f"group {self.group} has no"
            raise ValueError(f"{which} grid to place wells on; give their x and y")
        if any(group["grid"] != gridded[0]["grid"] for group in gridded):
            names = " or ".join(group["name"] for group in gridded)
            raise ValueError(f"the grids differ; say which has the wells with grid= {names}")
        return gridded[0]

    def _centres(self) -> NDArray[Any]:
        """x and y by layer, j and i, with NaN for a cell that has no place."""
        group = self._choose()
        grid, at = group["grid"], self.groups_at + path(group["name"])
        nx, ny = grid["shape"][:2]
        if "coordinates" in group["parts"]:
            points = self.transport.fetch(f"{at}/coordinates", NPY, decode_array)[:, :2]
            if len(points) < group["size"]:
                active = self.transport.fetch(f"{at}/active", NPY, decode_array).ravel() > 0
                points, known = np.full((group["size"], 2), np.nan), points
                points[active] = known
            return points.reshape(-1, ny, nx, 2)
        dx, dy = (grid.get("spacing") or (1, 1))[:2]
        turn = np.exp(1j * np.radians(grid.get("rotation") or 0))
        offsets = turn * (dx * np.arange(nx) + 1j * dy * np.arange(ny)[:, None])
        origin = np.array((grid.get("origin") or (0, 0))[:2])
        centres: NDArray[Any] = origin + np.stack([offsets.real, offsets.imag], axis=-1)[None]
        return centres


def well_table(wells: Wells, cells: Cells) -> tuple[str, Body]:
    """The table of `well`, `x` and `y` that the service reads, after its file name's ending."""
    source = str(wells) if is_file(wells) else "wells"
    if isinstance(wells, Mapping):
        found = {str(well): [_cell(well, at, source)] for well, at in wells.items()}
    elif is_file(wells) and (of_case := _of_case(Path(wells))):
        found = of_case
    elif not (found := _of_table(body := encode(wells), source)):
        return Path(wells).suffix if is_file(wells) else ".csv", body
    rows = [(well, *place.tolist()) for well, place in cells.places(found, source).items()]
    text = io.StringIO()
    csv.writer(text).writerows([("well", "x", "y"), *rows])
    return ".csv", whole(CSV, text.getvalue().encode(errors="surrogateescape"))


def _cell(well: str, indices: Any, source: str) -> Cell:
    if np.shape(indices) != (2,) or not all(isinstance(index, Integral) for index in indices):
        raise ValueError(f"{source}: well {well} needs two whole numbers, i and j, not {indices}")
    return int(indices[0]), int(indices[1]), None


def _of_table(body: Body, source: str) -> dict[str, list[Cell]]:
    """Nothing, unless it is text with the columns `i` and `j` and no place on the map."""
    text = decode(b"".join(body))
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line[:2] != "# "]
    header = re.findall(r"\w+", lines[0].lower()) if lines else []
    if not {"i", "j"} <= set(header) or set(header) & set(_MAP_COLUMNS):
        return {}
    delimiter = next((mark for mark in "\t;,|" if mark in lines[0]), " ")
    header, *rows = csv.reader(map(str.strip, lines), delimiter=delimiter, skipinitialspace=True)
    header = [name.strip().lower().replace(" ", "_") for name in header]
    named = next((name for name in (*_NAME_COLUMNS, "key") if name in header), None)
    if named is None or not rows:
        raise ValueError(f"{source}: a table of wells needs the columns well, i and j, and rows")
    wells: dict[str, list[Cell]] = {}
    for row in (dict(zip(header, map(str.strip, row), strict=False)) for row in rows):
        words = [row.get(axis, "").removesuffix(".0") for axis in "ij"]
        indices = [int(word) if word.isdecimal() else word for word in words]
        well = row.get(named, "")
        wells.setdefault(well, []).append(_cell(well, indices, source))
    return wells


def _of_case(file: Path) -> dict[str, list[Cell]]:
    """Nothing, unless the path is a deck or a summary."""
    if file.suffix.upper() in (".DATA", ".SCH", ".INC"):
        return wells_of_deck(file)
    if not file.exists() and (deck := Path(f"{file}.DATA")).is_file():
        return wells_of_deck(deck)
    if (files := case_files(file)) is None:
        return {}
    if wells := _of_summary(files[0]):
        return wells
    if (deck := files[0].with_suffix(".DATA")).is_file():
        return wells_of_deck(deck)
    raise ValueError(
        f"{files[0]} does not say where the wells are: it has no vector of a connection, such as "
        "COPR; give the deck"
    )


def _of_summary(specification: Path) -> dict[str, list[Cell]]:
    """A connection's vector has the number of its cell."""
    arrays: dict[str, Any] = dict(records(specification))
    names = arrays.get("WGNAMES", arrays.get("NAMES"))
    if (
        names is None
        or not {"KEYWORDS", "NUMS"} <= arrays.keys()
        or len(arrays.get("DIMENS", [])) < 3
    ):
        raise ValueError(f"{specification} is cut short, or is no SMSPEC file")
    nx, ny = (max(1, size) for size in arrays["DIMENS"][1:3])
    wells: dict[str, list[Cell]] = {}
    for keyword, name, number in zip(arrays["KEYWORDS"], names, arrays["NUMS"], strict=False):
        well = name.strip().decode(errors="surrogateescape")
        # A name that ends in L is of a completion, whose number is no cell's.
        is_connection = keyword.startswith(b"C") and keyword.strip()[4:] != b"L"
        if is_connection and number > 0 and well.strip(":+"):
            k, in_layer = divmod(number - 1, nx * ny)
            wells.setdefault(well, []).append((in_layer % nx + 1, in_layer // nx + 1, k + 1))
    return wells
