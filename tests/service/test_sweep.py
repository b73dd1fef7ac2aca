import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.service.submission import pack
from orchestrator.service.sweep_file import load_sweep
from orchestrator.settings.loading import bundled, bundled_files, load_study
from tests.tracking.servers import client_of


def sweep_of(toy, text):
    toy.with_name("sweep.yaml").write_text(f"study: study.yaml\n{text}")
    return toy.with_name("sweep.yaml")


def test_members_are_every_combination_with_the_command_lines_changes(toy):
    path = sweep_of(
        toy, "set: {data.samples: 50}\nmatrix: {margin.value: [0, 1e-2]}\nseeds: [3, 4]"
    )
    studies = load_sweep(path, ["data.samples=60"]).studies
    assert [(s.margin.value, s.seed) for s in studies] == [(0, 3), (0, 4), (0.01, 3), (0.01, 4)]
    assert {(s.data.samples, s.certify.instances, s.promote.enabled) for s in studies} == {
        (60, 40, True)
    }


def test_members_with_different_tasks_are_not_promoted(toy):
    path = sweep_of(toy, "matrix: {task.accept: [flow <= 0.6, flow <= 0.9]}")
    assert [study.promote.enabled for study in load_sweep(path).studies] == [False, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a matrix or seeds"),
        ("seed: [1]", "Did you mean 'seeds'"),
        ("seeds: [1, 1]", "seed has the value 1 twice"),
        ("matrix: {margin.value: 0.1}", "line 2: matrix.margin.value: must be a list"),
        ("matrix: {margin.value: []}", "at least 1"),
        ("matrix: {margin.valeu: [1, 2]}", "no member is valid.*Did you mean 'value'"),
        ("matrix: {name: [a, b]}", "cannot vary"),
        ("set: {seed: 1}\nseeds: [2]", "both set and varied"),
        (f"seeds: {list(range(1001))}", "1,001 members; the limit is 1,000"),
        (f"matrix: { {f'k{n}': [1, 2, 3] for n in range(200)} }", "over a trillion members"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_a_sweep_is_named(toy, text, message):
    with pytest.raises(InputError, match=message):
        load_sweep(sweep_of(toy, text))


def test_a_users_file_where_a_sweep_would_write_is_refused_before_any_member_runs(toy, command):
    for name in ("members.csv", "members/2/study.json"):
        (mine := Path("out", name)).parent.mkdir(parents=True, exist_ok=True)
        mine.write_text("mine")
        result = command("sweep", sweep_of(toy, "seeds: [0, 1]"), "--out", "out")
        assert (result.status, mine.read_text()) == (2, "mine") and name in result.err
        mine.unlink()


def test_a_dry_run_refuses_the_settings_that_a_method_would_ignore(toy, command):
    path = sweep_of(toy, "set: {budget.simulations: 40}\nmatrix: {learn.model: [tree, forest]}")
    result = command("sweep", path, "--dry-run")
    assert result.status == 2 and "would ignore this" in result.err


@pytest.mark.parametrize("name", bundled_files("sweeps"))
def test_every_member_of_a_bundled_sweep_is_valid(name):
    assert [member.refusal for member in load_sweep(name).members if not member.study] == []


@pytest.mark.parametrize("name", dict(bundled()))
def test_a_study_that_is_packed_for_a_job_reads_back_the_same(name, tmp_path):
    study = load_study(name)
    _, file = pack(study, tmp_path)
    sent, arrived = (  # a file counts by its content, since it has moved
        json.dumps(one.model_dump(), default=lambda path: path.read_text(), sort_keys=True)
        for one in (study, load_study(tmp_path / file))
    )
    assert arrived == sent


def test_a_packed_sweep_carries_each_members_files(toy, tmp_path):
    (toy.parent / "other").mkdir()
    toy.with_name("other").joinpath("simulator.py").write_text("def simulate(): 'other'")
    functions = "[simulator.py:simulate, other/simulator.py:simulate, missing.py:simulate]"
    sweep = load_sweep(sweep_of(toy, f"matrix: {{task.simulator.function: {functions}}}"))
    (tmp_path / "job").mkdir()
    _, file = pack(sweep, tmp_path / "job")
    shutil.rmtree(toy.parent)
    arrived = load_sweep(tmp_path / "job" / file)
    texts = [study.task.simulator.function.file.read_text() for study in arrived.studies]
    assert ["'other'" in text for text in texts] == [False, True]
    assert "missing.py" in arrived.members[2].refusal


@pytest.mark.timeout(900)
def test_members_share_their_labels_and_a_parent_and_outlast_a_failure(
    toy, command, watch, monkeypatch
):
    monkeypatch.setenv("TOY_WATCH", str(watch.folder))
    path = sweep_of(toy, "matrix: {margin.value: [0.05, 0.1, -1, 0.2]}")
    Path("out/members/4/plots").mkdir(parents=True)  # which a study refuses to replace
    result = command("sweep", path, "--json", "--home", "home", "--out", "out")
    summary, table = json.loads(result.out), pd.read_csv("out/members.csv")
    assert result.status == 1 and list(table["result"]) == ["met", "met", "failed", "failed"]
    assert "at least 0" in table["error"][2] and "would be replaced" in table["error"][3]
    assert "cheapest certified one is member 1" in summary["verdict"]
    assert (summary["winner"], summary["certificate"]["met"]) == (1, True)
    assert table["mean_cost"][1] - table["mean_cost"][0] == pytest.approx(0.05, abs=0.005)
    assert watch.calls().duplicated(["x", "load"]).sum() <= 2 * 8  # which check the cache
    assert table["simulations_cached"].sum() >= 100

    client = client_of(Path("home").resolve())
    query = f"tags.`mlflow.parentRunId` = '{summary['run_id']}'"
    members = client.search_runs([client.get_experiment_by_name("toy").experiment_id], query)
    assert {run.info.run_name for run in members} == {"margin.value=0.05", "margin.value=0.1"}
    artifacts = {file.path for file in client.list_artifacts(summary["run_id"])}
    assert artifacts >= {"members.json", "report.html", "cost-against-risk.png", "sweep.yaml"}
    parent = client.get_run(summary["run_id"]).data
    calls = parent.metrics["simulations_new"] + parent.metrics["simulations_rechecked"]
    assert calls == len(watch.calls()) and parent.tags["best.run_id"] == table["run_id"][0]
    assert parent.metrics["failure_rate_bound"] == summary["certificate"]["failure_rate_bound"]
    assert "member 2: certify: started" in result.err
    assert 'href="members/2/report.html"' in Path("out/report.html").read_text()
    assert 'href="../../report.html"' in Path("out/members/2/report.html").read_text()
    assert client.get_model_version_by_alias("toy", "champion").run_id == table["run_id"][0]
