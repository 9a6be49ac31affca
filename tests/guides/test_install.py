"""docs/install.md, and the first match in the README. Run by .ci/wheel."""

import json

import pytest
from conftest import commands, misfits

FACTS = """
import assimilo, json
from importlib.metadata import files, requires, version
ours = sorted(str(file) for file in files("assimilo") if file.suffix in (".py", ".typed"))
print(json.dumps([assimilo.__version__, version("assimilo"), ours, requires("assimilo")]))
"""


@pytest.fixture(scope="module", autouse=True)
def installed(shell):
    return shell("! command -v cargo || exit 1", *commands("install.md", "With pip"))


def test_the_wheel_gives_the_command_and_needs_no_scipy(shell, installed):
    assert installed.splitlines()[-1].startswith("assimilo 0.")
    assert "scipy" not in shell("venv/bin/pip list")


def test_a_first_match_fits_and_is_found_again(shell):
    output = shell(". venv/bin/activate", *commands("../README.md", "A first match"))
    prior, posterior = misfits(output)
    assert posterior < 3 < 50 < prior
    rate, decline = map(float, output.split()[-2:])
    assert (rate, decline) == (pytest.approx(1000, rel=0.05), pytest.approx(0.2, rel=0.1))
    assert "DECLINE" in (shell.home / "first.html").read_text()
    # The environment is not active, so the program is not on the path.
    assert shell("venv/bin/python first.py").splitlines()[-1] == output.splitlines()[-1]


def test_the_client_alone_is_the_wheel_without_the_program(shell):
    def facts():
        *same, needs = json.loads(shell(f"venv/bin/python -c '{FACTS}'"))
        return *same, sorted(need.split(";")[0].strip() for need in needs)

    whole = facts()
    alone = commands("install.md", "The client alone")
    shell(". venv/bin/activate", "pip uninstall --yes assimilo", *alone)
    assert facts() == whole
    assert whole[0] == whole[1]
    assert "assimilo/py.typed" in whole[2]
    assert "install the wheel" in shell("venv/bin/python first.py", fails=True)
