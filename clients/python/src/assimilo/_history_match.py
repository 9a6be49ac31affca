"""The loop of a history match: simulate every member, update, and repeat."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from numpy.typing import NDArray

from ._bodies import Data
from ._delivery import Delivery
from ._diagnostics import Diagnostics, advice
from ._errors import ServiceError
from ._files import File
from ._jobs import Executor
from ._member import ForwardModel, Member
from ._prior import Options, Prior
from ._records import Analysis
from ._runs import Runs
from ._session import Session
from ._settings import AnalysisSettings, Method, Settings, Unpack
from ._transport import log

_UPDATES = 3


@dataclass(frozen=True)
class HistoryMatch:
    """A finished history match. `ensembles` are their names, from the prior to the posterior."""

    session: Session
    ensembles: list[str]
    analyses: list[Analysis]
    # A notebook may show the result after a local service has stopped.
    _diagnostics: Diagnostics | None = field(default=None, repr=False, compare=False)

    def members(self, step: int = -1) -> list[int]:
        """The ids of the columns after that many updates."""
        return self.session.ensemble(self.ensembles[step]).members

    def parameters(self, group: str, step: int = -1) -> NDArray[Any]:
        """A group's members after that many updates; by default, the posterior."""
        return self.session.parameters(self.ensembles[step], group)

    def save_parameters(self, group: str, file: File, step: int = -1) -> None:
        """Writes those members to a file, or to one each if the path has `{member}`."""
        self.session.save_parameters(self.ensembles[step], group, file)

    def responses(self, observations: str, step: int = -1) -> NDArray[Any]:
        """What those members predict, with NaN for a member that crashed."""
        return self.session.responses(self.ensembles[step], observations)

    def forecasts(self, name: str, step: int = -1, *, conditioned: bool = False) -> NDArray[Any]:
        """What those members forecast, as simulated or corrected for the misfit that remains."""
        last = self.analyses[-1]
        given = last.json["observations"] if conditioned else ()
        return self.session.forecasts(self.ensembles[step], name, given=given, seed=last.seed)

    def forecast_keys(self, name: str, step: int = -1) -> list[str] | None:
        """The keys of a forecast's rows, if they have any."""
        return self.session.forecast_keys(self.ensembles[step], name)

    def diagnostics(self) -> Diagnostics:
        """The verdict, the warnings and the fit over the rounds."""
        return self._diagnostics or self.session.diagnostics(self.analyses[-1])

    def save_report(self, file: File) -> None:
        """Writes the last update's report, which covers the rounds before it too."""
        self.session.save_report(self.analyses[-1], file)

    def _repr_html_(self) -> str:
        return self.diagnostics()._repr_html_()


