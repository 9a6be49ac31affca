"""Finds the files of a run's summary or RFT, and reads what the client needs of its SMSPEC."""

import glob
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ._errors import IncompleteError

# The ending of a specification, of the unified data, and the letter of the split data.
_KINDS = [(".SMSPEC", ".UNSMRY", "S"), (".FSMSPEC", ".FUNSMRY", "A")]
_CASE_ENDINGS = re.compile(r"\.(DATA|F?SMSPEC|F?UNSMRY|[SA]\d{4})$", re.IGNORECASE)
# Copying a run's files may put their times out of order by this many seconds.
_COPYING_SECONDS = 60
_FORMATTED = re.compile(rb"'([^'\n]{8})'\s+(\d+)\s+'(INTE|REAL|DOUB|LOGI|MESS|CHAR|C\d{3})'")

Record = tuple[str, list[int] | list[bytes]]


def summary_files(path: Path) -> list[Path] | None:
    """A case's files, after those of the cases that it restarts; `None` if `path` is no case."""
    if (files := case_files(path)) is None:
        return None
    _check_current(files[-1], files[0])
    while base := _restarted_from(files[0]):
        before = _files_of(files[0].parent / base)
        # Without the base case, the service says which observations are then out of reach.
        if before is None or any(before[0].samefile(file) for file in files):
            break
        files = before + files
    return files


def rft_files(path: Path) -> list[Path] | None:
    """An RFT file after the grid beside it, which places its cells; `None` for any other path."""
    if path.suffix.upper() not in (".RFT", ".FRFT"):
        return None
    for ending in (".EGRID", ".egrid", ".FEGRID", ".fegrid"):
        if (grid := path.with_suffix(ending)).is_file():
            _check_current(path, grid)
            return [grid, path]
    return [path]


def _check_current(file: Path, before: Path) -> None:
    """A run writes `before` when it starts."""
    if _written(file) < _written(before) - _COPYING_SECONDS:
        raise IncompleteError(
            f"{file} is older than {before}, so an earlier run has left it; if it was only copied, "
            "touch it"
        )


def case_files(path: Path) -> list[Path] | None:
    """The SMSPEC and then the data of a case, given any of its files or its directory."""
    if path.is_dir():
        cases = {_case(each) for each in path.iterdir() if each.suffix.upper().endswith("SMSPEC")}
        if len(cases) > 1:
            raise ValueError(f"{path} has {len(cases)} cases; name one of them")
        if not cases:
            raise FileNotFoundError(f"{path} has no summary")
        path = cases.pop()
    elif path.exists() and not _CASE_ENDINGS.search(path.name):
        return None
    # Flow writes its output in capitals, whatever the deck is called.
    case = _case(path)
    files = _files_of(case) or _files_of(case.with_name(case.name.upper()))
    if files is None:
        if path.exists() and path.suffix != ".DATA" and not path.suffix.endswith("UNSMRY"):
            return None
        raise FileNotFoundError(f"{path}: there is no such file, or it has no SMSPEC beside it")
    return files


def _case(path: Path) -> Path:
    return path.with_name(_CASE_ENDINGS.sub("", path.name))


def _written(file: Path) -> float:
    return file.stat().st_mtime


def _files_of(case: Path) -> list[Path] | None:
    """An earlier run may have left another kind of summary behind, so the newest is taken."""
    found = []
    for endings in _KINDS:
        for specification, unified, letter in (endings, map(str.lower, endings)):
            if (first := Path(f"{case}{specification}")).is_file():
                split = glob.glob(f"{glob.escape(str(case))}.{letter}{'[0-9]' * 4}")
                forms = [[Path(f"{case}{unified}")], _of_one_run(sorted(map(Path, split)))]
                written = [form for form in forms if form and form[0].is_file()]
                found.append([first, *max(written, key=lambda f: _written(f[-1]), default=[])])
    return max(found, key=lambda files: _written(files[0]), default=None)


def _of_one_run(split: list[Path]) -> list[Path]:
    """A step that is older than the one before it was left by an earlier, longer run."""
    for count, (before, after) in enumerate(pairwise(split), 1):
        if _written(after) < _written(before) - _COPYING_SECONDS:
            return split[:count]
    return split


def _restarted_from(specification: Path) -> str:
    for keyword, values in records(specification):
        if keyword == "RESTART":
            name = b"".join(part for part in values if isinstance(part, bytes))
            return name.strip(b" \0").decode(errors="surrogateescape")
        if keyword == "KEYWORDS":
            break
    return ""


def records(specification: Path) -> Iterator[Record]:
    """An SMSPEC's arrays of integers and of text, as far as the file is whole."""
    content = specification.read_bytes()
    return _binary(content) if content.startswith(b"\0\0\0\x10") else _formatted(content)


def _formatted(content: bytes) -> Iterator[Record]:
    parts = _FORMATTED.split(content)
    for at in range(1, len(parts), 4):
        keyword, count, kind, text = parts[at : at + 4]
        name = keyword.decode("latin-1").strip()
        if kind == b"INTE":
            yield name, [int(word) for word in re.findall(rb"-?\d+", text)]
        elif kind.startswith(b"C"):
            yield name, re.findall(rb"'([^']*)'", text)[: int(count)]


def _binary(content: bytes) -> Iterator[Record]:
    def blocks() -> Iterator[bytes]:
        at = 0
        while (end := at + 4 + int.from_bytes(content[at : at + 4], "big")) + 4 <= len(content):
            yield content[at + 4 : end]
            at = end + 4

    rest = blocks()
    for heading in rest:
        name, kind = heading[:8].decode("latin-1").strip(), heading[12:]
        sizes = {b"CHAR": 8, b"DOUB": 8, b"MESS": 0}
        size = int(kind[1:]) if kind[1:].isdigit() else sizes.get(kind, 4)
        length, data = size * int.from_bytes(heading[8:12], "big"), bytearray()
        while len(data) < length and (block := next(rest, None)):
            data += block
        if len(heading) != 16 or len(data) != length:
            return
        if kind == b"INTE":
            yield name, np.frombuffer(data, ">i4").tolist()
        elif kind.startswith(b"C") and size:
            yield name, [bytes(data[at : at + size]) for at in range(0, length, size)]
