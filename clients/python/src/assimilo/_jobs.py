"""One call of the forward model, in a thread here or through an executor, that can be stopped."""

import concurrent.futures
import contextlib
import os
import pickle
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Protocol

from ._files import is_file
from ._member import ForwardModel, Member, Outputs

POLL_SECONDS = 0.5
_GRACE_SECONDS = 2


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or any whose jobs have `done`, `result` and `cancel`."""

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Any: ...


@dataclass(frozen=True)
class Finished:
    """What a run returned. `began` is by the clock of the host that made it."""

    outputs: Outputs
    began: float
    seconds: float


class Job(Protocol):
    def done(self) -> bool: ...
    def result(self) -> Finished: ...
    def cancel(self) -> None: ...


class Worker:
    """A thread that makes one run after another. Unlike a pool's, it never holds up the exit."""

    def __init__(self, model: ForwardModel, limit: float | None, wake: threading.Event) -> None:
        self._model, self._limit, self._wake = model, limit, wake
        self._members: SimpleQueue[Member | None] = SimpleQueue()
        self._outcome: Finished | BaseException | None = None
        self._began = 0.0
        self.is_stopped = False
        self._thread = threading.Thread(target=self._serve, name="assimilo-run", daemon=True)
        self._thread.start()

    def start(self, member: Member) -> None:
        self._outcome, self._began = None, time.monotonic()
        self._members.put(member)

    def _serve(self) -> None:
        while (member := self._members.get()) is not None:
            began = time.time()
            outcome: Finished | BaseException
            try:
                outcome = Finished(self._model(member), began, time.monotonic() - self._began)
            except BaseException as error:
                outcome = error
            if not self.is_stopped:
                self._outcome = outcome
                self._wake.set()

    def done(self) -> bool:
        is_late = self._limit is not None and time.monotonic() - self._began > self._limit
        if self._outcome is None and is_late:
            self.cancel()
            self._outcome = TimeoutError(f"the run was stopped at its limit of {self._limit:g} s")
        return self._outcome is not None

    def result(self) -> Finished:
        assert self._outcome is not None
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def close(self) -> None:
        self.is_stopped = True
        self._members.put(None)

    def cancel(self) -> None:
        """Python cannot stop a thread, but a simulator is a process that the thread has started."""
        self.close()
        started = self._processes()
        _signal(started, signal.SIGTERM)
        # No daemon, so that the exit waits for it.
        threading.Thread(target=self._kill, args=(started,), daemon=False).start()

    def _kill(self, started: list[int]) -> None:
        """What ignores SIGTERM goes too, and so does what the run goes on to start."""
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline:
            started = [process for process in started if os.path.exists(f"/proc/{process}")]
            if not (started or self._thread.is_alive()):
                return
            time.sleep(0.05)
        while True:
            _signal(started + self._processes(), signal.SIGKILL)
            self._thread.join(POLL_SECONDS)
            if not (self._thread.is_alive() and threading.main_thread().is_alive()):
                return
            started = []

    def _processes(self) -> list[int]:
        alive = self._thread.is_alive()
        return _descendants(Path(f"/proc/self/task/{self._thread.native_id}")) if alive else []


def _descendants(thread: Path) -> list[int]:
    """Only Linux lists them."""
    found = []
    with contextlib.suppress(OSError):
        for child in (thread / "children").read_text().split():
            found.append(int(child))
            with contextlib.suppress(OSError):
                found += [p for t in Path(f"/proc/{child}/task").iterdir() for p in _descendants(t)]
    return found


def _signal(processes: list[int], number: int) -> None:
    for process in processes:
        with contextlib.suppress(OSError):
            os.kill(process, number)


class Submitted:
    """A run that an executor makes."""

    def __init__(
        self,
        executor: Executor,
        model: ForwardModel,
        member: Member,
        limit: float | None,
        wake: threading.Event,
    ) -> None:
        # A pool cannot cancel what has started, so the run itself looks for this file.
        self._stop = Path(tempfile.gettempdir(), f"assimilo-stop-{uuid.uuid4().hex}")
        self._job = executor.submit(_run, model, member, limit, self._stop)
        if isinstance(self._job, concurrent.futures.Future):
            self._job.add_done_callback(lambda _: wake.set())

    def done(self) -> bool:
        return bool(self._job.done())

    def result(self) -> Finished:
        finished: Finished = self._job.result()
        return finished

    def cancel(self) -> None:
        if self._job.cancel() is False and isinstance(self._job, concurrent.futures.Future):
            self._stop.touch()
            self._job.add_done_callback(lambda _: self._stop.unlink(missing_ok=True))


def _run(model: ForwardModel, member: Member, limit: float | None, stop: Path) -> Finished:
    """This runs where the executor puts it, so that time in a queue does not count."""
    if os.path.exists(stop):
        raise concurrent.futures.CancelledError
    wake = threading.Event()
    worker = Worker(model, limit, wake)
    try:
        worker.start(member)
        while not worker.done():
            if not wake.wait(POLL_SECONDS) and os.path.exists(stop):
                raise concurrent.futures.CancelledError
    except BaseException:
        worker.cancel()
        raise
    worker.close()
    try:
        finished = worker.result()
    except Exception as error:
        if _can_travel(error):
            raise
        raise RuntimeError(f"{type(error).__name__}: {error}") from error
    return Finished(_absolute(finished.outputs), finished.began, finished.seconds)


def _can_travel(error: Exception) -> bool:
    """An error that cannot be unpickled would break a whole pool of processes."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _absolute(outputs: Any) -> Any:
    """The script may have another working directory than the run."""
    if isinstance(outputs, Mapping):
        return {name: _absolute(data) for name, data in outputs.items()}
    return os.path.abspath(outputs) if is_file(outputs) else outputs
