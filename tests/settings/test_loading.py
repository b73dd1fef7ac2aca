import pickle
import subprocess
import sys

import pytest

from orchestrator import InputError
from orchestrator.sections import Study
from orchestrator.settings.loading import bundled, load_study, study_path
from orchestrator.settings.registry import task_class

MINIMAL = {"name": "mine", "task": {"kind": "n1_dispatch", "network": "case39"}}


@pytest.mark.parametrize("name", dict(bundled()))
def test_every_bundled_study_is_valid_and_described(name):
    study = load_study(name)
    assert study.name == name and study.description
    assert type(study) is Study and pickle.loads(pickle.dumps(study)) == study


def test_listing_imports_no_task_and_no_numerical_library():
    code = (
        "import sys, orchestrator.cli, orchestrator.settings.loading as study; study.bundled();"
        "print(*{'orchestrator_tasks', 'numpy', 'pandas', 'ray', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_overrides_lie_over_the_file_and_the_file_over_the_tasks_defaults(monkeypatch):
    defaults = {"refine": {"rounds": 11, "instances": 12, "neighbours": 13}}
    monkeypatch.setattr(task_class("n1_dispatch"), "defaults", defaults)
    given = {**MINIMAL, "refine": {"rounds": 21, "instances": 22}, "data": None}
    for overrides in (["refine.rounds=5", "refine.rounds = 31"], {"refine.rounds": 31}):
        refine = load_study(given, overrides).refine
        assert (refine.rounds, refine.instances, refine.neighbours) == (31, 22, 13)
    assert given["refine"]["rounds"] == 21 and defaults["refine"]["rounds"] == 11


def test_overrides_reach_numbered_keys_list_items_and_new_sections():
    changes = ["task.generators.30.max_mw=9e2", "task.exempt.0=1-2", "learn.params.max_depth=4"]
    study = load_study("n1-case39", changes)
    assert study.task.generators["30"].max_mw == 900
    assert study.task.generators["30"].cost_per_mwh == 30
    assert (study.task.exempt, study.learn.params["max_depth"]) == (("1-2",), 4)
    assert load_study(study, ["seed=7"]) == study.model_copy(update={"seed": 7})


def test_a_path_is_relative_to_where_it_was_written(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/study.yaml").write_text(
        "name: a\ntask: {kind: n1_dispatch, network: grid.m}"
    )
    for folder in (tmp_path, tmp_path / "study"):
        (folder / "grid.m").touch()
    monkeypatch.chdir(tmp_path)
    assert load_study("study").task.network == tmp_path / "study/grid.m"
    assert load_study("study", ["task.network=grid.m"]).task.network == tmp_path / "grid.m"
    swept = load_study(MINIMAL, {"task.network": "grid.m"}, overrides_base=tmp_path / "study")
    assert swept.task.network == tmp_path / "study/grid.m"


def test_an_output_folder_does_not_hide_the_bundled_study_of_its_name(tmp_path, monkeypatch):
    (tmp_path / "n1-case39").mkdir()
    monkeypatch.chdir(tmp_path)
    assert study_path("n1-case39").name == "n1-case39.yaml"


def test_mistakes_in_the_task_the_file_and_the_overrides_come_together(tmp_path):
    path = tmp_path / "a.yaml"
    path.write_text("name: a\ntask:\n  kind: n1_dispatch\n  netwrok: case39\nseed: -1\n")
    with pytest.raises(InputError) as caught:
        load_study(path, ["certify.confidence=95"])
    for part in (
        "a.yaml, line 4: task.netwrok: unknown key. Did you mean 'network'?",
        "a.yaml, line 5: seed: must be at least 0, not -1",
        "a.yaml, override: certify.confidence: must be below 1, not 95",
    ):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("study", "overrides", "message"),
    [
        ("n1-case93", [], "Did you mean 'n1-case39'"),
        ("none.yaml", [], "there is no file none.yaml"),
        ({"name": "a"}, [], "a study needs `task: {kind"),
        ({"name": "a", "tasks": {}}, [], "tasks: unknown key. Did you mean 'task'"),
        (MINIMAL, ["task.kind=n1"], "task.kind: unknown task 'n1'"),
        (MINIMAL, ["solve.formulation=bigm"], "solve.formulation: .*'big_m'"),
        (MINIMAL, ["seed"], "write key=value"),
        (MINIMAL, ["data..samples=1"], "a key is written like"),
        (MINIMAL, ["name.first=a"], "name is a value"),
        (MINIMAL, ["task.exempt=[a", "seed=1"], "--set task.exempt: .*not valid YAML"),
        ("n1-case39", ["task.exempt.4=a"], "a list of 1, counted from 0"),
    ],
)
def test_a_study_that_cannot_be_loaded_says_why(study, overrides, message):
    with pytest.raises(InputError, match=message):
        load_study(study, overrides)
