"""Writes named values into a template, in place of each `<NAME>`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_NAME = re.compile(r"<(?P<name>\w[\w:.\-]*)>")


def write_template(template: Path, file: Path, values: Mapping[tuple[str, str], Any]) -> None:
    """`values` are by group and name. All else in the template is kept, byte for byte."""
    if file.exists() and file.samefile(template):
        raise ValueError(f"{template} would be overwritten; give the filled file another path")
    text = template.read_bytes().decode(errors="surrogateescape")
    meanings: dict[str, list[tuple[str, str]]] = {}
    for group, name in values:
        for spelling in {name, f"{group}:{name}"}:
            meanings.setdefault(spelling, []).append((group, name))
    # FAULT:F_EAST may go by F_EAST, unless a parameter has just that name.
    exact = set(meanings)
    for group, name in values:
        if (short := name.rpartition(":")[2]) not in exact:
            meanings.setdefault(short, []).append((group, name))

    def fill(found: re.Match[str]) -> str:
        keys = meanings.get(found["name"], [])
        if len(keys) == 1 and np.isfinite(values[keys[0]]):
            value = values[keys[0]]
            # A simulator refuses 3.0 where it wants a whole number.
            return str(value).removesuffix(".0")
        if not keys and "--" in text[text.rfind("\n", 0, found.start()) + 1 : found.start()]:
            # It is in a deck's comment.
            return found[0]
        if not keys:
            cause = f"is no parameter; the names are {', '.join(name for _, name in values):.300}"
        elif len(keys) > 1:
            cause = f"may be {' or '.join(f'<{group}:{name}>' for group, name in keys)}"
        else:
            cause = f"is {values[keys[0]]}"
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(f"{template}, line {line}: {found[0]} {cause}")

    if not _NAME.search(text):
        raise ValueError(f"{template} has no <NAME> to fill in")
    content = _NAME.sub(fill, text).encode(errors="surrogateescape")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
