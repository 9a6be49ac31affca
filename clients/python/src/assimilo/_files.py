"""Finds the files behind a path: each member's, a summary's, and those that another one names."""

import glob
import os
import re
from pathlib import Path
from typing import Any, TypeGuard

File = str | os.PathLike[str]

_MEMBER = "{member}"
# The ending of a specification, of the unified data, and the letter of the split data.
_SUMMARIES = [(".SMSPEC", ".UNSMRY", "S"), (".FSMSPEC", ".FUNSMRY", "A")]
_CASE_ENDINGS = re.compile(r"\.(DATA|F?SMSPEC|F?UNSMRY|[SA]\d{4})$", re.IGNORECASE)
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


def summary_files(path: Path) -> list[Path] | None:
    """The files of the summary that a path stands for, in the order in which they are sent.

    The path is a case, any of its files, or a directory with one case. `None` if it is no case.
    """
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
    while base := _restarted_from(files[0]):
        before = _files_of(files[0].parent / base)
        # Without the base case, the service says which observations are then out of reach.
        if before is None or any(before[0].samefile(file) for file in files):
            break
        files = before + files
    return files


def _case(path: Path) -> Path:
    return path.with_name(_CASE_ENDINGS.sub("", path.name))


def _files_of(case: Path) -> list[Path] | None:
    for endings in _SUMMARIES:
        for specification, unified, letter in (endings, map(str.lower, endings)):
            if (first := Path(f"{case}{specification}")).is_file():
                split = glob.glob(f"{glob.escape(str(case))}.{letter}{'[0-9]' * 4}")
                forms = [[Path(f"{case}{unified}")], sorted(map(Path, split))]
                written = [form for form in forms if form and form[0].is_file()]
                # An earlier run may have left the other form behind.
                return [first, *max(written, key=lambda f: f[-1].stat().st_mtime, default=[])]
    return None


def _restarted_from(specification: Path) -> str:
    with specification.open("rb") as file:
        head = file.read(4096)
    if text := re.search(rb"'RESTART '\s+\d+\s+'\w+'((?:\s*'[^']*')*)", head):
        parts = re.findall(rb"'([^']*)'", text[1])[: int(text[0].split()[2])]
        return os.fsdecode(b"".join(parts).strip())
    if (at := head.find(b"\0\0\0\x10RESTART ") + 4) < 4:
        return ""
    count, kind = int.from_bytes(head[at + 8 : at + 12], "big"), head[at + 12 : at + 16]
    size = int(kind[1:]) if kind[1:].isdigit() else 8
    return os.fsdecode(head[at + 24 : at + 24 + size * count].strip(b" \0"))


def references(path: Path) -> dict[str, Path]:
    """The files that an ERT observation file names, directly or through `include`."""
    found: dict[str, Path] = {}
    pending = [path]
    while pending:
        content = pending.pop().read_bytes()
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if is_utf16 else "utf-8", errors="replace")
        for value, included in _REFERENCE.findall(re.sub(r"(^|\s)--.*", "", text)):
            name = (value or included).strip('"')
            # The service names any that is absent.
            if name not in found and os.path.isfile(file := path.parent / name):
                found[name] = file
                pending += [file] if included else []
    return found