def history_match(
    forward_model: ForwardModel,
    session: Session,
    prior: Mapping[str, Data] | None = None,
    *,
    observations: str | Sequence[str] | None = None,
    forecasts: str | Sequence[str] = (),
    options: Options | None = None,
    method: Method = "enif",
    updates: int | None = None,
    stop_early: bool = False,
    weights: Sequence[float] | None = None,
    seed: int = 0,
    name: str = "iter",
    workers: int | None = None,
    executor: Executor | None = None,
    prepare: Callable[[Member], object] | None = None,
    time_limit: float | None = None,
    retries: int = 0,
    enough: float = 1.0,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> HistoryMatch:
    """Simulates and updates the members some rounds, and simulates the posterior too.

    All state is in the service, so the same call goes on from where an interrupted one stopped.

    Args:
        forward_model: Simulates a `Member`, and returns a table or the path of a file or summary,
            which serves every set and forecast; or an array of responses; or a dict of any of
            those by name. If it raises an exception, or its file is absent, empty or cut short,
            the member has crashed and is left out from then on.
        session: The study, with its observations.
        prior: Each group's members: an array, a table, a file, or a path with `{member}`. Leave it
            out if they are in the ensemble `{name}-0` already.
        observations: The sets to match; by default, all of the session's.
        forecasts: The names of what the forward model also returns, and nobody has measured.
        options: How to read the files of a group, a set or a forecast, by its name.
        method: A method's name, or a dict of its name and options.
        updates: How many rounds; by default, 3.
        stop_early: Whether to stop after an iteration that says that another would not pay.
        weights: An MDA schedule to follow in place of iterations, with one weight per update. A
            method that cannot iterate follows 4, 2, 1, and a match that began under MDA goes on so.
        seed: Decides the random draws.
        name: The ensembles are called `{name}-0`, `{name}-1` and so on.
        workers: The most runs at once; by default, one per core, or no limit with an executor.
        executor: Makes the runs in place of threads: any `concurrent.futures.Executor`, or
            submitit's. It is not shut down.
        prepare: Is called in this process before each run, to write the member's files.
        time_limit: The seconds after which a run is stopped and has crashed, from its start.
        retries: How many more runs a member gets if it crashes.
        enough: The share of the members that a round needs. Once they are in, it stops waiting
            for runs that take far longer than theirs.
        progress: Whether to show bars; by default, on a terminal.
        settings: The `Settings` of each analysis, such as `groups`, `hold_out` or `adapt`.
    """
    sets = session.observation_sets() if observations is None else _listed(observations)
    prior, forecasts, options = prior or {}, _listed(forecasts), options or {}
    if not sets:
        raise ValueError(f"session {session.name} has no observations to match")
    if shared := set(sets) & set(forecasts):
        raise ValueError(f"{shared.pop()} names both an observation set and a forecast")
    if unknown := options.keys() - {*prior, *sets, *forecasts}:
        raise ValueError(f"there are options for {unknown.pop()}: no such prior, set or forecast")
    delivery = Delivery(session, sets, forecasts, options)
    runs = Runs(
        forward_model,
        delivery,
        executor=executor,
        prepare=prepare,
        workers=workers,
        time_limit=time_limit,
        retries=retries,
        enough=enough,
        progress=progress,
    )
    Prior(session, prior, options).store(f"{name}-0")

    accepted = {
        a.posterior: a for a in session.analyses() if a.status not in ("failed", "cancelled")
    }
    if weights is None and (first := accepted.get(f"{name}-1")):
        weights = first.json["settings"].get("mda", {}).get("weights")
    shared_settings = cast(AnalysisSettings, {"seed": seed, **settings})
    rounds = _rounds(updates, weights, shared_settings)
    check = partial(session.check, f"{name}-0", sets, f"{name}-1", method)
    try:
        check(**rounds[0])
    except ServiceError as refusal:
        if weights is not None or refusal.code != "invalid_option":
            raise
        # If anything but iterating is at fault, this is refused too.
        weights = [2**left for left in reversed(range(len(rounds)))]
        rounds = _rounds(None, weights, shared_settings)
        check(**rounds[0])
        message = "%s cannot iterate, and follows MDA with the weights %s: %s"
        log.warning(message, name, weights, refusal.detail)

    ensembles = [f"{name}-0"]
    analyses: list[Analysis] = []
    for step, fields in enumerate(rounds):
        before, after = ensembles[-1], f"{name}-{step + 1}"
        if after not in accepted:
            runs.make(before, step, last=False)
            if analyses:
                _review(session, analyses[-1])
        # For a round that was done, this returns the first result, or refuses changed settings.
        analysis = session.submit(before, sets, after, method, **fields)
        analyses.append(session.wait(analysis, progress=progress))
        ensembles.append(after)
        for warning in analyses[-1].record.get("warnings", []):
            log.warning("%s: %s", after, warning)
        if stop_early and analyses[-1].another_round_pays is False:
            break
    runs.make(ensembles[-1], len(analyses), last=True)
    return HistoryMatch(session, ensembles, analyses, _review(session, analyses[-1]))


def _review(session: Session, analysis: Analysis) -> Diagnostics | None:
    """Logs what looks wrong with an update, now that its members have been simulated."""
    try:
        diagnostics = session.diagnostics(analysis)
    except ServiceError as refusal:
        log.warning("%s has no diagnostics: %s", analysis.posterior, refusal)
        return None
    for warning in diagnostics.warnings:
        # The record's own have been logged.
        if warning["code"] != "analysis":
            log.warning("%s: %s", analysis.posterior, advice(warning))
    return diagnostics


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _rounds(
    updates: int | None, weights: Sequence[float] | None, shared: AnalysisSettings
) -> list[AnalysisSettings]:
    """Each update's settings: the shared ones, and its place among the updates."""
    if fixed := shared.keys() & {"iteration", "mda"}:
        raise TypeError(f"history_match sets {fixed.pop()} itself; give updates or weights")
    count = len(weights) if weights is not None else _UPDATES if updates is None else updates
    if updates not in (None, count):
        raise ValueError(f"updates is {updates}, but the MDA schedule has {count}")
    if count < 1:
        raise ValueError("a history match needs at least one update")
    if weights is None:
        return [{**shared, "iteration": done + 1} for done in range(count)]
    return [{**shared, "mda": {"weights": weights, "step": done + 1}} for done in range(count)]
