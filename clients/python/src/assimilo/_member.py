"""What the forward model is given."""

import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ._bodies import Data
from ._connection import is_loopback
from ._errors import UnreachableError
from ._files import File
from ._session import Session
from ._template import write_template


@dataclass(frozen=True)
class Home:
    """Where a member is stored, and the host of the script that made it."""

    session: Session
    ensemble: str
    names: Mapping[str, list[str] | None]
    host: str = field(default_factory=socket.gethostname)


@dataclass(frozen=True)
class Member:
    """One run to make. It can be pickled.

    `id` never changes, `step` is the number of updates so far, and `last` is whether no update
    follows, so that this is the run whose forecast counts.
    """

    id: int
    step: int
    parameters: dict[str, NDArray[Any]] = field(repr=False)
    _home: Home | None = field(default=None, repr=False, compare=False)
    last: bool = field(default=False, repr=False, compare=False)

    def named(self, group: str) -> dict[str, float]:
        """The values of a group whose parameters have names."""
        values, names = self.parameters[group], self._home and self._home.names[group]
        if not names:
            raise ValueError(f"the parameters of group {group} have no names")
        return dict(zip(names, values.tolist(), strict=True))

    def save(self, group: str, file: File) -> None:
        """Writes a group to a file for the simulator, as `Session.save_parameters` does."""
        if (home := self._home) is None:
            raise ValueError("only a member that history_match made can be saved")
        if is_loopback(home.session._transport.url) and socket.gethostname() != home.host:
            raise UnreachableError(
                f"{file} cannot be written on {socket.gethostname()}, since the service listens "
                f"on {home.host} alone; call save in the function given as prepare="
            )
        home.session.save_parameters(home.ensemble, group, file, member=self.id)

    def fill(self, template: File, file: File) -> None:
        """Writes a copy of `template` in which each `<NAME>` is that parameter's value."""
        groups = self._home.names.items() if self._home else ()
        values = {
            (group, name): value
            for group, names in groups
            for name, value in zip(names or (), self.parameters[group], strict=False)
        }
        write_template(Path(template), Path(file), values)


Outputs = Data | Mapping[str, Data]
ForwardModel = Callable[[Member], Outputs]
