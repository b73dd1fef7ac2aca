"""Databases of other releases of MLflow. `older/generate.py` writes them."""

import re
import shlex
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from orchestrator import RunError, tracking

OLDER = sorted(Path(__file__).with_name("older").glob("*.sql"))


@pytest.fixture(params=OLDER, ids=lambda path: path.stem)
def database(request, tmp_path):
    text, home = request.param.read_text(), tmp_path / "50% of a home?"
    policy = home / re.search("artifacts/models/m-[^']*", text)[0] / "data/policy"
    policy.mkdir(parents=True)
    (policy / "policy.json").write_text("north")
    execute(home / "mlflow.db", text)
    return home / "mlflow.db"


def execute(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def content(path):
    with closing(sqlite3.connect(path)) as database:
        return list(database.iterdump())


def test_a_run_backs_up_and_migrates_the_homes_database_and_says_so(database):
    home, before, warnings = database.parent, content(database), []
    with tracking.start(home, "north", "again", warn=warnings.append):
        pass
    runs = tracking.list_runs(home).sort_values("margin")
    assert list(runs["status"]) == ["FINISHED"] * 2 and runs["margin"].iloc[0] == 0.25
    assert (tracking.fetch_policy(home, "north@champion") / "policy.json").read_text() == "north"
    (backup,), (warning,) = home.glob("*.backup"), warnings
    assert content(backup) == before and str(backup) in warning


def test_a_migration_that_fails_changes_nothing(database):
    # The first migrations cannot be repeated on these tables.
    execute(database, "UPDATE alembic_version SET version_num = '451aebb31d03'")
    before = content(database)
    with pytest.raises(RunError, match=r"could not migrate .* which is unchanged"):
        tracking.list_runs(database.parent)
    assert content(database) == before and not list(database.parent.glob("*.backup"))


def test_a_database_from_a_newer_mlflow_is_refused_with_the_remedy(database):
    execute(database, "UPDATE alembic_version SET version_num = 'ffffffffffff'")
    before = content(database)
    with pytest.raises(RunError, match=r"a newer MLflow .* --upgrade mlflow"):
        tracking.list_runs(database.parent)
    assert content(database) == before


def test_a_shared_database_is_left_alone_and_the_given_command_works(
    database, tmp_path, monkeypatch
):
    shared = database.rename(tmp_path / "shared.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{shared}")
    before = content(shared)
    with pytest.raises(RunError, match="Back it up") as caught:
        tracking.list_runs(tmp_path)
    assert content(shared) == before
    command = shlex.split(str(caught.value).partition("run: ")[2])
    subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)
    assert list(tracking.list_runs(tmp_path)["study"]) == ["north"]
