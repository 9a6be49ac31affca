"""docs/queues.md, on a real Slurm. Run by .ci/slurm."""

import re

from conftest import commands, misfits

# Member 1 hangs in a process of its own, and member 2 crashes once.
UNRULY = """
import signal, subprocess, threading, time
from pathlib import Path
import assimilo, numpy as np, submitit

def simulate(member):
    if member.id == 1:
        subprocess.run(["sh", "-c", "touch hanging; sleep 900"], check=True)
    if member.id == 2 and not Path("crashed").exists():
        Path("crashed").touch()
        raise RuntimeError("no convergence")
    return member.parameters["x"]

def has_last():
    return 3 not in session.ensemble("iter-0").lacking("data")

def interrupt():
    # Not while a job is being submitted, since the script has no hold on that one yet.
    while not (Path("hanging").exists() and Path("crashed").exists() and has_last()):
        time.sleep(0.1)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

def queue_empties():
    for _ in range(240):
        if not subprocess.check_output(["squeue", "--noheader"]):
            return True
        time.sleep(0.5)

signal.signal(signal.SIGINT, signal.default_int_handler)
executor = submitit.AutoExecutor("unruly-logs", cluster="slurm")
executor.update_parameters(timeout_min=30)
with assimilo.local("unruly-data") as client:
    session = client.create_session("unruly", {"x": 1})
    session.set_observations("data", [0.5], 0.5)
    def match(**limits):
        prior = {"x": np.array([[-1.0, 0.0, 0.4, 1.0]])}
        return assimilo.history_match(
            simulate, session, prior, method="enkf", updates=1, executor=executor, **limits
        )
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        match()
    except KeyboardInterrupt:
        print("after Ctrl-C, the queue empties:", queue_empties())
    Path("crashed").unlink(missing_ok=True)
    print("members:", match(time_limit=3, retries=1).members())
    print("at the end, the queue empties:", queue_empties())
"""


def test_the_guide_matches_a_waterflood_through_slurm(shell):
    output = shell(*commands("queues.md", "A match on Slurm"))
    prior, posterior = misfits(output)
    assert posterior < prior / 3
    study = shell.home / "practice"
    assert len(list(study.glob("slurm-logs/*_result.pkl"))) >= 3 * 11
    filled = [file.read_text() for file in study.glob("simulations/*/iter-2/PORO.INC")]
    porosities = {float(re.search(r"PORO (\S+) /", text)[1]) for text in filled}
    assert len(porosities) >= 11
    assert 0.1 < min(porosities) < max(porosities) < 0.3
    assert "WOPR:P1" in (study / "report.html").read_text()


def test_ctrl_c_cancels_the_jobs_and_a_hung_one_does_not_hold_up_the_match(shell):
    (shell.home / "unruly.py").write_text(UNRULY)
    output = shell("venv/bin/python unruly.py")
    assert "after Ctrl-C, the queue empties: True" in output
    assert "the run was stopped at its limit of 3 s" in output
    assert "member 2 of iter-0 crashed, and gets another run" in output
    assert "members: [0, 2, 3]" in output
    assert "at the end, the queue empties: True" in output
