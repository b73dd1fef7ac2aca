from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.load_shedding.model.problem import Method
from orchestrator_tasks.load_shedding.settings import LoadSheddingSettings
from orchestrator_tasks.load_shedding.task import LoadShedding
from scipy.stats import ttest_rel

import orchestrator
from benchmarks._frequency_oracle import UNITS
from orchestrator.certifying.savings import Saving
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.training import Recipe, Trained
from orchestrator.runtime.asking import answer
from orchestrator.runtime.progress import Silent
from orchestrator.sections import EngineSettings
from orchestrator.settings.loading import load_study
from orchestrator.study.audit import audit
from tests.study.tiny import certified_days

DAYS = pd.DataFrame(
    {
        "day": ["weekday"] * 3 + ["sunday"] * 2,
        "demand_mw": [20.8, 30.2, 35.5, 19.0, 27.7],
        "renewables_mw": [1.3, 2.4, 1.4, 1.4, 1.4],
    }
)


@pytest.fixture(scope="module")
def overrides(tmp_path_factory):
    place = tmp_path_factory.mktemp("shedding")
    DAYS.to_csv(place / "days.csv", index=False)
    return {
        "engine.kind": "inline",
        "task.days": str(place / "days.csv"),
        "task.dispatches.keep": 10,
        "task.paper_splits": 2,
        "task.min_saving_percent": 50,
        "data.samples": 2000,
        "learn.trials": 2,
        "refine.rounds": 1,
        "refine.instances": 2,
        "certify": {"instances": 6, "max_failure_rate": 0.5},
    }


@pytest.fixture(scope="module")
def summary(overrides):
    place = Path(overrides["task.days"]).parent
    return orchestrator.run("load-shedding", overrides=overrides, home=place, out=place / "out")


@pytest.fixture(scope="module")
def decisions(summary):
    return pd.read_parquet(Path(summary.output, "decisions.parquet"))


def test_the_results_follow_from_the_published_schedules(island, summary, decisions):
    assert list(decisions["method"].unique()) == ["baseline", "control", "tobit", "tree"]
    for method, hours in decisions.groupby("method"):
        assert hours[list(DAYS)].values.tolist() == DAYS.values.tolist()
        points = hours.merge(pd.DataFrame({"lost_unit": range(1, 12)}), how="cross")
        running = hours[island.fleet.columns].to_numpy().ravel() > 0
        shed = island.simulator.simulate(points[running])["shed_mw"].sum()
        figures = summary.results["schedules"]["price_10"][method]
        assert figures["total_cost"] == pytest.approx(hours["cost"].sum() + 10 * shed)
    assert summary.results["tree_mae_mw"] < summary.results["tobit_mae_mw"] < 1


@pytest.fixture(scope="module")
def unseen(overrides):
    """The certification's days, drawn again."""
    return certified_days("load-shedding", Path(overrides["task.days"]).parent, overrides)


def test_the_saving_and_the_certificate_are_those_of_days_that_no_refit_saw(summary, unseen):
    policy = orchestrator.load_policy(summary.output)
    task, study = policy.task, load_study("load-shedding", {"refine.instances": 2})
    seen = pd.concat([DAYS, *task.refinement(study, None, "refits").drawn_days()])
    assert not set(pd.concat(unseen)["demand_mw"]) & set(seen["demand_mw"])

    def total(hours):
        checked = answer(task.verify(hours), lambda points: label_directly(task.simulator, points))
        assert checked["verified"].all()
        return checked["cost"].sum() + 10 * checked["shed_mw"].sum()

    ours = sum(total(policy.decide(day, uncertified=True)) for day in unseen)
    baseline = sum(total(task.scheduler(Method(), policy.solve).decide(day)) for day in unseen)
    assert summary.results["saving_percent"] == pytest.approx(100 * (1 - ours / baseline))
    assert summary.certificate.failure_rate_bound == pytest.approx(1 - 0.05 ** (1 / 6))
    assert "the control, which has no model, saves" in summary.verdict


