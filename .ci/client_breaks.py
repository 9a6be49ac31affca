"""Lists the calls to a released Python client that today's would refuse or read differently.

python client_breaks.py RELEASED_PACKAGE TODAYS_PACKAGE
"""

import dataclasses
import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from inspect import Parameter
from pathlib import Path
from types import ModuleType
from typing import Any

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)

# Release 0.2.0 made iteration the default of a history match, in place of these MDA weights.
DEFAULTS_CHANGED = {"history_match: weights"}


def load(name: str, package: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, package / "__init__.py")
    assert spec and spec.loader, f"{package} is no package"
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def call(name: str, old: Callable[..., Any], new: Callable[..., Any]) -> Iterator[str]:
    was, now = (inspect.signature(each).parameters for each in (old, new))
    places = [each.name for each in now.values() if each.kind in POSITIONAL]
    for place, before in enumerate(was.values()):
        after, label = now.get(before.name), f"{name}: {before.name}"
        if before.kind in VARIADIC:
            if all(each.kind != before.kind for each in now.values()):
                yield f"{label} is gone"
        elif after is None or (before.kind in NAMED and after.kind not in NAMED):
            yield f"{label} is gone"
        elif before.kind in POSITIONAL and places[place : place + 1] != [before.name]:
            yield f"{label} has moved"
        elif before.default is not Parameter.empty:
            if after.default is Parameter.empty:
                yield f"{label} is now required"
            elif repr(after.default) != repr(before.default) and label not in DEFAULTS_CHANGED:
                yield f"{label} has another default"
    for each in now.values():
        if each.name not in was and each.default is Parameter.empty and each.kind not in VARIADIC:
            yield f"{name}: {each.name} is new and required"


def members(kind: type) -> dict[str, Any]:
    """A class's public names. A field or a property is `None`, since either reads the same."""
    found = {name: getattr(kind, name) for name in dir(kind)}
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    read = (property, functools.cached_property)
    return {
        name: None if isinstance(value, read) else value
        for name, value in found.items()
        if not name.startswith("_") or name in ("__init__", "__enter__", "__exit__", "__iter__")
    }


def breaks(old: ModuleType, new: ModuleType) -> Iterator[str]:
    for name in old.__all__:
        before, after = getattr(old, name), getattr(new, name, None)
        if name not in new.__all__:
            yield f"{name} is gone"
        elif inspect.isclass(before) and inspect.isclass(after):
            bases = {base.__name__ for base in after.__mro__}
            yield from (
                f"{name} is no {b.__name__}" for b in before.__mro__ if b.__name__ not in bases
            )
            now = members(after)
            for member, value in members(before).items():
                if member not in now or callable(value) != callable(now[member]):
                    yield f"{name}.{member} is gone"
                elif inspect.isfunction(value):
                    yield from call(f"{name}.{member}", value, now[member])
        elif callable(before) and callable(after):
            yield from call(name, before, after)


def main() -> int:
    old, new = (
        load(name, Path(path)) for name, path in zip(("old", "new"), sys.argv[1:], strict=True)
    )
    found = list(breaks(old, new))
    print("\n".join(found) or "nothing breaks")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
