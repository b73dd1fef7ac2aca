from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.small_signal.paper.comparison import price_draws

import orchestrator
from orchestrator.settings.loading import load_study

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))


@pytest.fixture(scope="module")
def labels(task):
    return task.simulator.simulate(REFERENCE)


def test_the_margins_explain_every_verdict_of_the_reference(task, labels):
    damping, headroom = labels.filter(like="damping["), labels.filter(like="headroom[")
    np.testing.assert_allclose(damping.min(axis=1), REFERENCE["min_damping"], atol=2e-4)
    assert list(headroom.min(axis=1) >= 0) == list(REFERENCE["static_ok"])
    least_mvar = headroom.filter(like="_mvar ").min(axis=1)
    np.testing.assert_allclose(least_mvar, REFERENCE["q_margin_mvar"], atol=0.02)
    assert not task.rejected(labels).any()


def test_a_dispatch_that_fails_with_all_its_margins_kept_is_a_rejection(task, labels):
    assert list(task.rejected(labels.assign(secure=False))) == list(REFERENCE["secure"])


def test_the_clearance_is_a_distance_in_mw_whatever_the_limits_unit(build):
    clearance = "{static_mw: 2, upper_mw: 0, slow_damping: 0.01, fast_damping: 0.001}"
    task = build(f"task.clearance={clearance}")
    bounds = {limit.column: limit.bound for limit in task.limits(list(task.simulator.outputs))}
    assert bounds["damping[slow without 4-7]"] == pytest.approx(0.04)
    assert bounds["damping[fast without 2-3]"] == pytest.approx(0.031)
    assert bounds["headroom[gen_2_max_mvar without 1-2]"] == 0
    assert bounds["headroom[branch_1-5_mva without 1-2]"] == 0
    # Each of four generators takes about a MW off the slack for each of its own.
    assert bounds["headroom[gen_1_min_mw intact]"] == pytest.approx(2 * 4**0.5, rel=0.1)


@pytest.mark.parametrize(
    "change", ["learn.trials=0", "data.samples=400", "margin.value=8", "task.outputs=verdict"]
)
def test_a_setting_of_the_classifier_selects_the_papers_method(change):
    assert load_study("small-signal-case14").budget.simulations
    study = load_study("small-signal-case14", [change])
    assert not study.budget.simulations and study.learn.model == "pruned_mlp"


def test_a_budget_is_refused_where_no_damping_is_returned():
    with pytest.raises(orchestrator.InputError, match="outputs: verdict"):
        load_study("small-signal-case14", ["task.outputs=verdict", "budget.simulations=100"])


def test_a_small_budget_gives_secure_dispatches_near_the_best(task, tmp_path):
    branches = [name.split()[1] for name in task.system.case_names[1:]]
    changes = {
        "engine.kind": "inline",
        "budget.simulations": 48,
        "task.exempt_outages": sorted({*branches, *task.settings.exempt_outages} - {"4-7"}),
        "task.comparison.instances": 3,
        "task.prices": {"low": 10, "high": 10.1},
        "certify": {"instances": 60, "max_failure_rate": 0.05, "attempts": 1},
    }
    summary = orchestrator.run("small-signal-case14", overrides=changes, home=tmp_path)
    assert summary.met and summary.simulations.learning <= 48
    policy = orchestrator.load_policy(summary.output)
    made = policy.decide(draws := price_draws(policy.task))
    labels = policy.task.simulator.simulate(made)
    assert labels["secure"].all()
    outputs = np.column_stack([labels["slack_mw"], made[list(policy.task.simulator.inputs)]])
    cost = (draws * outputs).sum(axis=1).mean()
    assert summary.results["network"]["mean_cost"] == pytest.approx(cost)
    assert cost == pytest.approx(summary.results["best_secure"]["mean_cost"], rel=0.003)
