"""The dispatch as a linear program, for limits that are learnt from the simulator's margins.

    minimise  c₁ slack + Σ cᵢ Pᵢ

There is no balance and no loss: the slack's output is predicted, and its range is a static limit.
"""

import pyomo.environ as pyo

from orchestrator.task import Problem

from ..simulator.system import System


def dispatch_problem(system: System) -> Problem:
    m = pyo.ConcreteModel()
    bounds = dict(zip(system.inputs, map(tuple, system.bounds_mw.T.tolist()), strict=True))
    m.mw = pyo.Var(system.inputs, bounds=bounds)
    m.slack_mw = pyo.Var()
    m.price = pyo.Param(system.prices, mutable=True, initialize=1.0)
    paid = zip(m.price.values(), [m.slack_mw, *m.mw.values()], strict=True)
    m.cost = pyo.Objective(expr=sum(price * mw for price, mw in paid))
    prices = dict(m.price.items())
    return Problem(m, prices | dict(m.mw.items()), prices, {"slack_mw": m.slack_mw})
