from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.microgrid.simulator.limits import MicrogridSimulator
from orchestrator_tasks.microgrid.simulator.profiles import OCTOBER_WEEKDAY, read_profile

import orchestrator
from orchestrator.runtime.progress import Silent
from tests.study.tiny import certified_days

QUICK = {"engine.kind": "inline", "task.tree.rounds": 1, "task.seeds": 2, "certify.instances": 0}
OVERLOADED = OCTOBER_WEEKDAY.table().replace({"load_factor": {0.632: 1.3, 0.566: 1.3}})


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    return tmp_path_factory.mktemp("microgrid")


def run(place, out, changes=(), progress=None):
    return orchestrator.run(
        "microgrid-simplified",
        overrides={**QUICK, **dict(changes)},
        home=place / "home",
        out=place / out,
        progress=progress,
    )


class Impatient(Silent):
    """Presses Ctrl-C after the first iteration of the second strategy."""

    def advance(self, what, done, total):
        if what == "iterations of sensitivity":
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def stopped(place):
    progress, warnings = Impatient(), []
    progress.warn = warnings.append
    with pytest.raises(KeyboardInterrupt):
        run(place, "out", progress=progress)
    return pd.read_csv(place / "out/best-so-far.csv", float_precision="round_trip"), warnings


@pytest.fixture(scope="module")
def summary(place, stopped):
    return run(place, "out")


@pytest.fixture(scope="module")
def policy(summary):
    return orchestrator.load_policy(summary.output)


def test_a_stopped_run_leaves_its_best_schedule_until_the_results_replace_it(
    stopped, policy, place
):
    schedule, warnings = stopped
    assert any(str(place / "out/best-so-far.csv") in warning for warning in warnings)
    assert policy.task.simulator.simulate(schedule)["feasible"].tolist() == [True] * 24
    assert schedule["cost"].sum() == pytest.approx(2729.91, abs=0.3)
    assert not (place / "out/best-so-far.csv").exists()


def test_each_method_has_a_day_of_decisions_that_agree_with_the_simulator(summary, policy):
    decisions = pd.read_parquet(Path(summary.output, "decisions.parquet"))
    assert decisions["method"].unique().tolist() == ["economic", "sensitivity", "tree", "best"]
    assert decisions["hour"].tolist() == list(range(24)) * 4
    assert decisions["verified"].equals(policy.task.simulator.simulate(decisions)["feasible"])
    for method, rows in decisions.groupby("method"):
        assert rows["cost"].sum() == pytest.approx(summary.results[method]["cost"])
        assert rows["verified"].all() == (rows["status"] == "feasible").all()
    assert summary.met and not summary.results["economic"]["feasible"]
    assert summary.results["over_seeds"]["tree"]["runs"] == 2
    assert {plot.stem for plot in Path(summary.output, "plots").iterdir()} >= {
        *("schedule", "storage", "voltage-envelope", "violations-by-scenario"),
        "cost-against-simulator-calls",
    }


def test_the_policy_schedules_and_verifies_another_day_under_that_days_load(policy):
    tomorrow = OCTOBER_WEEKDAY.table().sample(frac=1, random_state=0)
    tomorrow = tomorrow.assign(load_factor=0.7 * tomorrow["load_factor"], note=tomorrow["hour"])
    schedule = policy.decide(tomorrow, verify=True)
    assert schedule["verified"].all() and (schedule["status"] == "feasible").all()
    assert schedule["hour"].equals(schedule["note"])
    assert schedule["load_factor"].equals(tomorrow["load_factor"])
    assert not policy.task.simulator.simulate(schedule)["feasible"].all()  # under the study's load


def test_the_policy_gives_no_set_points_for_an_impossible_day(policy):
    schedule = policy.decide(OVERLOADED, verify=True)
    assert (schedule["status"] == "no_solution").all() and not schedule["verified"].any()
    assert schedule["dg_1_mw"].isna().all()
    assert schedule["hour"][schedule["fails"] != ""].tolist() == [9, 19]


def test_the_certificate_counts_drawn_days_and_the_impossible_ones_fail(place):
    changes = {"task.strategy": "sensitivity", "task.compare": [], "certify.instances": 3}
    summary = run(place, "unseen", changes := changes | {"task.unseen.load": [0.6, 1.6]})
    policy = orchestrator.load_policy(summary.output)
    days = certified_days("microgrid-simplified", place / "home", {**QUICK, **changes})
    for column in ("load_factor", "pv_factor", "wind_factor", "buy_price"):
        assert len({day[column].sum() for day in [*days, OCTOBER_WEEKDAY.table()]}) == 4
    schedules, costs = policy.decide(pd.concat(days, ignore_index=True), uncertified=True), []
    for at, day in enumerate(days):
        hours = schedules.iloc[24 * at : 24 * (at + 1)]
        if hours["cost"].notna().all():
            profile = read_profile(day, OCTOBER_WEEKDAY)
            simulator = MicrogridSimulator(policy.task.day.feeder, profile)
            assert simulator.simulate(hours)["feasible"].all()
            costs.append(hours["cost"].sum())
    found = summary.results["unseen"]["sensitivity"]
    assert 0 < summary.certificate.unsolved == found["failed_days"] == 3 - len(costs) < 3
    assert found["mean_cost"] == pytest.approx(np.mean(costs)) and not summary.met


def test_a_study_without_a_feasible_schedule_names_the_hours_and_limits(place):
    OVERLOADED.to_csv(place / "overloaded.csv", index=False)
    changes = {"task.profile": str(place / "overloaded.csv"), "task.compare": []}
    summary = run(place, "impossible", changes)
    assert not summary.met
    assert "No feasible schedule" in summary.verdict
    assert "undervoltage in hours 9, 19" in summary.verdict
