from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.small_signal.model.losses import LossIteration
from orchestrator_tasks.small_signal.model.networks import logit_ceiling, logits
from orchestrator_tasks.small_signal.paper.optima import Optima

from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.constraint import Cuts
from orchestrator.runtime.engine import Course, InlineEngine
from orchestrator.sections import SolveSettings
from orchestrator.surrogates import relu_network

SOLVE = SolveSettings(gap=1e-8, batch=2)


def accepting(constraint):
    """A constraint that accepts every dispatch."""
    network = relu_network([np.zeros((4, 1)), [[0.0]]], [[0.0], [5.0]], (False, True))
    return replace(constraint, surrogate=network)


def priced(task, *rows):
    return pd.DataFrame(rows, columns=task.instance_columns, dtype=float)


def test_the_ceiling_is_above_the_logit_everywhere_in_a_cell(constraint):
    rng, network = np.random.default_rng(0), constraint.surrogate
    for width in (0.5, 5, 50):
        centres, half = 100 * rng.random((300, 4)), width * rng.random(4)
        level, slopes = logit_ceiling(network, centres, half)
        for u in rng.uniform(-2, 2, (30, 4)).clip(-1, 1):
            assert (logits(network, centres + u * half) <= level + u @ slopes + 1e-9).all()


@pytest.mark.parametrize("margin", [0.0, 2.0])
def test_narrowing_keeps_the_optimum_of_the_whole_milp(task, constraint, margin):
    cut = Cuts(np.array([[0, 0, 0, 0.01]]), np.array([0.8]))
    decider = task.decider(replace(constraint, cuts=cut), margin, SOLVE)
    whole = replace(decider.milp, narrowing=False)
    for start in decider.begin(task.instances(4, np.random.default_rng(1))):
        narrowed, plain = (m.solve(start.prices, start.tangents) for m in (decider.milp, whole))
        assert narrowed[0] == plain[0] == "optimal"
        np.testing.assert_allclose(narrowed[1], plain[1], atol=0.02)


def test_no_accepted_point_of_a_search_is_cheaper_than_the_decision(task, constraint):
    rng, system = np.random.default_rng(2), task.system
    instances = task.instances(5, rng)
    decisions = task.decider(constraint, 1.0, SOLVE).decide(instances)
    points = rng.uniform(-0.1, 1.1, (30_000, 4)).clip(0, 1) * system.bounds_mw[1]
    points = points[logits(constraint.surrogate, points) >= 1]
    outputs = np.column_stack([system.slack_mw(points), points])
    searched = (outputs[outputs[:, 0] >= 0] @ instances.to_numpy().T).min(axis=0)
    assert (decisions["cost"] <= searched + 0.5).all()
    assert (logits(constraint.surrogate, decisions[list(system.inputs)]) >= 1 - 1e-5).all()
    labels = task.simulator.simulate(decisions)
    paid = np.column_stack([labels["slack_mw"], decisions[list(system.inputs)]]) * instances
    np.testing.assert_allclose(decisions["cost"], paid.sum(axis=1))
    assert (decisions["loss_mismatch_mw"] <= 0.01 * labels["losses_mw"]).all()


def test_the_losses_settle_where_the_optimum_lies_between_two_corners(task, constraint):
    # Bus 3 costs a little more than the slack, and saves losses until it serves its own load.
    instance = priced(task, [10, 20, 10.9, 20, 20])
    (decision,) = task.decider(accepting(constraint), 0, SOLVE).decide(instance).itertuples()
    line = np.outer(np.linspace(0, 100, 201), [0, 1, 0, 0])
    costs = 10 * task.system.slack_mw(line) + 10.9 * line[:, 1]
    assert 0 < costs.argmin() < 200
    assert (decision.loss_outcome, decision.status) == ("settled", "optimal")
    assert decision.cost == pytest.approx(costs.min(), rel=5e-4)


def test_losses_that_do_not_settle_are_not_called_optimal(build, constraint):
    task = build("task.losses.rounds=1", "task.narrowing=false")
    decider = task.decider(accepting(constraint), 0, SOLVE)
    (decision,) = decider.decide(priced(task, [5, 20, 20, 20, 20])).itertuples()
    assert (decision.loss_outcome, decision.status) == ("unsettled", "feasible")
    assert decision.loss_mismatch_mw > 1


def test_a_diverging_power_flow_leaves_no_decision(build, constraint):
    task = build("task.generators.8.max_mw=900", "task.generators.1.min_mw=-2000")
    decider = task.decider(accepting(constraint), 0, SOLVE)
    decisions = decider.decide(priced(task, [20, 20, 20, 20, 1], [5, 20, 20, 20, 20]))
    assert list(decisions["loss_outcome"]) == ["diverged", "settled"]
    assert list(decisions["status"]) == ["no_solution", "optimal"]
    assert decisions.loc[0, ["cost", *task.system.inputs]].isna().all()


def test_a_margin_beyond_every_logit_is_infeasible(task, constraint):
    decisions = task.decider(constraint, 1e4, SOLVE).decide(priced(task, [5, 6, 7, 8, 9]))
    assert (decisions["status"][0], decisions["loss_outcome"][0]) == ("infeasible", "unsolved")


def test_the_strategy_gives_the_deciders_decisions_and_asks_the_simulator_once(task, constraint):
    instances = priced(task, [10, 20, 10.9, 20, 20], [5, 10, 15, 20, 20], [20, 15, 10, 10, 5])
    decider = task.decider(accepting(constraint), 0, SOLVE)
    strategy, steps, asked = LossIteration("losses", task, decider, instances), [], []

    def label(points):
        asked.append(len(steps))
        return label_directly(task.simulator, points)

    InlineEngine().drive([Course(strategy, strategy.start(), steps.append)], label)
    direct = decider.decide(instances)
    pd.testing.assert_frame_equal(steps[-1].state.decisions[direct.columns], direct)
    assert len(steps) == direct["loss_rounds"].max() > 1
    assert asked == [len(steps) - 1]


@pytest.mark.parametrize(
    ("prices", "cost", "dispatch"),
    [  # from a grid search polished by SLSQP, on the implementation behind reference.csv
        ((5, 10, 15, 20, 20), 2176.1, (62.45, 38.66, 9.59, 0)),
        ((20, 15, 10, 10, 5), 2218.6, (13.47, 91.42, 64.57, 90.75)),
    ],
)
def test_the_local_search_finds_the_known_optima(task, prices, cost, dispatch):
    system, starts = task.system, np.array([[60.0, 60, 25, 50]])
    found = Optima(system, 0.03, starts, system.slack_mw(starts)).find(np.array(prices, float))
    costs = np.column_stack([system.slack_mw(found), found]) @ prices
    np.testing.assert_allclose(found[2], dispatch, atol=0.02)
    assert costs[0] < costs[1] <= costs[2] == pytest.approx(cost, abs=0.06)
