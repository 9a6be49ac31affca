"""Runs a guide's commands as a new user would: outside the checkout, from wheels, with no Rust."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def commands(page, heading):
    """A section's shell blocks in order. A Python block is saved under its first line's name."""
    section = (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [
        code if language == "sh" else f"cat > {code.split()[1]} <<'PYTHON'\n{code}PYTHON\n"
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", section, re.DOTALL)
    ]


class Shell:
    def __init__(self, home):
        self.home = home
        path = [d for d in os.environ["PATH"].split(":") if not shutil.which("cargo", path=d)]
        unset = ("ASSIMILO_", "PYTHON", "VIRTUAL_ENV")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(unset)}
        self.environment |= {"PATH": ":".join(path), "PIP_COMPILE": "0", "OMP_NUM_THREADS": "1"}

    def __call__(self, *script, fails=False):
        """Returns all that the commands print."""
        ended = subprocess.run(
            ["bash", "-ec", "\n".join(script)],
            cwd=self.home,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1200,
        )
        assert (ended.returncode != 0) == fails, ended.stdout
        return ended.stdout


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    shutil.copytree(ROOT / "target/wheels", home / "dist")
    for part in ("examples", "clients/python"):
        shutil.copytree(ROOT / part, home / part)
    return Shell(home)


def misfits(output):
    """The prior's and the posterior's, from the last verdict."""
    return map(float, re.findall(r"misfit went from ([\d.]+) to ([\d.]+);", output)[-1])
