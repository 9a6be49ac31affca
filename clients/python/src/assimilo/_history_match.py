"""The loop of a history match: simulate every member, update, and repeat."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm.auto import tqdm

from ._bodies import Data
from ._errors import SimulationError
from ._records import Analysis
from ._session import Method, Session
from ._transport import log


@dataclass(frozen=True)
class Member:
    """One run to make. `step` is the number of updates so far, and `id` never changes."""

    id: int
    step: int
    parameters: dict[str, NDArray[Any]] = field(repr=False)


ForwardModel = Callable[[Member], Data | Mapping[str, Data]]


@dataclass(frozen=True)
class HistoryMatch:
    """A finished history match. `ensembles` are their names, from the prior to the posterior."""

    session: Session
    ensembles: list[str]
    analyses: list[Analysis]

    def members(self, step: int = -1) -> list[int]:
        """The ids of the columns after that many updates."""
        return self.session.ensemble(self.ensembles[step]).members

    def parameters(self, group: str, step: int = -1) -> NDArray[Any]:
        """A group's members after that many updates; by default, the posterior."""
        return self.session.parameters(self.ensembles[step], group)

    def responses(self, observations: str, step: int = -1) -> NDArray[Any]:
        """What those members predict, with NaN for a member that crashed."""
        return self.session.responses(self.ensembles[step], observations)


def history_match(
    forward_model: ForwardModel,
    session: Session,
    prior: Mapping[str, ArrayLike] | None = None,
    *,
    observations: str | Sequence[str] | None = None,
    method: Method = "enif",
    weights: Sequence[float] = (4, 2, 1),
    seed: int = 0,
    name: str = "iter",
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> HistoryMatch:
    """Runs multiple data assimilation, and simulates the posterior too.

    All state is in the service, so the same call goes on from where an interrupted one stopped.

    Args:
        forward_model: Simulates a `Member`, and returns its responses as an array, a table or a
            file's path; for several observation sets, a dict of those. If it raises an exception,
            the member has crashed and is left out from then on.
        session: The study, with its observations.
        prior: Each group's members. Leave it out if they are in the ensemble `{name}-0` already.
        observations: The sets to match; by default, all of the session's.
        method: A method's name, or a dict of its name and options.
        weights: The MDA schedule, with one weight per update.
        seed: Decides the random draws.
        name: The ensembles are called `{name}-0`, `{name}-1` and so on.
        workers: Threads that call `forward_model` at once; by default, one per core.
        progress: Whether to show bars; by default, on a terminal.
        settings: More fields for each analysis, such as `groups` or `min_members`.
    """
    if observations is None:
        observations = session.observation_sets()
    sets = [observations] if isinstance(observations, str) else list(observations)
    if not sets:
        raise ValueError(f"session {session.name} has no observations to match")
    ensembles = [f"{name}-{step}" for step in range(len(weights) + 1)]
    _send_prior(session, ensembles[0], prior or {})
    forecast = _Forecast(forward_model, session, sets, workers or os.cpu_count() or 1, progress)
    accepted = {a.posterior for a in session.analyses() if a.status not in ("failed", "cancelled")}
    analyses = []
    for step in range(len(weights)):
        before, after = ensembles[step : step + 2]
        if after not in accepted:
            forecast.run(before, step)
        # For a step that was done, this returns the first result, or refuses changed settings.
        mda = {"weights": weights, "step": step + 1}
        analysis = session.submit(before, sets, after, method, mda=mda, seed=seed, **settings)
        analyses.append(session.wait(analysis, progress=progress))
        for warning in analyses[-1].record.get("warnings", []):
            log.warning("%s: %s", after, warning)
    forecast.run(ensembles[-1], len(weights))
    return HistoryMatch(session, ensembles, analyses)


def _send_prior(session: Session, ensemble: str, prior: Mapping[str, ArrayLike]) -> None:
    stored = (
        session.ensemble(ensemble).json["parameters"] if ensemble in session.ensembles() else {}
    )
    for group, members in prior.items():
        if group not in stored:
            session.set_parameters(ensemble, group, members)
            continue
        # Responses from an earlier call must never be paired with newly drawn members.
        given = np.ma.filled(np.ma.asarray(members) * 1.0, np.nan)
        if not np.array_equal(session.parameters(ensemble, group), given, equal_nan=True):
            raise ValueError(
                f"{ensemble} already has other members for {group}; to go on with those, leave "
                "the prior out, and to start anew, give another name"
            )


@dataclass(frozen=True)
class _Forecast:
    forward_model: ForwardModel
    session: Session
    sets: list[str]
    workers: int
    progress: bool | None

    def run(self, name: str, step: int) -> None:
        """Simulates the members that lack responses.

        A crash is not stored: Ctrl-C also kills the simulators, and those members deserve
        another run.
        """
        ensemble = self.session.ensemble(name)
        lacking = {member for each in self.sets for member in ensemble.lacking(each)}
        if not lacking:
            return
        arrays = {g: self.session.parameters(name, g) for g in ensemble.json["parameters"]}
        stopping = threading.Event()

        def run_one(column: int, member: int) -> Exception | None:
            if stopping.is_set():
                return None
            parameters = {group: array[:, column].copy() for group, array in arrays.items()}
            try:
                return self._simulate(name, Member(member, step, parameters))
            except BaseException:
                stopping.set()
                raise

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
            raise SimulationError(f"every member of {name} crashed: {crashes[0]!r}") from crashes[0]

    def _simulate(self, ensemble: str, member: Member) -> Exception | None:
        """Runs a member and sends its responses, or returns why it crashed."""
        try:
            result = self.forward_model(member)
        except Exception as crash:
            log.warning("member %d of %s crashed: %r", member.id, ensemble, crash)
            return crash
        if result is None:
            raise TypeError("the forward model must return the member's responses")
        by_set = result if isinstance(result, Mapping) else {self.sets[0]: result}
        if missing := [each for each in self.sets if each not in by_set]:
            raise TypeError(f"the forward model must return a dict with responses to {missing}")
        for each in self.sets:
            self.session.set_responses(ensemble, each, by_set[each], member=member.id)
        return None
