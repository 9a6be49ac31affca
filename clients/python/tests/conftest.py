"""The real binary, for the tests of the Python client and of the examples."""

import os
import subprocess
import time
from pathlib import Path

import assimilo
import pytest

BINARY = os.environ.get("ASSIMILO_BINARY", str(Path(__file__).parents[3] / "target/debug/assimilo"))


class Service:
    def __init__(self, data_dir, *flags):
        self.data_dir, self.url = data_dir, "http://127.0.0.1:0"
        self.start(*flags)

    def start(self, *flags):
        """Starts on the address and the data that it had before."""
        address = self.url.removeprefix("http://")
        command = [BINARY, "serve", "--listen", address, "--data-dir", self.data_dir, *flags]
        self.process = subprocess.Popen([*command, "--log", "warn"], stdout=subprocess.PIPE)
        with self.process.stdout as lines:
            self.url = lines.readline().decode().split()[-1]

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def service(tmp_path):
    service = Service(tmp_path / "data")
    yield service
    service.kill()


@pytest.fixture
def client(service):
    return assimilo.Client(service.url, patience=20)


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.05)
    return holds()


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
