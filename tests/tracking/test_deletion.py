"""What users delete in MLflow stays deleted, and takes no registered policy with it."""

import shutil

import pytest

from orchestrator import InputError, RunError, tracking
from orchestrator.tracking.store import Store
from tests.tracking.servers import client_of
from tests.tracking.studies import assert_study_arrived, write_study


@pytest.fixture
def home(tmp_path, no_sender):
    leave_journal(tmp_path)
    tracking.set_alias(tmp_path, "north", "champion", 1)
    return tmp_path


def leave_journal(home):
    with tracking.start(home, "north", "north") as run:
        write_study(run, home)


def collect_garbage(home, monkeypatch):
    from mlflow.cli import gc

    uri = Store.of(home).uri
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        gc.main(["--backend-store-uri", uri], standalone_mode=False)


@pytest.mark.parametrize("what", ["run", "experiment"])
def test_a_policy_outlasts_its_run_and_its_experiment(home, monkeypatch, what):
    client, (run_id,) = client_of(home), tracking.list_runs(home)["id"]

    def assert_found():
        for reference in ("north@champion", "north/1", "north@latest", run_id):
            assert (tracking.fetch_policy(home, reference) / "policy.json").read_text() == "north"
            shutil.rmtree(home / "tracking/policies")

    if what == "run":
        client.delete_run(run_id)
    else:
        client.delete_experiment(client.get_run(run_id).info.experiment_id)
    assert_found()
    collect_garbage(home, monkeypatch)
    assert_found()
    assert tracking.list_runs(home).empty
    leave_journal(home)
    assert tracking.version_of(home, "north", tracking.list_runs(home)["id"][0]) == 2


def test_the_homes_copy_serves_when_the_models_own_files_are_collected(home, monkeypatch):
    folder = tracking.fetch_policy(home, "north@champion")
    client_of(home).delete_logged_model(folder.name)
    collect_garbage(home, monkeypatch)
    assert (tracking.fetch_policy(home, "north@champion") / "policy.json").read_text() == "north"
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="'north@champion' are missing"):
        tracking.fetch_policy(home, "north@champion")


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_new_run_in_a_deleted_experiment_revives_no_other(home, monkeypatch, interrupted):
    client, (old,) = client_of(home), tracking.list_runs(home)["id"]
    client.delete_run(old)
    client.delete_experiment(client.get_run(old).info.experiment_id)
    leave_journal(home)
    if interrupted:
        with monkeypatch.context() as patch, pytest.raises(RunError):
            patch.delattr(type(client), "delete_run")
            tracking.sync(home)
    assert tracking.sync(home) == 1
    assert_study_arrived(client, home)
    assert client.get_run(old).info.lifecycle_stage == "deleted"
