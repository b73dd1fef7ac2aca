"""A team's home: what its runs record, and how others repeat, receive and clean them."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

import orchestrator
from orchestrator import InputError, tracking
from orchestrator.data.yaml_files import read_yaml
from orchestrator.settings.files import dump_with_files
from orchestrator.settings.loading import bundled, load_study
from orchestrator.storage.registration import Registration
from orchestrator.study.loop import check
from orchestrator.study.recording import resolved_study
from orchestrator.study.repeating import as_yaml, request
from tests.cli.conftest import command
from tests.tracking.servers import client_of, mlflow_server
from tests.tracking.studies import sending_here

__all__ = ["command"]

SIMULATOR = """\
import os


def simulate(g, load):
    with open(os.environ["CALLS"], "a") as calls:
        calls.write(".")
    return {"flow": load - g + 0.02 * g * g}


def unused():
    import yaml
"""
TASK = {
    "kind": "custom",
    "simulator": {"function": "sim.py:simulate"},
    "accept": "flow <= 3",
    "decisions": {"g": [0, 8]},
    "instances": {"load": [4, 6]},
    "minimise": "g",
    "files": ["a #1.txt"],
}
COMMON = {"task": TASK, "engine": {"kind": "inline"}, "certify": {"max_failure_rate": 0.2}}
BUDGET = {"name": "budget", "budget": {"simulations": 20}}
LEARNER = {
    "name": "learner",
    "data": {"samples": 100},
    "learn": {"trials": 3, "folds": 1},
    "refine": {"rounds": 2, "instances": 20},
    "margin": {"value": 0.05},
}
TANGENTS = {
    "name": "tangents",
    "task": {"kind": "ac_dispatch", "network": "case9", "outages": [], "reference_instances": 0},
    "budget": {"simulations": 600},
}


@contextmanager
def quickly(folder):
    with (
        patch.dict("os.environ", CALLS=str(folder / "calls")),
        sending_here(),
        patch("orchestrator.report.study.write_report"),
    ):
        yield


def written(folder, source=SIMULATOR):
    (place := folder / "study").mkdir()
    (place / "sim.py").write_text(source)
    (place / "a #1.txt").write_text("data")
    for study in (BUDGET, LEARNER, TANGENTS):
        (place / f"{study['name']}.yaml").write_text(json.dumps(COMMON | study))
    return place


@dataclass(frozen=True)
class Team:
    home: Path
    runs: dict
    commit: str
    calls: int
    """Of the run `larger`, by the simulator's own count."""

    def logged(self, name):
        return client_of(self.home).get_run(self.runs[name].run_id)

    def artifact(self, name, path):
        return self.home / "artifacts" / self.runs[name].run_id / "artifacts" / path


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """`larger` takes over the points of `first`. The studies' folder is gone afterwards."""
    folder = tmp_path_factory.mktemp("team")
    place, home = written(folder), folder / "home"
    git = ["git", "-C", place, "-c", "user.name=Ann", "-c", "user.email=ann@example.org"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Study"], ["rev-parse", "HEAD"]):
        commit = subprocess.run([*git, *words], capture_output=True, text=True, check=True).stdout
    with quickly(folder):
        names = {"first": "budget", "learner": "learner", "tangents": "tangents"}
        runs = {key: orchestrator.run(place / f"{n}.yaml", home=home) for key, n in names.items()}
        (folder / "calls").write_text("")
        changes = {"budget.simulations": 28, "promote.instances": 10}
        runs["larger"] = orchestrator.run(place / "budget.yaml", overrides=changes, home=home)
    shutil.rmtree(place)
    return Team(home, runs, commit.strip(), len((folder / "calls").read_text()))


@pytest.fixture
def home(team, tmp_path):
    return shutil.copytree(team.home, tmp_path / "home")


def decisions(summary):
    return pd.read_parquet(Path(summary.output, "decisions.parquet"))


def test_the_record_names_the_code_the_rows_and_the_earlier_run(team):
    run = team.logged("larger")
    tags, params = run.data.tags, run.data.params
    assert (tags["mlflow.source.git.commit"], tags["git.dirty"]) == (team.commit, "false")
    assert tags["inherited_from"] == team.runs["first"].run_id
    assert tags["version.PyYAML"] == version("PyYAML")
    assert team.artifact("larger", "record/files/0/sim.py").read_text() == SIMULATOR
    (model,) = run.outputs.model_outputs
    pins = (
        team.home / "artifacts/models" / model.model_id / "artifacts/requirements.txt"
    ).read_text()
    assert f"pyyaml=={version('PyYAML')}" in pins.lower().split()
    assert params["budget.simulations"] == "28" and "None" not in params.values()
    assert not [key for key in params if key.startswith(("learn", "margin", "data.samples"))]
    assert team.logged("learner").data.params["data.samples"] == "100"
    (given,) = run.inputs.dataset_inputs
    rows = pd.read_parquet(team.artifact("larger", "training.parquet"))
    assert json.loads(given.dataset.profile)["num_rows"] == len(rows)
    assert len(rows) == team.runs["larger"].simulations.learning
    found = Registration.read(Path(team.runs["larger"].output, "policy"))
    assert found == Registration(run.info.run_id, "budget", 2)


def test_every_call_of_the_simulator_is_counted(team):
    metrics = team.logged("larger").data.metrics
    assert metrics["simulations_new"] + metrics["simulations_rechecked"] == team.calls
    counts = json.loads(Path(team.runs["larger"].output, "summary.json").read_text())["simulations"]
    assert counts["new"] + counts["rechecked"] == team.calls
    assert metrics["simulations_promotion"] == counts["promotion"] == 2 * 10


def test_a_run_that_is_stopped_has_its_record_and_its_count(tmp_path):
    stopping = SIMULATOR.replace(
        "    return",
        "    if os.path.getsize(calls.name) == 5: os.kill(os.getppid(), 2)\n    return",
    )
    with quickly(tmp_path), pytest.raises(KeyboardInterrupt):
        orchestrator.run(written(tmp_path, stopping) / "learner.yaml", home=tmp_path / "home")
    (run_id,) = tracking.list_runs(tmp_path / "home")["id"]
    run = client_of(tmp_path / "home").get_run(run_id)
    ended, begun = (run.data.metrics[f"simulations_{kind}"] for kind in ("new", "interrupted"))
    assert run.info.status == "KILLED" and 0 < ended < 5 <= ended + begun
    assert request(run_id, (), tmp_path / "home").study.data.samples == 100


def test_another_home_repeats_decides_and_audits_through_a_server(
    team, home, tmp_path, command, monkeypatch
):
    import mlflow

    other, loads = tmp_path / "other", pd.DataFrame({"load": [4.5, 5.5]})
    loads.to_csv("loads.csv", index=False)
    with mlflow_server(home) as uri, quickly(tmp_path):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        client = client_of(other, uri)
        places = [client.get_run(team.runs["larger"].run_id).info.artifact_uri]
        places.append(client.get_model_version_download_uri("budget", "1"))
        assert all(place.startswith("mlflow-artifacts:/") for place in places)
        champion = tracking.aliased(other, "budget", "champion")
        for name in ("larger", "learner"):
            again = orchestrator.run(team.runs[name].run_id, home=other)
            pd.testing.assert_frame_equal(
                decisions(again), decisions(team.runs[name]), check_exact=True
            )
            assert client.get_run(again.run_id).data.tags["repeats.decisions"] == "the same"
        assert tracking.aliased(other, "budget", "champion") == champion
        made = mlflow.pyfunc.load_model("models:/budget@champion").predict(loads)
        assert list(made["status"]) == ["optimal"] * 2
        assert command("audit", "budget@champion", "--instances", "loads.csv").status == 0
        source = mlflow.data.get_source(client.get_run(again.run_id).inputs.dataset_inputs[-1])
        assert len(pd.read_parquet(source.load(str(tmp_path)))) >= 80
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    assert orchestrator.load_policy(again.run_id, home).study == "learner"


def test_a_repeat_names_what_differs_and_refuses_a_changed_file(team, home, tmp_path, command):
    run_id = team.runs["learner"].run_id
    record = tracking.fetch_record(home, run_id)
    text = (record / "record.json").read_text()
    (record / "record.json").write_text(text.replace(f'"{version("PyYAML")}"', '"1.0"'))
    with quickly(tmp_path):
        result = command("run", run_id, "--home", home)
    assert result.status == 0 and f"PyYAML was 1.0, and is {version('PyYAML')}" in result.err
    (record / "files/0/sim.py").write_text("changed")
    with pytest.raises(InputError, match=r"sim\.py is not as it was run"):
        request(run_id, (), home)
    with pytest.raises(InputError, match="There is no run 0000"):
        request("0" * 32, (), home)


def test_the_defaults_of_a_repeat_follow_its_changes(team, tmp_path):
    changes = ["certify.max_failure_rate=0.01"]
    asked = request(team.runs["first"].run_id, changes, team.home)
    expected = load_study(written(tmp_path) / "budget.yaml", changes)
    assert asked.study.certify == expected.certify and expected.certify.instances == 321


@pytest.mark.parametrize("name", ["lvdc-2d", "microgrid-simplified", "load-shedding", "n1-case39"])
def test_a_resolved_study_reads_back_the_same(name, tmp_path):
    assert name in dict(bundled())
    study = load_study(name, {"description": "1e3"})
    content = resolved_study(study, check(study), str)
    (tmp_path / "study.yaml").write_text(as_yaml(content), encoding="utf-8")
    again = load_study(tmp_path)
    assert read_yaml(tmp_path / "study.yaml") == content
    assert dump_with_files(again, str) == dump_with_files(study, str)
    check(again)


@pytest.mark.parametrize(("study", "views"), [("budget", 3), ("learner", 3), ("tangents", 2)])
def test_every_column_of_each_saved_view_is_filled(team, study, views):
    client = client_of(team.home)
    experiment = client.get_experiment_by_name(study)
    saved = [text for key, text in experiment.tags.items() if "sharedViewState" in key]
    assert len(saved) == views
    for state in (json.loads(json.loads(text)["state"]) for text in saved):
        runs = client.search_runs([experiment.experiment_id], state["searchFilter"])
        assert runs, state
        for run in runs:
            filled = {
                f"{kind}.`{key}`" for kind in ("metrics", "tags") for key in getattr(run.data, kind)
            }
            assert set(state["selectedColumns"]) <= filled, run.info.run_name


def test_optuna_and_mlflow_agree_on_the_trials_and_the_chosen_one(team):
    import optuna
    from optuna.storages.journal import JournalFileBackend, JournalStorage

    file = team.artifact("learner", "optuna.log")
    study = optuna.load_study(
        study_name="learn", storage=JournalStorage(JournalFileBackend(str(file)))
    )
    client, experiment = client_of(team.home), team.logged("learner").info.experiment_id
    runs = client.search_runs([experiment], "tags.search = 'learn'")
    assert sorted(run.data.metrics["loss"] for run in runs) == sorted(t.value for t in study.trials)
    (chosen,) = [run for run in runs if run.data.tags["chosen"] == "true"]
    assert chosen.info.run_name == f"learn trial {study.best_trial.number} (chosen)"
    seconds = (chosen.info.end_time - chosen.info.start_time) / 1000
    assert study.best_trial.duration.total_seconds() == pytest.approx(seconds, abs=0.002)
    assert set(optuna.importance.get_param_importances(study)) == set(study.best_params)


def test_sync_sends_finished_runs_once_and_a_later_failed_audit_too(
    team, home, tmp_path, monkeypatch, command
):
    uri, old_id = f"sqlite:///{tmp_path}/team/shared.db", team.runs["learner"].run_id
    local = client_of(home)
    local.log_param(
        team.runs["first"].run_id, "task.simulator.command", '["a", "--token", "x7Qp2"]'
    )
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert [tracking.sync(home, "learner"), tracking.sync(home, "learner")] == [1, 0]
    result = command("sync", "--study", "budget", "--home", home)
    assert "Sent 1 run." in result.out and "may hold a password" in result.err
    shared, other = client_of(home, uri), tmp_path / "other"
    champion = shared.get_model_version_by_alias("learner", "champion")
    ours, theirs = local.get_run(old_id).data, shared.get_run(champion.run_id).data
    assert (ours.metrics, ours.params) == (theirs.metrics, theirs.params)
    assert request(old_id, (), other).study.name == "learner"
    assert orchestrator.load_policy(old_id, other).objection == ""

    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    pd.DataFrame({"load": [20.0 + n for n in range(9)]}).to_csv("loads.csv", index=False)
    with quickly(tmp_path):
        assert (
            command("audit", "learner@champion", "--instances=loads.csv", "--home", home).status
            == 3
        )
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert tracking.sync(home, "learner") == 1
    assert orchestrator.load_policy("learner@champion", other).objection == "failed its last audit"


def test_clean_leaves_the_champion_deciding_and_whatever_is_not_its_to_remove(
    team, home, command, no_sender
):
    def files():
        return {path for path in home.rglob("*") if path.is_file() and path.suffix != ".lock"}

    tracking.set_alias(home, "budget", "champion", 1)
    old = home / Path(team.runs["larger"].output).relative_to(team.home)
    (old / "notes.txt").write_text("mine")
    before, labels = files(), set(home.glob("labels/*/*"))
    shown = command("clean", "--keep", 0, "--home", home).out
    assert "would remove 1 run" in shown and "budget@champion" in shown and files() == before
    with tracking.start(home, "learner", "under way", warn=lambda _: None):
        kept = set(home.glob("checkpoints/*"))
        refused = command("clean", "--labels", "learner", "--yes", "--home", home)
        assert refused.status == 2 and "in use" in refused.err
        assert command("clean", "--keep", 0, "--yes", "--home", home).status == 0
    assert set(home.glob("checkpoints/*")) < kept and set(home.glob("labels/*/*")) == labels
    assert [path.name for path in old.iterdir()] == ["notes.txt"]
    assert not (home / "artifacts" / team.runs["larger"].run_id).exists()
    assert len(list(home.glob("artifacts/models/*"))) == 3
    assert [v.version for v in client_of(home).search_model_versions("name = 'budget'")] == [1]
    policy = orchestrator.load_policy("budget@champion", home)
    assert policy.decide(pd.DataFrame({"load": [5.0]}))["status"][0] == "optimal"

    named = team.runs["tangents"].run_id, "--labels", "tangents"
    assert command("clean", *named, "--yes", "--home", home).status == 0
    assert set(tracking.list_runs(home)["study"]) == {"budget", "learner"}
    assert set(home.glob("labels/*/*")) < labels
    assert "shares its labels" in command("clean", "--labels", "budget", "--home", home).err