def test_a_savings_interval_is_the_paired_t_interval_where_the_rivals_cost_is_steady():
    costs, rivals = np.random.default_rng(0).normal(97, 2, 20), np.full(20, 100.0)
    saving = Saving.of(np.r_[costs, np.nan], np.r_[rivals, 1], 0.9)
    expected = ttest_rel(rivals, costs).confidence_interval(0.9)
    assert (saving.low_percent, saving.high_percent) == pytest.approx(expected)
    assert saving.instances == 20


def test_an_audit_counts_days_and_names_the_one_outside_the_certified_range(
    summary, unseen, tmp_path
):
    days = [*unseen[:2], DAYS.tail(2).assign(demand_mw=[19, 45])]
    named = [day.assign(day=f"day {at}") for at, day in enumerate(days)]
    pd.concat(named).to_csv(tmp_path / "days.csv", index=False)
    inline = EngineSettings(kind="inline")
    found = audit(summary.output, tmp_path / "days.csv", tmp_path, inline, Silent())
    assert (found.instances, found.out_of_range) == (3, 1)


def test_an_hours_cost_is_its_fuel_blocks_and_starts(island, decisions):
    day = decisions.query("method == 'tree' and day == 'weekday'")
    p, size = day[island.fleet.columns].to_numpy(), UNITS["max_mw"].values / 3
    cost = (p > 0) @ UNITS["c0"] + ((p > 0) & (p[[2, 0, 1]] == 0)) @ UNITS["start_cost"]
    for b in (1, 2, 3):
        price = UNITS["c1"] + UNITS["c2"] * size * (2 * b - 1)
        cost += np.clip(p - (b - 1) * size, 0, size) @ price
    np.testing.assert_allclose(day["cost"], cost)


def test_the_report_owns_up_to_a_missed_target_and_to_every_loss(summary):
    assert not summary.met and "The target was to save 50 %" in summary.verdict
    report = Path(summary.output, "report.html").read_text(encoding="utf-8")
    losses = 0
    for figures in summary.results["schedules"].values():
        totals = {name: found["total_cost"] for name, found in figures.items()}
        bar = min(totals.pop("baseline"), totals.pop("control"))
        bars = dict.fromkeys(totals, bar) | {"tree": min(bar, totals["tobit"])}
        losses += sum(totals[name] > bars[name] for name in totals)
    assert report.count("model loses to") == losses > 0


def test_the_policy_repeats_the_studys_schedule_and_verifies_it(summary, decisions):
    decided = orchestrator.load_policy(summary.output).decide(DAYS, verify=True)
    published = decisions[decisions["method"] == "tree"].drop(columns=["method", "hour"])
    pd.testing.assert_frame_equal(decided[published.columns], published.reset_index(drop=True))
    assert decided["verified"].all()


def test_an_hour_with_a_deep_nadir_is_not_verified(decisions):
    limit = decisions["nadir_hz"].mean()
    task = LoadShedding(LoadSheddingSettings(max_dip_hz=50 - limit))
    checked = answer(task.verify(decisions), lambda points: label_directly(task.simulator, points))
    assert checked["verified"].tolist() == (decisions["nadir_hz"] >= limit).tolist()


def test_refits_lower_the_simulated_cost_and_keep_the_best_round(island, island_rows):
    study = load_study("load-shedding", {"refine.rounds": 3, "refine.instances": 1})
    recipe = Recipe(island.features, island.target, "tobit", {}, 0)
    first = Trained(recipe.fit(island_rows), recipe, island_rows, island_rows)
    refits = replace(island.refinement(study, first, "refits"), price_per_mw=50)
    workers = SimpleNamespace(map=lambda work, shared, items: [work(shared, i) for i in items])
    state, steps = refits.start(), []
    for _ in range(3):
        asking = refits.iterate(state, workers)
        steps.append(answer(asking, lambda points: label_directly(island.simulator, points)))
        state = steps[-1].state
    best = min((step.state.latest for step in steps), key=lambda attempt: attempt.total)
    assert [step.done for step in steps] == [False, False, True]
    assert state.trained is best.trained and best.total < 0.995 * state.first_total
    assert not set(refits.drawn_days()[0]["demand_mw"]) & set(island.days["demand_mw"])
