"""Runs the forward model on an ensemble: which runs start, are tried again, and are given up."""

import contextlib
import math
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from pathlib import Path

from tqdm.auto import tqdm

from ._bodies import Data
from ._delivery import Delivery, written_before
from ._errors import SimulationError
from ._jobs import POLL_SECONDS, Executor, Job, Submitted, Worker
from ._member import ForwardModel, Home, Member
from ._records import Ensemble
from ._transport import log

# With enough members in, a round goes on once no run has ended for this many times its longest.
_PATIENCE, _LEAST_PATIENCE_SECONDS = 1.5, 1.0


@dataclass(frozen=True)
class Runs:
    forward_model: ForwardModel
    delivery: Delivery
    _: KW_ONLY
    executor: Executor | None
    prepare: Callable[[Member], object] | None
    workers: int | None
    time_limit: float | None
    retries: int
    enough: float
    progress: bool | None

    def __post_init__(self) -> None:
        if self.time_limit is not None and not self.time_limit > 0:
            raise ValueError(f"time_limit is {self.time_limit}; give seconds above 0")
        if not 0 < self.enough <= 1:
            raise ValueError(f"enough is {self.enough}; give a share above 0 and at most 1")
        if self.retries < 0 or (self.workers or 0) < 0:
            raise ValueError("retries and workers cannot be negative")

    def make(self, name: str, step: int, *, last: bool) -> None:
        """Simulates the members that lack responses or forecasts.

        A crash is not stored: Ctrl-C also kills the simulators, and those members deserve
        another run.
        """
        ensemble = self.delivery.session.ensemble(name)
        lacking = {member for each in self.delivery.sets for member in ensemble.lacking(each)}
        for each in self.delivery.forecasts:
            # Before the last round, the runs may stop at the end of history.
            if last or each in ensemble.json["forecasts"]:
                lacking.update(ensemble._lacking("forecasts", each))
        if lacking:
            _Round(self, ensemble, sorted(lacking), step, last).run()


