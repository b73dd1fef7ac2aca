import shutil

import pandas as pd
import pytest

import orchestrator
from orchestrator import tracking
from orchestrator.runtime.progress import Silent
from orchestrator.sections import BudgetSettings
from tests.service.toy import write_toy
from tests.tracking.servers import client_of
from tests.tracking.studies import sending_here


class Notes(Silent):
    def __init__(self):
        self.note, self.warnings = "", []

    def end(self, stage, note):
        self.note = note if stage == "promote" else ""

    def warn(self, message):
        self.warnings.append(message)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A home whose champion has a margin of 0.1."""
    folder = tmp_path_factory.mktemp("promotion")
    overrides = ["engine.kind=inline", "margin.value=0.1"]
    orchestrator.run(write_toy(folder), overrides=overrides, home=folder / "home")
    return folder / "home"


@pytest.fixture
def home(first, tmp_path):
    return shutil.copytree(first, tmp_path / "home")


@pytest.fixture
def challenge(home, toy):
    """Runs the study again."""

    def challenge(*overrides):
        notes, overrides = Notes(), ["engine.kind=inline", *overrides]
        with sending_here():
            orchestrator.run(toy, overrides=overrides, home=home, progress=notes)
        return notes

    return challenge


def champion(home):
    return tracking.aliased(home, "toy", "champion")


def test_the_cheaper_policy_takes_over_and_decides_and_a_costlier_does_not(
    home, challenge, command
):
    assert champion(home) == 1
    assert "on the same 20 fresh instances" in challenge("margin.value=0.05").note
    assert champion(home) == 2
    note = challenge("margin.value=0.07").note
    assert champion(home) == 2 and note.startswith("version 3 does not become")
    assert client_of(home).get_model_version("toy", "3").tags["promotion"] == note

    def decided_x():
        pd.DataFrame({"load": [1.0]}).to_csv("loads.csv", index=False)
        line = "decide toy@champion --instances loads.csv --out x.csv --home"
        assert command(*line.split(), home).status == 0
        return pd.read_csv("x.csv")["x"][0]

    assert decided_x() == pytest.approx(0.55, abs=0.01)
    assert command("promote", "toy/1", "--home", home).status == 0
    assert decided_x() == pytest.approx(0.50, abs=0.01)
    assert command("promote", "toy/9", "--home", home).status == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("certify.max_failure_rate=0.01", ""),
        ("promote.enabled=false", ""),
        ("task.accept=flow <= 0.7", "another task.accept"),
        ("certify={instances: 10, max_failure_rate: 0.5}", "stricter target"),
        ("certify.max_failure_rate=0.2", "stricter target"),  # though its bound is below 0.1
    ],
)
def test_a_cheaper_policy_with_a_weaker_claim_does_not_take_over(home, challenge, change, reason):
    assert reason in challenge("margin.value=0.05", change).note
    assert champion(home) == 1


def test_a_corrected_simulator_stops_the_champion_and_then_replaces_it_at_any_cost(
    home, challenge, toy
):
    simulator = toy.with_name("simulator.py")
    simulator.write_text(simulator.read_text().replace('"flow": x', '"flow": 2 * x'))
    assert "Audit failed: 20 of 20" in challenge("certify.max_failure_rate=0.01").warnings[-1]
    assert orchestrator.load_policy("toy@champion", home).objection == "failed its last audit"
    challenge()
    assert champion(home) == 3


def test_a_champion_that_was_certified_on_another_simulator_gives_way(home, challenge):
    assert "on another simulator" in challenge("task.simulator.version=2", "margin.value=0.2").note
    assert champion(home) == 2


@pytest.mark.parametrize(
    ("budget", "asked", "simulated"), [(500, False, False), (500, True, True), (None, False, True)]
)
def test_a_study_on_a_budget_simulates_for_promotion_only_if_it_asks(
    home, challenge, toy, monkeypatch, budget, asked, simulated
):
    from orchestrator.study import loop

    promote, stored = loop.promote, []

    def watched(lab, *others, **options):
        stored.append(set(home.glob("labels/*/*")))
        lab.study = lab.study.model_copy(update={"budget": BudgetSettings(simulations=budget)})
        promote(lab, *others, **options)

    monkeypatch.setattr(loop, "promote", watched)
    if not asked:
        toy.write_text(toy.read_text().replace("promote: {instances: 20}", ""))
    note = challenge("margin.value=0.05").note
    assert champion(home) == 2
    assert (set(home.glob("labels/*/*")) > stored[0]) == simulated
    assert ("without the simulator" in note) != simulated
