"""Killed drivers, interrupted senders and damaged journals."""

import shutil
import signal
from pathlib import Path

import psutil
import pytest

from orchestrator import RunError, tracking
from orchestrator.tracking import replay
from orchestrator.tracking.journal import journals, journals_folder
from tests.tracking.servers import client_of
from tests.tracking.studies import (
    assert_study_arrived,
    is_gone,
    python,
    runs_by_name,
    until,
    write_study,
)

DRIVER = """
import sys, time
from orchestrator import tracking

home, name = sys.argv[1:]
with tracking.start(home, "north", name) as run, run.child(f"{name} stage") as stage:
    print(stage.id())
    time.sleep(300)
"""


def leave_journal(home, name="north"):
    warnings = []
    with tracking.start(home, name, name, warn=warnings.append) as run:
        write_study(run, home, name)
    assert "orchestrator sync" in warnings[0]
    return journals(home)[-1]


def statuses(home):
    return {name: run.info.status for name, run in runs_by_name(client_of(home)).items()}


def test_of_two_drivers_in_a_new_home_one_is_killed_and_one_interrupted(tmp_path):
    with python(DRIVER, tmp_path, "a") as a, python(DRIVER, tmp_path, "b") as b:
        assert [len(driver.stdout.readline().strip()) for driver in (a, b)] == [32, 32]
        (of_a,), (of_b,) = (psutil.Process(driver.pid).children() for driver in (a, b))
        assert tracking.sync(tmp_path) == 0

        a.kill()
        until(lambda: is_gone(of_a), timeout_s=10)
        with tracking.start(tmp_path, "north", "next"):
            pass
        assert statuses(tmp_path) == {
            **{"a": "KILLED", "a stage": "KILLED"},
            **{"b": "RUNNING", "b stage": "RUNNING", "next": "FINISHED"},
        }

        b.send_signal(signal.SIGINT)
        b.wait(10)
        assert is_gone(of_b)
    assert statuses(tmp_path).items() >= {("b", "KILLED"), ("b stage", "KILLED")}
    assert not journals(tmp_path)


def test_an_event_whose_receipt_was_lost_is_recorded_once(tmp_path, no_sender, monkeypatch):
    leave_journal(tmp_path)
    append, seen = replay.append, []

    def die_the_first_time(path, receipt):
        if receipt not in seen:
            seen.append(receipt)
            raise KeyboardInterrupt
        append(path, receipt)

    monkeypatch.setattr(replay, "append", die_the_first_time)
    for _ in range(len(journals(tmp_path)[0].events.read_text().splitlines())):
        with pytest.raises(KeyboardInterrupt):
            tracking.sync(tmp_path)
    assert [tracking.sync(tmp_path), tracking.sync(tmp_path)] == [1, 0]
    assert_study_arrived(client_of(tmp_path), tmp_path)


def test_a_journal_cut_short_gives_a_killed_run_with_what_was_written(tmp_path, no_sender):
    events = leave_journal(tmp_path).events
    events.write_bytes(events.read_bytes()[:-20])
    assert tracking.sync(tmp_path) == 1
    assert statuses(tmp_path) == {"north": "KILLED", "calibrate": "FINISHED", "trial 0": "FINISHED"}


def test_a_broken_artifact_store_holds_back_only_the_files(tmp_path, no_sender):
    leave_journal(tmp_path)
    (tmp_path / "artifacts").write_text("a file in the way")
    with pytest.raises(RunError, match="Not a directory"):
        tracking.sync(tmp_path)
    assert set(statuses(tmp_path).values()) == {"FINISHED"}
    (tmp_path / "artifacts").unlink()
    assert tracking.sync(tmp_path) == 1
    assert_study_arrived(client_of(tmp_path), tmp_path)


def test_a_lost_snapshot_is_reported_and_the_rest_is_sent(tmp_path, no_sender, caplog):
    shutil.rmtree(leave_journal(tmp_path).files)
    assert tracking.sync(tmp_path) == 1
    assert "table cannot be sent" in caplog.text
    assert set(statuses(tmp_path).values()) == {"FINISHED"}


def test_a_deleted_experiment_is_restored(tmp_path, no_sender):
    client = client_of(tmp_path)
    client.delete_experiment(client.create_experiment("north", (tmp_path / "artifacts").as_uri()))
    leave_journal(tmp_path)
    tracking.sync(tmp_path)
    assert_study_arrived(client, tmp_path)


def test_format_1_is_sent_and_a_later_format_is_kept(tmp_path):
    stored, folder = Path(__file__).parent / "journal-format-1", journals_folder(tmp_path)
    shutil.copytree(stored, folder / "b")
    later = shutil.copytree(stored, folder / "a") / "events.jsonl"
    later.write_text(later.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(RunError, match=r"(?s)Sent 1 .*format 99"):
        tracking.sync(tmp_path)
    assert later.exists()
    assert_study_arrived(client_of(tmp_path), tmp_path)


def test_a_damaged_database_is_named_and_left_alone(tmp_path):
    (tmp_path / "mlflow.db").write_text("not a database " * 100)
    with pytest.raises(RunError, match=r"mlflow\.db.*not a database"):
        tracking.list_runs(tmp_path)
    assert (tmp_path / "mlflow.db").read_text() == "not a database " * 100
