"""What `make floors` installs. That target runs the tests on it."""

import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

SCRIPT = Path(__file__).parent.parent / ".ci/floors.py"


def pins(*names):
    lines = subprocess.check_output([sys.executable, SCRIPT, *names], text=True).split()
    return {name: Version(release) for name, release in (line.split("==") for line in lines)}


def test_every_requirement_has_a_floor_that_is_tested():
    needed = {Requirement(line).name for line in requires("grid-orchestrator") if ";" not in line}
    assert needed <= set(pins())


@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("typer", "0.17.5"),
        ("lightgbm", "4.5.0"),
        ("xgboost-cpu", "2.1.3"),
        ("scikit-learn", "1.6.1"),
    ],
)
def test_a_floor_is_above_the_last_release_that_is_known_to_fail(name, broken):
    assert pins()[name] > Version(broken)


def test_one_floor_can_be_tried_beside_the_pinned_releases():
    lowest, some = pins(), pins("typer")
    assert some["typer"] == lowest["typer"] and some["scipy"] > lowest["scipy"]
