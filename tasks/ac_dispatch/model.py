"""The dispatch as a linear program, which lacks only the grid's learned limits."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.contract.problem import Decider
from orchestrator.task import Problem

from ..network import cost_at, cost_lines
from .simulator import CURVED_COST, SLACK, AcSimulator, System


def dispatch_problem(simulator: AcSimulator, segments: int) -> Problem:
    """There is no balance: the slack's output is predicted, and its range is among the limits."""
    system = simulator.system
    inputs, units = system.inputs, system.network.generators
    columns = [f"gen_{name}_mw" for name in units.name]
    remedy = "task.cost_per_mwh.{name}"
    costs = cost_lines(columns, list(units.cost), units.min_mw, units.max_mw, segments, remedy)

    model = pyo.ConcreteModel()
    ends = zip(inputs.low.tolist(), inputs.high.tolist(), strict=True)
    model.x = pyo.Var(inputs.names, bounds=dict(zip(inputs.names, ends, strict=True)))
    model.outputs = pyo.Var([SLACK, CURVED_COST][: 1 + simulator.curved])
    terms = [simulator.slack_price * model.outputs[SLACK]]
    if simulator.curved:
        terms.append(model.outputs[CURVED_COST])
    else:
        terms.append(float(cost_at(units.cost[system.slack], 0.0)))
    model.curved_cost, model.pieces = pyo.VarList(), pyo.ConstraintList()
    for unit in system.units:
        output = model.x[columns[unit]]
        pieces = [slope * output + intercept for slope, intercept in costs[unit].tolist()]
        terms.append(pieces[0] if len(pieces) == 1 else model.curved_cost.add())
        for piece in pieces if len(pieces) > 1 else ():
            model.pieces.add(terms[-1] >= piece)
    model.cost = pyo.Objective(expr=sum(terms))
    variables = {name: model.x[name] for name in inputs.names}
    given = {name: variables[name] for name in system.loads}
    return Problem(model, variables, given, dict(model.outputs.items()))


class WholeDispatch:
    """Adds the columns that follow from the simulator's inputs, so that every unit has its own."""

    def __init__(self, decider: Decider, system: System) -> None:
        self._decider, units = decider, system.network.generators
        self._copies = {f"gen_{units.name[system.slack]}_mw": f"predicted_{SLACK}"}
        for unit in np.setdiff1d(np.flatnonzero(system.follows >= 0), system.holders):
            first = system.holders[system.follows[unit]]
            self._copies[f"gen_{units.name[unit]}_pu"] = f"gen_{units.name[first]}_pu"

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        decisions = self._decider.decide(instances)
        copies = decisions[list(self._copies.values())].set_axis(list(self._copies), axis=1)
        return pd.concat([copies, decisions], axis=1)
