"""A private service that lives no longer than the script."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import Future
from importlib import metadata
from pathlib import Path
from typing import IO

from ._client import Client
from ._errors import UnreachableError
from ._files import File

# Has Linux kill the service when the thread that started it ends, however that happens. A hook
# between fork and exec could do the same, but is not safe in a program with threads.
_LAUNCHER = """
import ctypes, os, sys
PR_SET_PDEATHSIG, SIGKILL = 1, 9
if ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 or os.getppid() != int(sys.argv[1]):
    sys.exit("it cannot be tied to its parent")
os.execv(sys.argv[2], sys.argv[2:])
"""
# The other variables are for a shared service: its address, tokens, certificates and cluster.
_PASSED_ON = ("ASSIMILO_THREADS", "ASSIMILO_MEMORY", "ASSIMILO_MAX_")
_DRAIN_SECONDS, _PATIENCE_SECONDS = 2, 10


class LocalClient(Client):
    """The client of a service that `local` has started. Leaving a `with` block closes it."""

    def __init__(self, directory: File) -> None:
        if sys.platform != "linux":
            raise UnreachableError("a local service needs Linux; use Client with a service's URL")
        token = secrets.token_hex(32)
        command = [_binary(), "serve", "--listen=127.0.0.1:0", "--log=warn"]
        command += [f"--data-dir={Path(directory).absolute()}", f"--drain-seconds={_DRAIN_SECONDS}"]
        with tempfile.TemporaryFile() as errors:
            self._process = _start(command, token, errors)
            try:
                assert self._process.stdout is not None
                with self._process.stdout as lines:
                    line = lines.readline().decode(errors="replace")
                if not line.startswith("listening on "):
                    errors.seek(0)
                    cause = errors.read().decode(errors="replace").strip()
                    raise UnreachableError(f"{command[0]} did not start on {directory}: {cause}")
            except BaseException:
                self.close()
                raise
        super().__init__(line.split()[-1], token=token, patience=_PATIENCE_SECONDS)

    def close(self) -> None:
        """Stops the service. An analysis that was running starts again with the next one."""
        self._process.terminate()
        try:
            self._process.wait(_DRAIN_SECONDS + 10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> "LocalClient":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def local(directory: File) -> LocalClient:
    """Starts a service that keeps its data in `directory`, on loopback and with a secret token.

    It stops on leaving the `with` block, on `close()`, or at the latest with this process. The
    binary is $ASSIMILO_BINARY, or else the one in the installed wheel, or else the one on the path.
    """
    return LocalClient(directory)


def _binary() -> str:
    if named := os.environ.get("ASSIMILO_BINARY"):
        if found := shutil.which(named):
            return found
        raise FileNotFoundError(f"ASSIMILO_BINARY is {named}, which is no program")
    try:
        installed = metadata.files("assimilo") or []
    except metadata.PackageNotFoundError:
        installed = []
    ours = [str(file.locate()) for file in installed if file.parts[-2:] == ("bin", "assimilo")]
    for candidate in [*ours, "assimilo"]:
        if found := shutil.which(candidate):
            return found
    raise FileNotFoundError(
        "the program assimilo is not on the path; install the wheel that carries it, or set "
        "ASSIMILO_BINARY"
    )


def _start(command: list[str], token: str, errors: IO[bytes]) -> subprocess.Popen[bytes]:
    """From a thread that stays for as long as the service does, which the caller's may not."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("ASSIMILO_") or name.startswith(_PASSED_ON)
    }
    started: Future[subprocess.Popen[bytes]] = Future()

    def keep() -> None:
        try:
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _LAUNCHER, str(os.getpid()), *command],
                env=environment | {"ASSIMILO_TOKENS": token},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
                # Ctrl-C is for the runs. A notebook goes on after it, and needs its service.
                start_new_session=True,
            )
        except Exception as error:
            started.set_exception(error)
        else:
            started.set_result(process)
            process.wait()

    threading.Thread(target=keep, name="assimilo-local", daemon=True).start()
    return started.result()
