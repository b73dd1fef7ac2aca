"""Small stand-ins for a study, and ways to read back what MLflow holds."""

import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import psutil

from orchestrator import tracking
from orchestrator.tracking.journal import Journal
from orchestrator.tracking.sender import follow
from orchestrator.tracking.store import Store

SOLUTIONS = pd.DataFrame({"load_mw": [1.5, 2.25], "status": ["optimal", "infeasible"]})


class _Sender(threading.Thread):
    def __init__(self, module, arguments, *_):
        home, folder = map(Path, arguments)
        super().__init__(target=follow, args=(Store.of(home), Journal(folder)), daemon=True)
        self.start()

    def poll(self):
        return None if self.is_alive() else 0


def sending_here():
    """Journals are sent by a thread, which saves a process the seconds of importing MLflow."""
    return patch.multiple("orchestrator.tracking.session", spawn=_Sender, stop=_Sender.join)


def write_study(run, folder, name="north"):
    """One event of every kind."""
    policy = folder / "policy"
    policy.mkdir(parents=True, exist_ok=True)
    (policy / "policy.json").write_text(name)
    run.rows("training", SOLUTIONS, "training")
    with run.child("calibrate") as stage:
        stage.record("trial 0", {"margin": 0.1}, {"cost": 7.0})
    run.table("solutions", SOLUTIONS)
    run.artifacts(policy / "policy.json", under="notes")
    run.policy(policy, name, SOLUTIONS[["load_mw"]])
    run.log({"met": True, "margin": 0.1})


def runs_by_name(client, experiment="north"):
    runs = client.search_runs([client.get_experiment_by_name(experiment).experiment_id])
    named = {run.info.run_name: run for run in runs}
    assert len(named) == len(runs), "a run was recorded twice"
    return named


def assert_study_arrived(client, home, name="north"):
    runs = runs_by_name(client, name)
    assert {key: run.info.status for key, run in runs.items()} == dict.fromkeys(
        [name, "calibrate", "trial 0"], "FINISHED"
    )
    top = runs[name].info.run_id
    assert [metric.value for metric in client.get_metric_history(top, "margin")] == [0.1]
    assert len(runs[name].inputs.dataset_inputs) == 1
    assert [file.path for file in client.list_artifacts(top, "notes")] == ["notes/policy.json"]
    assert len(client.search_model_versions(f"run_id = '{top}'")) == 1
    assert (tracking.fetch_policy(home, top) / "policy.json").read_text() == name
    assert top in list(tracking.list_runs(home, name)["id"])


@contextmanager
def python(code, *arguments):
    """A Python process whose output can be read, and that is gone after the block."""
    command = [sys.executable, "-u", "-c", code, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
