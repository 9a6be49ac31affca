"""Sends the prior of a history match, or makes sure that it is the one that was sent before."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ._bodies import Data, Table
from ._files import expand, fill, is_file, is_pattern
from ._session import Session
from ._transport import log

Options = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Prior:
    session: Session
    groups: Mapping[str, Data]
    options: Options

    def store(self, ensemble: str) -> None:
        if ensemble not in self.session.ensembles():
            self._send(ensemble, list(self.groups))
            return
        held = self.session.ensemble(ensemble).json
        is_unused = not any(held.get(kind) for kind in ("responses", "perturbations", "forecasts"))
        is_ours = held["parameters"].keys() <= self.groups.keys()
        if is_unused and is_ours and any(map(is_pattern, self.groups.values())):
            # The call before may have stopped among the files.
            self.session.delete_ensemble(ensemble)
            self._send(ensemble, list(self.groups))
            return
        # Responses from an earlier call must never be paired with newly drawn members.
        self._compare(ensemble, [group for group in self.groups if group in held["parameters"]])
        self._send(ensemble, [g for g in self.groups if g not in held["parameters"]])

    def _send(self, ensemble: str, groups: list[str]) -> None:
        """Patterns go first, since they say who the members are."""
        for member, files in self._files.items():
            for group in files.keys() & groups:
                options = self.options.get(group, {})
                self.session.set_parameters(ensemble, group, files[group], member=member, **options)
        for group in groups:
            if not is_pattern(data := self.groups[group]):
                self.session.set_parameters(ensemble, group, data, **self.options.get(group, {}))

    @cached_property
    def _files(self) -> dict[int, dict[str, Path]]:
        """By member and group, for the members that have something in every pattern."""
        patterns = {group: data for group, data in self.groups.items() if is_pattern(data)}
        found = {group: expand(pattern) for group, pattern in patterns.items()}
        whole, cause = {}, ""
        for member in sorted({member for paths in found.values() for member in paths}):
            files = {g: found[g].get(member, fill(p, member)) for g, p in patterns.items()}
            if lacking := [f for f in files.values() if not (f.is_file() and f.stat().st_size)]:
                cause = f"{lacking[0]} is absent or empty"
                log.warning("member %d is left out: %s", member, cause)
            else:
                whole[member] = files
        if patterns and not whole:
            raise FileNotFoundError(f"no member has all its parameters: {cause}")
        return whole

    def _compare(self, ensemble: str, groups: list[str]) -> None:
        """Only the service can read a file or a table, so those go to an ensemble of their own."""
        session, copy = self.session, f"{ensemble}.compared"
        read = [
            group
            for group, data in self.groups.items()
            if group in groups
            and (is_file(data) or isinstance(data, Table) or group in self.options)
        ]
        self._forget(copy)
        try:
            self._send(copy, read)
            for group in groups:
                if group in read:
                    given = session.parameters(copy, group)
                else:
                    given = np.ma.filled(np.ma.asarray(self.groups[group]) * 1.0, np.nan)
                if not np.array_equal(session.parameters(ensemble, group), given, equal_nan=True):
                    raise ValueError(
                        f"{ensemble} already has other members for {group}; to go on with those, "
                        "leave the prior out, and to start anew, give another name"
                    )
        finally:
            self._forget(copy)

    def _forget(self, ensemble: str) -> None:
        if ensemble in self.session.ensembles():
            self.session.delete_ensemble(ensemble)
