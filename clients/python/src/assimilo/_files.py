"""Finds the files behind a path: each member's, and those that another one names."""

import os
import re
from pathlib import Path
from typing import Any, TypeGuard

from ._errors import IncompleteError

File = str | os.PathLike[str]

_MEMBER = "{member}"
_REFERENCE = re.compile(
    r"""\b(?:OBS_FILE|INDEX_FILE|CSV|VALUES)\s*=\s*("[^"]+"|[^;\s]+)"""
    r"""|^\s*include\s+("[^"]+"|[^;\s]+)""",
    re.MULTILINE,
)


def is_file(data: Any) -> TypeGuard[File]:
    return isinstance(data, str | os.PathLike)


def is_pattern(data: Any) -> TypeGuard[File]:
    return is_file(data) and _MEMBER in os.fspath(data)


def fill(pattern: File, member: int | str) -> Path:
    return Path(os.fspath(pattern).replace(_MEMBER, str(member)))


def expand(pattern: File) -> dict[int, Path]:
    """Each member's path, by id. The file may be missing where the id names a directory."""
    parts = Path(pattern).parts
    at = next(at for at, part in enumerate(parts) if _MEMBER in part)
    first, *rest = map(re.escape, parts[at].split(_MEMBER))
    name = re.compile(first + "(?P<id>[0-9]+)" + "(?P=id)".join(rest))
    paths: dict[int, Path] = {}
    for entry in os.listdir(Path(*parts[:at])):
        if found := name.fullmatch(entry):
            if (member := int(found["id"])) in paths:
                raise ValueError(f"{pattern}: two paths are for member {member}")
            paths[member] = fill(pattern, found["id"])
    if not paths:
        raise FileNotFoundError(f"{pattern}: no path fits")
    return dict(sorted(paths.items()))


def decode(content: bytes) -> str:
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    if is_utf16:
        return content.decode("utf-16", errors="replace")
    return content.decode("utf-8-sig", errors="surrogateescape")


def active_values(path: Path) -> list[str] | None:
    """A list of numbers, with NaN wherever the `_active` file of ERT's jobs beside it has 0."""
    if not (marks := Path(f"{path}_active")).is_file():
        return None
    values, flags = (re.sub("#.*", "", decode(f.read_bytes())).split() for f in (path, marks))
    if len(values) != len(flags):
        raise IncompleteError(f"{path} has {len(values)} numbers, but {marks} has {len(flags)}")
    try:
        return [value if float(flag) else "NaN" for value, flag in zip(values, flags, strict=True)]
    except ValueError as error:
        raise ValueError(f"{marks} must hold only 0 and 1: {error}") from None


def references(path: Path) -> dict[str, Path]:
    """The files that an ERT observation file names, directly or through `include`."""
    found: dict[str, Path] = {}
    pending = [path]
    while pending:
        text = decode(pending.pop().read_bytes())
        for value, included in _REFERENCE.findall(re.sub(r"(^|\s)--.*", "", text)):
            name = (value or included).strip('"')
            # The service names any that is absent.
            if name not in found and os.path.isfile(file := path.parent / name):
                found[name] = file
                pending += [file] if included else []
    return found
