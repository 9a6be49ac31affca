"""Downloads into files: all of them, or none."""

import contextlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import requests

from ._transport import Transport


def save_all(
    transport: Transport,
    accept: str,
    targets: Mapping[str, Path],
    query: Mapping[str, str] | None = None,
) -> None:
    """Writes what each URL gives to its path. No file gets its name until all are whole."""
    drafts = {target: Path(f"{target}.part") for target in targets.values()}
    made: list[Path] = []
    try:
        for at, target in targets.items():
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a directory")
            made += [above for above in reversed(target.parents) if not above.exists()]
            target.parent.mkdir(parents=True, exist_ok=True)
            transport.fetch(at, accept, partial(_write, drafts[target]), query)
        for target, draft in drafts.items():
            draft.replace(target)
    except BaseException:
        for remove in [d.unlink for d in drafts.values()] + [d.rmdir for d in reversed(made)]:
            with contextlib.suppress(OSError):
                remove()
        raise


def _write(draft: Path, reply: requests.Response) -> None:
    with draft.open("wb") as out:
        out.writelines(reply.iter_content(1 << 20))
