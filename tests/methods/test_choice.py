import pytest

from orchestrator import InputError
from orchestrator.cli import main
from orchestrator.methods.choice import choose
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from tests.methods.test_emulator import write

DISC = "def simulate(x, y, radius):\n    return {'reach': x * x + y * y - radius**2}"


@pytest.fixture
def own(tmp_path):
    path = write(tmp_path, DISC, accept="reach <= 0", maximise="x + y")
    return lambda **changes: load_study(path, {"budget": None, **changes})


def method_of(study):
    return choose(study, check(study)).name


def test_a_learners_setting_implies_the_classifier_unless_the_study_names_its_method(own):
    assert method_of(own()) == "emulator"
    assert method_of(own(**{"margin.trials": 3})) == "classifier"
    assert method_of(own(method="classifier")) == "classifier"
    assert own(method="emulator").budget.simulations == 200


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("ac-case30", {}, "tangents"),
        ("ac-case30", {"method": "emulator"}, "emulator"),
        ("small-signal-case14", {}, "emulator"),
        ("lvdc-2d", {}, "classifier"),
        ("microgrid-simplified", {"task.strategy": "sensitivity"}, "sensitivity cuts"),
    ],
)
def test_a_bundled_study_names_its_method(name, changes, expected):
    assert method_of(load_study(name, changes)) == expected


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"method": "tangents"}, "derivatives"),
        ({"method": "classifier", "budget": {"simulations": 300}}, "takes no budget"),
        ({"method": "classifier", "task.periods": 2}, "no periods"),
        (
            {"method": "emulator", "margin.value": 5},
            "margin.value: the method emulator would ignore",
        ),
        ({"budget": {"simulations": 99}, "learn.model": "tree"}, "learn.model"),
        ({"method": "classifier", "budget": {"round": 4}}, "budget.round"),
        ({"method": "emulater"}, "Did you mean 'emulator'"),
    ],
)
def test_a_method_that_cannot_run_the_study_is_refused(own, changes, cause):
    with pytest.raises(InputError, match=cause):
        check(own(**changes))


def test_check_prints_the_method_and_why(capsys):
    with pytest.raises(SystemExit):
        main(["check", "ac-case30"])
    assert "Method: tangents, because the study has a budget" in capsys.readouterr().out
