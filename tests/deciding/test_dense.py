import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from orchestrator.contract.problem import Problem
from orchestrator.deciding.pieces import LimitsDecider
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes, Quantity

COUNT = 60  # decisions, enough for the dense simplex


def test_many_decisions_under_dense_planes_are_optimal_whatever_came_before():
    rng = np.random.default_rng(0)
    names, prices = (*(f"x{n}" for n in range(COUNT)), "demand"), rng.random(COUNT)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(names, bounds=(-1, 1))
    model.balance = pyo.Constraint(
        expr=sum(model.x[n] for n in names[:-1]) == 9 * model.x["demand"]
    )
    model.cost = pyo.Objective(
        expr=sum(p * model.x[n] for p, n in zip(prices, names, strict=False))
    )
    problem = Problem(model, dict(model.x.items()), {"demand": model.x["demand"]})
    slopes, ends = rng.normal(size=(500, COUNT + 1)), np.ones(COUNT + 1)
    slopes[0, :-1], slopes[0, -1] = 0, 6  # no demand above 0.5 has a decision
    planes = Planes(slopes, np.full(500, -3.0), np.arange(500) % 2)
    limits = LearnedLimits(
        Inputs(names, -ends, ends),
        (Quantity("a", 1, 0.0), Quantity("b", 1, 0.0)),
        (Piece(-np.inf * ends, np.inf * ends, planes, 0 * ends),),
        np.array([0.1, 0.0]),
    )
    demands = pd.DataFrame({"demand": [-0.4, 0.9, 0.3]})
    decider = LimitsDecider(problem, limits, 1.0, SolveSettings())
    made = decider.decide(demands)
    assert made["status"].tolist() == ["optimal", "infeasible", "optimal"]
    for row in (0, 2):
        room = 3 - limits.margins[planes.owners] - slopes[:, -1] * demands["demand"][row]
        balance = np.ones((1, COUNT)), [9 * demands["demand"][row]]
        assert made["cost"][row] == pytest.approx(
            linprog(prices, slopes[:, :-1], room, *balance, (-1, 1)).fun
        )
    assert decider.decide(demands.tail(1)).iloc[0].equals(made.iloc[2])
