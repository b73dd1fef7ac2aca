"""The strategies on a problem that has nothing to do with power: a bakery's four shifts.

Each shift has two ovens. A lit oven costs 1 and bakes up to 1 tray, and trays cost more in later
shifts. The day needs 4 trays. Only the "simulator" knows that the heat a² + 2b² must stay within
0.8, and that at least one oven must be lit.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from orchestrator.data.features import Features
from orchestrator.runtime.asking import answer
from orchestrator.runtime.engine import InlineEngine
from orchestrator.sections import SolveSettings
from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.strategies.partitioned import (
    ModeCuts,
    ModeCutSettings,
    PartitionTrees,
    SensitivityCuts,
    SensitivitySettings,
    Space,
    TreeSettings,
    solve_alone,
)

NAMES = ("a_lit", "b_lit", "a", "b")
PRICES = np.array([1.0, 2.0, 3.0, 4.0])
SOLVE = SolveSettings()


@dataclass(frozen=True)
class Bakery:
    trays: float = 4.0
    spare: float = 0.0
    """Trays that can be bought in, at 10 each."""
    partitions = 4
    space = Space(NAMES, np.zeros(4), np.ones(4), np.arange(4) < 2)
    features = Features.identity(NAMES)

    def formulate(self):
        m = pyo.ConcreteModel()
        m.lit = pyo.Var(range(4), range(2), domain=pyo.Binary)
        m.baked = pyo.Var(range(4), range(2), bounds=(0, 1))
        m.needs_fire = pyo.Constraint(range(4), range(2), rule=lambda m, *i: m.baked[i] <= m.lit[i])
        m.bought = pyo.Var(bounds=(0, self.spare))
        m.order = pyo.Constraint(expr=sum(m.baked.values()) + m.bought >= self.trays)
        baking = sum(m.lit[i] + PRICES[i[0]] * m.baked[i] for i in m.lit)
        m.cost = pyo.Objective(expr=baking + 10 * m.bought)
        return m, [[*m.lit[shift, :], *m.baked[shift, :]] for shift in range(4)]

    def repair(self, rows):
        return np.hstack([rows[:, :2], rows[:, :2] * rows[:, 2:].clip(0, 1)])

    def costs(self, plan):
        bought = np.clip(self.trays - plan[:, 2:].sum(), 0, self.spare)
        return plan[:, :2].sum(axis=1) + PRICES * plan[:, 2:].sum(axis=1) + 10 * bought / 4

    def breaches(self, plan):
        return np.full(4, max(self.trays - self.spare - plan[:, 2:].sum() - 1e-6, 0) / 4)

    def points(self, partitions, rows):
        return pd.DataFrame(rows, columns=NAMES).assign(shift=partitions)

    def judge(self, labels):
        excess = labels[["heat", "cold"]].to_numpy() - [0.8, 0]
        return excess.clip(0).sum(axis=1), excess

    def encode(self, plan):
        return plan

    decode = repair

    def table(self, plan):
        return pd.DataFrame(plan, columns=NAMES).assign(cost=self.costs(plan))


def simulate(points):
    cold = 0.5 - points["a_lit"] - points["b_lit"]
    return pd.DataFrame({"heat": points["a"] ** 2 + 2 * points["b"] ** 2, "cold": cold})


def optimum():
    """Every choice of ovens, each shift filled to its analytic limit, the cheapest first."""
    most = {(1, 0): 0.8**0.5, (0, 1): 0.4**0.5, (1, 1): 1.2**0.5}
    costs = []
    for choice in product(most, repeat=4):
        baked = np.diff(np.minimum(np.cumsum([most[lit] for lit in choice]), 4), prepend=0)
        if baked.sum() > 4 - 1e-9:
            costs.append(np.sum(choice) + PRICES @ baked)
    return min(costs)


def run(strategy, simulator=simulate, between=lambda state: state):
    state, steps = strategy.start(), []
    while not steps or not steps[-1].done:
        steps.append(answer(strategy.iterate(state, InlineEngine()), simulator))
        state = between(steps[-1].state)
    return steps


STRATEGIES = {
    "modes": ModeCuts(Bakery(2.0), ModeCutSettings(), SOLVE),
    "sensitivity": SensitivityCuts(Bakery(2.0), SensitivitySettings(), SOLVE),
    "trees": PartitionTrees(Bakery(spare=3), TreeSettings(rounds=2), SOLVE, seed=0),
}


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_strategy_ends_with_a_plan_that_the_simulator_accepts(name, tmp_path):
    strategy, asked = STRATEGIES[name], []

    def counting(points):
        asked.append(points)
        return simulate(points)

    def through_a_checkpoint(state):
        write_bundle(state, tmp_path / "state.zip")
        return read_bundle(tmp_path / "state.zip")

    last = run(strategy, counting, through_a_checkpoint)[-1]
    best, ledger = last.best, last.state.ledger
    assert (simulate(best) <= [0.8, 0]).all(axis=None)
    assert (
        best[["a", "b"]].to_numpy().sum() >= strategy.problem.trays - strategy.problem.spare - 1e-6
    )
    assert best["cost"].sum() == pytest.approx(last.metrics["best_cost"])
    # No row is asked for twice, and a checkpoint changes nothing.
    assert len(pd.concat(asked)) == len(pd.concat(asked).drop_duplicates()) == ledger.simulations
    assert run(strategy)[-1].metrics == last.metrics


def test_mode_cuts_reach_the_optimum_which_the_milp_alone_undercuts():
    cost = run(replace(STRATEGIES["modes"], problem=Bakery()))[-1].state.ledger.cost
    assert cost == pytest.approx(optimum(), rel=1e-4)
    assert solve_alone(Bakery(), SOLVE).bound < cost - 1


def test_mode_cuts_drop_a_cut_that_overstates_its_limit():
    """√(a + b + 0.25) <= 1.2 allows 1.19 trays, but its tangent at rest only 0.7."""

    def concave(points):
        return simulate(points).assign(heat=np.sqrt(points["a"] + points["b"] + 0.25) - 0.4)

    plan = run(replace(STRATEGIES["modes"], problem=Bakery()), concave)[-1].state.ledger.plan
    assert (concave(pd.DataFrame(plan, columns=NAMES))["heat"] <= 0.8).all()
    assert plan[:, 2:].sum(axis=1) == pytest.approx(1)  # one oven a shift is the cheapest


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("trays", [7.0, 9.0], ids=["too hot", "too few ovens"])
def test_an_impossible_order_ends_without_a_plan(name, trays):
    steps = run(replace(STRATEGIES[name], problem=Bakery(trays)))
    assert all(step.best is None for step in steps)
    assert (steps[-1].state.ledger.plan is None) == (trays == 9)


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_row_on_which_the_simulator_fails_is_never_accepted(name):
    def crashing(points):  # its outputs look fine
        crashed = (points["shift"] == 0) & (points["b_lit"] == 1)
        labels = simulate(points).mask(crashed, -1.0, axis=0)
        return labels.assign(outcome=np.where(crashed, "error", "ok"))

    best = run(STRATEGIES[name], crashing)[-1].best
    assert (best is None and name == "sensitivity") or best["b_lit"][0] == 0


def test_the_stall_rule_ends_a_run_at_the_cost_that_a_full_run_notes():
    settings = TreeSettings(rounds=7, patience=1, neighbourhoods=((2, 0.3),) * 2)
    trees = replace(STRATEGIES["trees"], settings=settings)
    full = run(trees)
    short = run(replace(trees, settings=settings.model_copy(update={"stop": "stall"})))
    assert len(short) < len(full) == 7
    assert short[-1].metrics["best_cost"] == short[-2].metrics["best_cost"]
    assert short[-1].state.ledger.cost == full[-1].state.memory.stalled_cost
