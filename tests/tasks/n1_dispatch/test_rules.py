"""Rules that the simulator proves, and the sparse factors of a large grid."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from orchestrator_tasks.n1_dispatch.model import exact
from orchestrator_tasks.n1_dispatch.simulator import factors
from orchestrator_tasks.n1_dispatch.task import N1Dispatch, dispatch

import orchestrator
from orchestrator.settings.loading import load_study
from tests.tasks.n1_dispatch.oracle import Oracle, bundled, sampled
from tests.tasks.n1_dispatch.test_task import PRICES, scaled

LIMIT_MW = 1000


@pytest.fixture(scope="module")
def task():
    return bundled(line_limit_mw=LIMIT_MW, sampling="auto", rules="proved")


@pytest.fixture(scope="module")
def optimum(task):
    """An instance, and its cost by the whole LP."""
    instance = scaled(task, 1.1)
    return instance, Oracle(task).least_cost(instance.to_numpy()[0], PRICES)


def test_a_rule_rejects_its_own_dispatch_and_none_that_is_secure(task):
    rows = sampled(task, 300)
    points, secure = rows[list(task.simulator.inputs)].to_numpy(), rows["secure"].to_numpy()
    hinged = 0
    for point in points[~secure][:30]:
        rules = task.broken_rules(point)
        assert rules.slack(point[None]) < 0 and rules.slack(points[secure]).min() > -2e-3
        hinged += rules.normals[:, len(point) :].any()
    assert hinged and not len(task.broken_rules(points[secure][0]))


def test_the_reference_is_the_same_with_rules_in_place_of_copies(task, optimum, monkeypatch):
    monkeypatch.setattr(exact, "_COPIED", 0)
    assert task.reference(optimum[0]) == pytest.approx([optimum[1]], rel=1e-8)


def test_a_grid_too_large_for_dense_factors_gives_the_same_answers(task, optimum, monkeypatch):
    monkeypatch.setattr(factors, "_BLOCK_ENTRIES", 500)
    large, rows = N1Dispatch(task.settings), sampled(task, 100)
    assert large.system.by_load.matrix is None and 0 < rows["secure"].mean() < 1
    assert large.simulator.simulate(rows)["secure"].tolist() == rows["secure"].tolist()
    assert large.reference(optimum[0]) == pytest.approx([optimum[1]], rel=1e-8)


def test_a_few_equations_are_the_rules_of_an_island_and_name_its_outage(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.methods.equations.method._OTHER_SIZES", ())
    study = {
        "name": "few",
        "task": bundled().settings.model_dump(exclude={"rules"}),
        "data": {"samples": 100},
        "refine": {"instances": 300},
        "equations": {"count": 6},
        "certify": {"instances": 125, "max_failure_rate": 0.05},
        "promote": {"enabled": False},
        "engine": {"kind": "inline"},
    }
    summary = orchestrator.run(study, home=tmp_path, out=tmp_path / "few")
    assert summary.met and summary.cost_gap_percent < 0.05
    table = pd.read_csv(tmp_path / "few/equations.csv", index_col="limit").drop(columns="equation")
    # Line 16-19 alone ties in two units and a load, and each unit can fall by 100 MW.
    island = table.loc[["imbalance_mw <= 0 after the loss of 16-19"]].sort_values("rhs").iloc[-1]
    expected = {"gen_33_mw": 1, "gen_34_mw": 1, "load_20_mw": -1, "rhs": 200}
    assert island[island != 0].to_dict() == pytest.approx(expected, rel=0.01)

    policy = orchestrator.load_policy(summary.output)
    loads = pd.DataFrame(np.outer([0.75, 0.74], policy.task.system.nominal_mw))
    decisions = policy.decide(loads.set_axis(policy.task.system.loads, axis=1))
    assert decisions["status"].tolist() == ["optimal", "uncertified"]


def test_a_study_that_names_no_learner_reaches_the_optimum_here_and_in_a_model_of_ones_own(
    task, optimum, tmp_path, monkeypatch
):
    monkeypatch.setattr(dispatch, "_MOST_FACTORS", 0)  # the intact limits become rules too
    study = {
        "name": "proved",
        "task": task.settings.model_dump(exclude={"rules"}),
        "data": {"samples": 100},
        "refine": {"instances": 300},
        "certify": {"instances": 100, "max_failure_rate": 0.1},
        "promote": {"enabled": False},
        "engine": {"kind": "inline"},
    }
    summary = orchestrator.run(study, home=tmp_path)
    policy, (instance, cost) = orchestrator.load_policy(summary.output), optimum
    assert summary.met and len(policy.constraint.cuts.hinges)
    assert policy.decide(instance)["cost"].item() == pytest.approx(cost, rel=1e-4)

    system, model = task.system, pyo.ConcreteModel()
    ends = dict(zip(system.generators, zip(system.min_mw, system.max_mw, strict=True), strict=True))
    model.mw = pyo.Var(system.generators, bounds=ends)
    model.balance = pyo.Constraint(expr=sum(model.mw.values()) == instance.sum(axis=1).item())
    model.cost = pyo.Objective(expr=np.dot(PRICES, list(model.mw.values())))
    model.limits = policy.embed({**instance.iloc[0], **model.mw})
    assert orchestrator.solve(model, verify=True).verified
    assert pyo.value(model.cost) == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(
    ("overrides", "rules", "margin"),
    [
        ([], "proved", 1e-5),
        (["margin.trials=5"], "proved", None),
        (["learn.model=tree"], "traced", None),
        (["refine.rounds=0"], "traced", None),
        (["learn.model=tree", "task.rules=proved"], "proved", 1e-5),
    ],
)
def test_a_study_that_says_how_to_learn_keeps_its_way(overrides, rules, margin):
    study = load_study(
        {"name": "a", "task": {"kind": "n1_dispatch", "network": "case9"}}, overrides
    )
    assert (study.task.rules, study.margin.value) == (rules, margin)
