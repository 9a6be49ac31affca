"""Finds the wells' cells in a simulator's deck."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

# From 1, as in the deck. With no layer, it is the whole column.
Cell = tuple[int, int, int | None]
Items = list[str | None]

_KEYWORD = re.compile(
    r"^[ \t]*(INCLUDE|PATHS|SCHEDULE|WELSPECS|COMPDAT|SKIP|END|ENDINC|TITLE)[ \t]*(?:--.*)?$",
    re.MULTILINE | re.IGNORECASE,
)
_END_OF_SKIP = re.compile(r"^[ \t]*ENDSKIP\b", re.MULTILINE | re.IGNORECASE)
_END_OF_TITLE = re.compile(r"\S.*")
# What follows a record's slash on its line is a comment too.
_TOKEN = re.compile(r"""--.*|'[^'\n]*'|"[^"\n]*"|/.*|(?:(?!--)[^\s/,'"])+""")
_REPEAT = re.compile(r"(\d{1,3})\*(.*)")


def wells_of_deck(deck: Path) -> dict[str, list[Cell]]:
    """Each well's cells from COMPDAT, or else its head from WELSPECS."""
    found = _Deck(deck.parent)
    found.read(deck, ())
    wells = {well: found.cells.get(well) or head for well, head in found.heads.items()}
    if not any(wells.values()):
        raise ValueError(f"{deck}: no WELSPECS gives a well's i and j")
    return {well: cells for well, cells in wells.items() if cells}


@dataclass
class _Deck:
    root: Path
    heads: dict[str, list[Cell]] = field(default_factory=dict)
    cells: dict[str, list[Cell]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    in_schedule: bool = False
    has_ended: bool = False

    def read(self, file: Path, within: tuple[Path, ...]) -> None:
        if file.resolve() in within:
            raise ValueError(f"{file} includes itself")
        text, at = file.read_text("utf-8-sig", errors="surrogateescape"), 0
        while not self.has_ended and (found := _KEYWORD.search(text, at)):
            keyword, at = found[1].upper(), found.end()
            if keyword == "ENDINC":
                return
            if keyword == "INCLUDE":
                self._include(text, at, (*within, file.resolve()))
            elif keyword in ("SKIP", "TITLE"):
                end = (_END_OF_SKIP if keyword == "SKIP" else _END_OF_TITLE).search(text, at)
                at = end.end() if end else len(text)
            elif keyword in ("SCHEDULE", "END"):
                self.in_schedule, self.has_ended = True, keyword == "END"
            else:
                try:
                    for items in _records(text, at):
                        self._take(keyword, items + [None] * 5)
                except ValueError as error:
                    line = text.count("\n", 0, at) + 1
                    raise ValueError(f"{file}, {keyword} on line {line}: {error}") from None

    def _include(self, text: str, at: int, within: tuple[Path, ...]) -> None:
        tokens = (t for t in _TOKEN.finditer(text, at) if not t[0].startswith("--"))
        if (first := next(tokens, None)) is None:
            raise ValueError(f"{within[-1]}: INCLUDE names no file")
        is_quoted = first[0][0] in "'\""
        name = first[0][1:-1] if is_quoted else text[first.start() :][:4096].split()[0].rstrip("/")
        name = re.sub(r"\$(\w+)", lambda alias: self.aliases.get(alias[1], alias[0]), name.strip())
        file = self.root / name.replace("\\", "/")
        if os.path.isfile(file):
            self.read(file, within)
        # Before the schedule, an absent file is one that each member brings, and has no wells.
        elif self.in_schedule:
            raise FileNotFoundError(f"{within[-1]} includes {file}, which does not exist")

    def _take(self, keyword: str, items: Items) -> None:
        name = (items[0] or "").strip()
        if keyword == "PATHS":
            self.aliases[name] = items[1] or ""
        elif keyword == "WELSPECS":
            i, j = map(_index, items[2:4])
            self.heads[name] = [(i, j, None)] if i and j else self.heads.get(name, [])
        else:
            i, j, top, bottom = map(_index, items[1:5])
            for well, head in self.heads.items():
                if well == name or fnmatchcase(well, name):
                    head_i, head_j, _ = head[0] if head else (0, 0, None)
                    column = (i or head_i, j or head_j)
                    layers = dict.fromkeys([top or None, bottom or top or None])
                    self.cells.setdefault(well, []).extend((*column, k) for k in layers)


def _records(text: str, at: int) -> Iterator[Items]:
    """A keyword's records up to the empty one, with `None` for each item that is defaulted."""
    items: Items = []
    for token in (found[0] for found in _TOKEN.finditer(text, at)):
        if token.startswith("/"):
            if not items:
                return
            yield items
            items = []
        elif repeat := _REPEAT.fullmatch(token):
            items += [repeat[2] or None] * int(repeat[1])
        elif not token.startswith("--"):
            items.append(None if token == "*" else token.strip("'\""))
    raise ValueError("it does not end with a line of /")


def _index(item: str | None) -> int:
    if item is not None and not item.isdecimal():
        raise ValueError(f"{item} is not the index of a cell")
    return int(item or 0)
