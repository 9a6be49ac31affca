"""Runs that hang, crash, stop early or leave old files, in threads and through executors."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import assimilo
import numpy as np
import pandas as pd
import pytest
from conftest import eventually, is_running

MEMBERS = 8
PRIOR = {"x": np.random.default_rng(0).normal(size=(2, MEMBERS))}
KEYS = ["FOPR@2020-01-01", "FOPR@2020-02-01"]
EXECUTORS = {
    "none": contextlib.nullcontext,
    "threads": partial(ThreadPoolExecutor, 2),
    "processes": partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn")),
}
every_executor = pytest.mark.parametrize("pool", EXECUTORS.values(), ids=EXECUTORS)


@pytest.fixture
def session(client):
    session = client.create_session("study", {"x": ["A", "B"]})
    session.set_observations("rates", [0.5, -0.2], 0.2, keys=KEYS)
    return session


def match(model, session, updates=1, **options):
    return assimilo.history_match(model, session, PRIOR, method="enkf", updates=updates, **options)


def all_but(*members):
    return [member for member in range(MEMBERS) if member not in members]


def identity(member):
    return member.parameters["x"]


def through_files(directory, member):
    file = directory / f"{member.step}-{member.id}.json"
    member.save("x", file)
    assert list(member.named("x")) == ["A", "B"]
    return file


def hanging(pids, member):
    """Member 3 starts a simulator that ignores SIGTERM, under a shell."""
    if member.id == 3:
        script = f"trap '' TERM; sleep 600 & echo $! >> {pids}; wait"
        subprocess.run(["sh", "-c", script], check=True)
    if member.id == MEMBERS - 1:
        eventually(pids.exists)
    return identity(member)


def have_ended(pids):
    return eventually(lambda: not any(map(is_running, pids.read_text().split())))


class OddError(Exception):
    def __init__(self, step, cause):
        super().__init__(f"{cause} in step {step}")


def unreliable(directory, member):
    """Member 2 fails once in each round, and member 5 always."""
    with (directory / f"{member.step}-{member.id}").open("a") as tries:
        is_first = tries.tell() == 0
        tries.write("x")
    if member.id == 5 or (member.id == 2 and is_first):
        raise OddError(7, "no convergence")
    return identity(member)


def test_a_pool_of_processes_gives_the_result_of_threads(session, tmp_path):
    with EXECUTORS["processes"]() as pool:
        result = match(partial(through_files, tmp_path), session, 2, executor=pool)
    own = match(identity, session, 2, name="own")
    np.testing.assert_array_equal(result.parameters("x"), own.parameters("x"))


@every_executor
def test_a_run_is_killed_at_its_time_limit(session, tmp_path, caplog, pool):
    with pool() as executor:
        model = partial(hanging, tmp_path / "pids")
        result = match(model, session, executor=executor, time_limit=2)
    assert result.members() == all_but(3)
    assert "member 3 of iter-0 crashed: TimeoutError" in caplog.text
    assert have_ended(tmp_path / "pids")


def test_time_in_a_queue_does_not_count_and_a_hung_thread_frees_its_place(session):
    never = threading.Event()

    def model(member):
        never.wait(600 if member.id == 0 else 0)
        return identity(member)

    with ThreadPoolExecutor(1) as executor:
        assert match(model, session, executor=executor, time_limit=2).members() == all_but(0)
    never.set()


@every_executor
def test_a_round_goes_on_without_a_hung_run_once_enough_are_in(session, tmp_path, caplog, pool):
    with pool() as executor:
        model = partial(hanging, tmp_path / "pids")
        result = match(model, session, executor=executor, workers=2, enough=0.87)
    assert result.members() == all_but(3)
    assert "iter-0 goes on without members [3]" in caplog.text
    assert have_ended(tmp_path / "pids")


@every_executor
def test_a_crashed_run_is_tried_again(session, tmp_path, caplog, pool):
    with pool() as executor:
        result = match(partial(unreliable, tmp_path), session, executor=executor, retries=2)
    assert result.members() == all_but(5)
    tries = [len((tmp_path / run).read_text()) for run in ("0-1", "0-2", "0-5", "1-2")]
    assert tries == [1, 2, 3, 2]
    assert "no convergence in step 7" in caplog.text


@every_executor
def test_ctrl_c_stops_the_runs_and_the_same_call_goes_on(session, tmp_path, pool):
    pids, seen = tmp_path / "pids", []

    def interrupt():
        assert eventually(lambda: pids.exists() and pids.read_text())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pool() as executor, pytest.raises(KeyboardInterrupt):
        match(partial(hanging, pids), session, executor=executor, workers=1)
    assert have_ended(pids)
    assert match(identity, session, prepare=seen.append).members() == all_but()
    assert [member.id for member in seen if member.step == 0] == all_but(0, 1, 2)


def dying(member):
    os._exit(1)


def test_a_broken_pool_is_no_crash_of_the_members(session):
    with EXECUTORS["processes"]() as pool, pytest.raises(BrokenExecutor):
        match(dying, session, executor=pool)


@pytest.mark.parametrize("mistake", [{"enough": 90}, {"time_limit": 0}, {"retries": -1}])
def test_limits_that_make_no_sense_are_refused(session, mistake):
    with pytest.raises(ValueError, match=next(iter(mistake))):
        match(identity, session, **mistake)


def test_on_another_host_a_member_says_that_it_cannot_reach_loopback(
    session, tmp_path, monkeypatch
):
    members = []
    match(identity, session, prepare=members.append)
    member = pickle.loads(pickle.dumps(members[0]))
    monkeypatch.setattr("socket.gethostname", lambda: "a-compute-node")
    with pytest.raises(assimilo.UnreachableError, match="prepare="):
        member.save("x", tmp_path / "x.json")


@pytest.mark.parametrize("form", ["dict", "table"])
def test_runs_before_the_last_may_stop_at_the_end_of_history(session, caplog, form):
    runs = []

    def model(member):
        if runs == [*range(MEMBERS), *range(5)]:
            runs.append(None)
            raise KeyboardInterrupt
        runs.append(member.id)
        rates = [*identity(member), *[member.id] * member.last]
        if form == "dict":
            return {"rates": rates[:2]} | ({"later": rates[2:]} if member.last else {})
        dates = pd.date_range("2020-01-01", periods=len(rates), freq="MS")
        return pd.DataFrame({"FOPR": rates}, dates)

    options = {"later": {"after": "2020-02-01"}} if form == "table" else {}
    run = partial(match, model, session, 2, forecasts="later", options=options, workers=1)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert run().forecasts("later").tolist() == [all_but()]
    assert [member for member in runs if member is not None] == all_but() * 3
    assert "no forecast" not in caplog.text


def test_last_runs_with_no_forecast_give_one_warning(session, caplog):
    match(identity, session, forecasts="later")
    (warning,) = (message for message in caplog.messages if "no forecast" in message)
    assert warning.startswith(f"iter-1: members {all_but()} have no forecast later")


def test_falling_back_on_mda_is_a_warning(session, caplog):
    match(identity, session, 2, groups={"x": {"method": {"name": "transport_map"}}})
    assert "follows MDA with the weights [2, 1]" in caplog.text


def write_rates(file, member):
    file.write_text("".join(f"{value}\n" for value in identity(member)))


def test_a_file_that_is_older_than_the_member_is_a_crash(session, tmp_path, caplog):
    def model(member):
        file = tmp_path / f"run-{member.id}.txt"
        if (member.step, member.id) == (1, 3):
            os.utime(file, (time.time() - 3600,) * 2)
        else:
            write_rates(file, member)
        return file

    assert match(model, session, 2).members() == all_but(3)
    assert "run-3.txt is older than the member" in caplog.text


def test_a_file_that_the_run_did_not_write_is_a_warning(session, tmp_path, caplog):
    def model(member):
        if member.id != 3:
            write_rates(tmp_path / "shared.txt", member)
            time.sleep(0.3 * (member.id == 2))
        return tmp_path / "shared.txt"

    match(model, session, workers=1)
    assert f"iter-0: {tmp_path}/shared.txt is older than the run of member 3" in caplog.text


def test_a_hung_run_does_not_hold_up_the_scripts_exit(service, session):
    script = f"""
import time, assimilo, test_runs
session = assimilo.Client({service.url!r}).session("study")
def model(member):
    time.sleep(600 * (member.id == 1))
    return member.parameters["x"]
print(test_runs.match(model, session, time_limit=2).members())
"""
    command = [sys.executable, "-c", script]
    ended = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=120)
    assert ended.stdout.decode() == f"{all_but(1)}\n", ended.stderr


def test_what_looks_wrong_is_logged_as_soon_as_a_rounds_runs_are_in(session, caplog):
    def model(member):
        return identity(member) + 50 * (member.step == 1)

    match(model, session, 2, weights=[1, 1], screening=False)
    assert "iter-1: misfit_rose: " in caplog.text
