"""Runs the forward model on an ensemble, and sends what it gives."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ._bodies import Data, Table
from ._errors import ServiceError, SimulationError, is_crash
from ._files import File, is_file
from ._prior import Options
from ._session import Session
from ._transport import log


@dataclass(frozen=True)
class _Home:
    """Where a member is stored."""

    session: Session
    ensemble: str
    names: Mapping[str, list[str] | None]


@dataclass(frozen=True)
class Member:
    """One run to make. `step` is the number of updates so far, and `id` never changes."""

    id: int
    step: int
    parameters: dict[str, NDArray[Any]] = field(repr=False)
    _home: _Home | None = field(default=None, repr=False, compare=False)

    def named(self, group: str) -> dict[str, float]:
        """The values of a group whose parameters have names."""
        values, names = self.parameters[group], self._home and self._home.names[group]
        if not names:
            raise ValueError(f"the parameters of group {group} have no names")
        return dict(zip(names, values.tolist(), strict=True))

    def save(self, group: str, file: File) -> None:
        """Writes a group to a file for the simulator, as `Session.save_parameters` does."""
        if self._home is None:
            raise ValueError("only a member that history_match made can be saved")
        self._home.session.save_parameters(self._home.ensemble, group, file, member=self.id)


ForwardModel = Callable[[Member], Data | Mapping[str, Data]]


@dataclass(frozen=True)
class Runs:
    forward_model: ForwardModel
    session: Session
    sets: list[str]
    forecasts: list[str]
    options: Options
    workers: int
    progress: bool | None

    def make(self, name: str, step: int) -> None:
        """Simulates the members that lack responses or forecasts.

        A crash is not stored: Ctrl-C also kills the simulators, and those members deserve
        another run.
        """
        ensemble = self.session.ensemble(name)
        lacking = {member for each in self.sets for member in ensemble.lacking(each)}
        lacking |= {m for each in self.forecasts for m in ensemble._lacking("forecasts", each)}
        if not lacking:
            return
        arrays = {g: self.session.parameters(name, g) for g in ensemble.json["parameters"]}
        home = _Home(self.session, name, {group: self.session.names(group) for group in arrays})
        stopping = threading.Event()

        def run_one(column: int, member: int) -> Exception | None:
            if stopping.is_set():
                return None
            parameters = {group: array[:, column].copy() for group, array in arrays.items()}
            try:
                crash = self._simulate(name, Member(member, step, parameters, home))
            except BaseException:
                stopping.set()
                raise
            if crash is not None:
                log.warning("member %d of %s crashed: %s", member, name, _cause(crash))
            return crash

        total, crashes = len(ensemble.members), []
        hidden = None if self.progress is None else not self.progress
        bar = tqdm(desc=name, total=total, initial=total - len(lacking), unit="run", disable=hidden)
        with bar, ThreadPoolExecutor(self.workers) as pool:
            try:
                members = enumerate(ensemble.members)
                runs = [pool.submit(run_one, *member) for member in members if member[1] in lacking]
                for run in as_completed(runs):
                    if (crash := run.result()) is not None:
                        crashes.append(crash)
                        bar.set_postfix(crashed=len(crashes))
                    bar.update()
            finally:
                # Runs that have started still end and are sent; no more start.
                stopping.set()
        if len(crashes) == total:
            first = crashes[0]
            raise SimulationError(f"every member of {name} crashed: {_cause(first)}") from first

    def _simulate(self, ensemble: str, member: Member) -> Exception | None:
        """Runs a member and sends what it gives, or returns why it crashed."""
        try:
            result = self.forward_model(member)
        except Exception as crash:
            return crash
        outputs = self._by_name(result)
        for done, each in enumerate(self.sets):
            if failure := self._send(self.session.set_responses, ensemble, member, each, outputs):
                self._take_back(ensemble, member, self.sets[:done])
                return failure
        for each in self.forecasts:
            if failure := self._send(self.session.set_forecasts, ensemble, member, each, outputs):
                log.warning("member %d of %s has no forecast: %s", member.id, ensemble, failure)
        return None

    def _by_name(self, result: Data | Mapping[str, Data] | None) -> Mapping[str, Data]:
        wanted = self.sets + self.forecasts
        if result is None:
            raise TypeError("the forward model must return the member's responses")
        if isinstance(result, Mapping):
            outputs = result
        else:
            # What has keys can answer them all.
            has_keys = is_file(result) or isinstance(result, Table)
            outputs = dict.fromkeys(wanted if has_keys else wanted[:1], result)
        if missing := [each for each in wanted if each not in outputs]:
            raise TypeError(f"the forward model must return a dict with responses to {missing}")
        return outputs

    def _send(
        self,
        upload: Callable[..., None],
        ensemble: str,
        member: Member,
        name: str,
        outputs: Mapping[str, Data],
    ) -> Exception | None:
        """Returns the error if it only means that this run left no whole file."""
        try:
            upload(ensemble, name, outputs[name], member=member.id, **self.options.get(name, {}))
        except (OSError, ServiceError) as error:
            if not is_crash(error):
                raise
            return error
        return None

    def _take_back(self, ensemble: str, member: Member, sets: list[str]) -> None:
        """With its other responses in place, a crash would cost every member the failed set."""
        for each in sets:
            nothing = np.full_like(self.session.responses(ensemble, each, member=member.id), np.nan)
            self.session.set_responses(ensemble, each, nothing, member=member.id)


def _cause(crash: Exception) -> str:
    return f"{type(crash).__name__}: {crash}"
