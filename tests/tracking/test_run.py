"""What a study writes is what MLflow's own client reads."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from orchestrator import tracking
from orchestrator.tracking.journal import journals
from orchestrator.tracking.tables import MAX_TABLE_ROWS
from tests.tracking.servers import client_of
from tests.tracking.studies import SOLUTIONS, runs_by_name, write_study

LONG = "0123456789" * 900
ODD_NAMES = ["gap (%)", "gap [%]", "../up", "/root", "a//b", "a/", "", ".", "ε=1\n", "n" * 400]


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracked")
    home, warnings = folder / "my home 100%?", []
    params = {"task": {"limit_mw": 2000, "lines": [1, np.int64(2)]}, "long": LONG, "nul": "a\0b"}
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.chdir(folder)
        with tracking.start(home, "north", "top", params, warn=warnings.append) as run:
            write_study(run, folder)
            (folder / "policy" / "policy.json").write_text("changed afterwards")
            run.table("solutions", SOLUTIONS)
            run.table("long", pd.DataFrame({"x": range(MAX_TABLE_ROWS + 1)}))
            run.params({"task": {"limit_mw": 1500}, "nul": "a\0b"})
            run.describe("Met. ![x](y) <img>")
            run.artifacts(folder / "absent.png")
            run.record("odd names", metrics={name: i for i, name in enumerate(ODD_NAMES)})
            values = {"nan": np.nan, "inf": np.inf, "none": None, "text": "a", "yes": np.True_}
            run.record("odd values", metrics=values)
            with run.child("left") as left, run.child("right") as right:
                with ThreadPoolExecutor(4) as pool:
                    list(pool.map(lambda step: left.log({"loss": step / 2}, step), range(12)))
                right.record("inner")
            for error in (ValueError("no good"), KeyboardInterrupt(), SystemExit(0)):
                with pytest.raises(type(error)), run.child(type(error).__name__):
                    raise error
            never_closed = run.child("left open")
            never_closed.__enter__()
    client = client_of(home)
    runs = runs_by_name(client)

    def artifact(path):
        return Path(client.download_artifacts(run.id(), path, str(folder)))

    return SimpleNamespace(**locals(), top=runs["top"])


def test_importing_tracking_quietens_mlflow_without_importing_it():
    code = (
        "import os, sys, orchestrator.tracking;"
        "print(os.environ['MLFLOW_DISABLE_TELEMETRY'], {'mlflow', 'pandas'} & set(sys.modules))"
    )
    environment = {key: value for key, value in os.environ.items() if "MLFLOW" not in key}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output == "true set()\n"


def test_runs_nest_under_the_run_that_opened_them(tracked):
    names = {run.info.run_id: name for name, run in tracked.runs.items()}
    parents = {n: names.get(r.data.tags.get("mlflow.parentRunId")) for n, r in tracked.runs.items()}
    expected = {
        "top": None,
        "left": "top",
        "right": "top",
        "inner": "right",
        "trial 0": "calibrate",
    }
    assert expected.items() <= parents.items()
    assert names[tracked.run.id()] == "top"


def test_a_runs_status_is_how_its_block_ended(tracked):
    statuses = {n: r.info.status for n, r in tracked.runs.items() if r.info.status != "FINISHED"}
    assert statuses == {"ValueError": "FAILED", "KeyboardInterrupt": "KILLED"}
    assert tracked.runs["ValueError"].data.tags["error"] == "ValueError: no good"


def test_no_parameter_is_lost(tracked):
    params = dict(tracked.top.data.params)
    assert "params/long.txt" in params.pop("long")
    assert tracked.artifact("params/long.txt").read_text() == LONG
    assert params == {
        "task.limit_mw": "2000",
        "task.limit_mw_2": "1500",
        "task.lines": "[1, 2]",
        "nul": "a\ufffdb",
    }


def test_names_that_mlflow_refuses_still_give_one_metric_each(tracked):
    assert sorted(tracked.runs["odd names"].data.metrics.values()) == list(range(len(ODD_NAMES)))


def test_values_that_are_not_finite_numbers_become_tags(tracked):
    data = tracked.runs["odd values"].data
    assert data.metrics == {"yes": 1.0}
    assert [data.tags.get(key) for key in ("nan", "inf", "none", "text")] == [
        "nan",
        "inf",
        None,
        "a",
    ]


def test_threads_can_log_steps_at_once(tracked):
    history = tracked.client.get_metric_history(tracked.runs["left"].info.run_id, "loss")
    assert sorted((m.step, m.value) for m in history) == [(step, step / 2) for step in range(12)]


def test_a_table_logged_twice_holds_its_rows_once(tracked):
    table = pd.read_json(tracked.artifact("solutions.json"), orient="split")
    pd.testing.assert_frame_equal(table, SOLUTIONS)
    marked = json.loads(tracked.top.data.tags["mlflow.loggedArtifacts"])
    assert [entry["path"] for entry in marked] == ["solutions.json", "long.json"]


def test_a_table_too_long_for_a_browser_is_also_kept_whole(tracked):
    assert len(pd.read_json(tracked.artifact("long.json"), orient="split")) == MAX_TABLE_ROWS
    assert len(pd.read_parquet(tracked.artifact("long.parquet"))) == MAX_TABLE_ROWS + 1


def test_an_artifact_is_the_file_as_it_was_when_logged(tracked):
    assert tracked.artifact("notes/policy.json").read_text() == "north"


def test_a_description_is_not_read_as_markup(tracked):
    assert tracked.top.data.tags["mlflow.note.content"] == r"Met. !\[x\](y) &lt;img>"


def test_a_missing_file_costs_one_warning(tracked):
    (warning,) = tracked.warnings
    assert "absent.png" in warning


def test_everything_is_in_the_home_and_no_journal_is_left(tracked):
    assert tracked.top.info.artifact_uri.startswith((tracked.home / "artifacts").as_uri())
    assert not (tracked.folder / "mlruns").exists()
    assert not journals(tracked.home)
    experiment = tracked.client.get_experiment_by_name("north")
    assert experiment.tags["mlflow.experimentKind"] == "custom_model_development"


def test_a_home_that_cannot_be_written_does_not_stop_the_study(tmp_path):
    (tmp_path / "tracking").write_text("a file in the way")
    warnings = []
    with tracking.start(tmp_path, "north", "north", warn=warnings.append) as run:
        write_study(run, tmp_path)
    assert run.id() is None
    assert len(warnings) == 1
    assert "Not a directory" in warnings[0]
