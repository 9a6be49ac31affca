"""A private service."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import assimilo
import pytest
from conftest import BINARY, eventually, is_running


@pytest.fixture(autouse=True)
def binary(monkeypatch):
    monkeypatch.setenv("ASSIMILO_BINARY", BINARY)


def test_it_needs_its_token_stops_on_leaving_and_keeps_its_data(tmp_path, monkeypatch):
    monkeypatch.setenv("ASSIMILO_TLS_CERT", "of-a-shared-service.pem")
    monkeypatch.setenv("ASSIMILO_TOKEN", "of-a-shared-service")
    with assimilo.local(tmp_path / "data") as client:
        assert client.url.startswith("http://127.0.0.1:")
        client.create_session("study", {"x": 1})
        with pytest.raises(assimilo.ServiceError, match="unauthorized"):
            assimilo.Client(client.url).sessions()
        with pytest.raises(assimilo.UnreachableError, match="another server is using"):
            assimilo.local(tmp_path / "data")
    with pytest.raises(assimilo.UnreachableError):
        assimilo.Client(client.url, patience=0).sessions()
    with assimilo.local(tmp_path / "data") as client:
        assert client.sessions() == ["study"]


def test_it_outlives_the_thread_that_started_it(tmp_path):
    with ThreadPoolExecutor(1) as thread:
        client = thread.submit(assimilo.local, tmp_path).result()
    with client:
        assert client.sessions() == []


@pytest.mark.parametrize("end", ["pass", "os.kill(os.getpid(), 9)"])
def test_it_ends_with_its_parent(tmp_path, end):
    start = (
        f"import os, assimilo; print(assimilo.local({str(tmp_path)!r})._process.pid, flush=True)"
    )
    parent = subprocess.run([sys.executable, "-c", f"{start}; {end}"], capture_output=True)
    assert eventually(lambda: not is_running(int(parent.stdout)))


def test_the_binary_is_taken_from_the_path_and_its_absence_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("ASSIMILO_BINARY", "absent")
    with pytest.raises(FileNotFoundError, match="ASSIMILO_BINARY is absent"):
        assimilo.local(tmp_path / "data")
    monkeypatch.delenv("ASSIMILO_BINARY")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="install the wheel"):
        assimilo.local(tmp_path / "data")
    (tmp_path / "assimilo").symlink_to(Path(BINARY).resolve())
    with assimilo.local(tmp_path / "data") as client:
        assert client.sessions() == []