class _Round:
    """Only the calling thread talks to the service, so nothing arrives after the round's end."""

    def __init__(
        self, runs: Runs, ensemble: Ensemble, lacking: list[int], step: int, last: bool
    ) -> None:
        self.runs, self.ensemble, self.step, self.last = runs, ensemble, step, last
        session, name = runs.delivery.session, ensemble.name
        self.arrays = {g: session.parameters(name, g) for g in ensemble.json["parameters"]}
        self.home = Home(session, name, {group: session.names(group) for group in self.arrays})
        self.waiting, self.tries = deque(lacking), Counter[int]()
        self.running: dict[int, Job] = {}
        self.idle: list[Worker] = []
        self.wake = threading.Event()
        self.arrived = len(ensemble.members) - len(lacking)
        self.crashes: list[Exception] = []
        self.longest, self.last_event = 0.0, time.monotonic()
        self.has_new_files = False
        self.held: dict[int, tuple[Path, Mapping[str, Data]]] = {}
        self.old: dict[int, Path] = {}
        self.no_forecast: dict[str, dict[int, Exception]] = {}

    def run(self) -> None:
        name, total, shown = self.ensemble.name, len(self.ensemble.members), self.runs.progress
        hidden = None if shown is None else not shown
        with tqdm(desc=name, total=total, initial=self.arrived, unit="run", disable=hidden) as bar:
            try:
                while self.waiting or self.running:
                    self.wake.clear()
                    self._start()
                    ended = [member for member, job in self.running.items() if job.done()]
                    for member in ended:
                        self._finish(member, self.running.pop(member))
                    if ended:
                        self.last_event = time.monotonic()
                        bar.set_postfix(crashed=len(self.crashes), refresh=False)
                        bar.update(self.arrived + len(self.crashes) - bar.n)
                    elif self._has_enough():
                        late = sorted([*self.running, *self.waiting])
                        log.warning("%s goes on without members %s, which are late", name, late)
                        break
                    elif self.running:
                        self.wake.wait(POLL_SECONDS)
            finally:
                self._stop()
        self._settle_held()
        self._warn()
        if len(self.crashes) == total:
            first = self.crashes[0]
            raise SimulationError(f"every member of {name} crashed: {_cause(first)}") from first

    def _start(self) -> None:
        runs = self.runs
        most = runs.workers or (math.inf if runs.executor is not None else os.cpu_count() or 1)
        while self.waiting and len(self.running) < most:
            column = self.ensemble.members.index(number := self.waiting.popleft())
            parameters = {group: array[:, column].copy() for group, array in self.arrays.items()}
            member = Member(number, self.step, parameters, self.home, self.last)
            self.tries[number] += 1
            if runs.prepare is not None:
                runs.prepare(member)
            model, limit, wake = runs.forward_model, runs.time_limit, self.wake
            if runs.executor is not None:
                self.running[number] = Submitted(runs.executor, model, member, limit, wake)
            else:
                # A thread starts no run before its last is sent, so it may reuse its files.
                worker = self.idle.pop() if self.idle else Worker(model, limit, wake)
                self.running[number] = worker
                worker.start(member)
            self.last_event = time.monotonic()

    def _finish(self, member: int, job: Job) -> None:
        if isinstance(job, Worker) and not job.is_stopped:
            self.idle.append(job)
        try:
            finished = job.result()
        except BrokenExecutor:
            raise
        except Exception as error:
            self._crashed(member, error)
            return
        self.longest = max(self.longest, finished.seconds)
        outputs = self.runs.delivery.by_name(finished.outputs)
        if (old := written_before(outputs, finished.began)) is None:
            self.has_new_files = True
        elif self.step > 0 and (older := written_before(outputs, self._created())):
            self.held[member] = older, outputs
            return
        if crash := self._send(member, outputs, old):
            self._crashed(member, crash)

    def _created(self) -> float:
        """To the second, which every version of Python can read."""
        return datetime.fromisoformat(self.ensemble.json["created"][:19] + "+00:00").timestamp()

    def _send(self, member: int, outputs: Mapping[str, Data], old: Path | None) -> Exception | None:
        delivery, name = self.runs.delivery, self.ensemble.name
        if crash := delivery.responses(name, member, outputs):
            return crash
        for each in delivery.forecasts:
            if failure := delivery.forecast(name, member, each, outputs):
                self.no_forecast.setdefault(each, {})[member] = failure
        if old is not None:
            self.old[member] = old
        self.arrived += 1
        return None

    def _crashed(self, member: int, crash: Exception, *, for_good: bool = False) -> None:
        again = not for_good and self.tries[member] <= self.runs.retries
        what = "crashed, and gets another run" if again else "crashed"
        log.warning("member %d of %s %s: %s", member, self.ensemble.name, what, _cause(crash))
        if again:
            self.waiting.append(member)
        else:
            self.crashes.append(crash)

    def _has_enough(self) -> bool:
        alive = len(self.ensemble.members) - len(self.crashes) - len(self.held)
        if self.runs.enough == 1 or self.arrived < max(1, self.runs.enough * alive - 1e-9):
            return False
        patience = max(_PATIENCE * self.longest, _LEAST_PATIENCE_SECONDS)
        return time.monotonic() - self.last_event > patience

    def _stop(self) -> None:
        for worker in self.idle:
            worker.close()
        # The last first, or a queue would start them as the others make room.
        for job in reversed(self.running.values()):
            # A queue may refuse to cancel what has just ended.
            with contextlib.suppress(Exception):
                job.cancel()

    def _settle_held(self) -> None:
        """A file that is older than the member's parameters is an earlier round's or study's.

        If no run wrote a file, though, the model hands back stored results on purpose.
        """
        for member, (file, outputs) in self.held.items():
            if self.has_new_files:
                cause = f"{file} is older than the member, so an earlier run left it"
                self._crashed(member, FileNotFoundError(cause), for_good=True)
            elif crash := self._send(member, outputs, file):
                self._crashed(member, crash, for_good=True)

    def _warn(self) -> None:
        name = self.ensemble.name
        if self.old:
            message = (
                "%s: %s is older than the run of member %d, and is used as its result all the "
                "same; if the simulator failed there, raise an exception. This holds for members %s"
            )
            member = min(self.old)
            log.warning(message, name, self.old[member], member, sorted(self.old))
        for forecast, failures in self.no_forecast.items():
            # Before the last round, it is no fault if no run has it.
            if self.last or forecast in self.home.session.ensemble(name).json["forecasts"]:
                message = "%s: members %s have no forecast %s: %s"
                log.warning(message, name, sorted(failures), forecast, failures[min(failures)])


def _cause(crash: Exception) -> str:
    return f"{type(crash).__name__}: {crash}"
