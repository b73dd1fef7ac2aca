"""The economic dispatch of the intact grid, with the loads as variables to be fixed."""

import numpy as np
import pyomo.environ as pyo

from orchestrator.task import Features, Problem

from ...network import LoadSettings
from ..simulator import System


def economic_dispatch(
    system: System, costs: list[np.ndarray], factors: LoadSettings, intact_limits: bool = True
) -> Problem:
    ends = zip(system.min_mw.tolist(), system.max_mw.tolist(), strict=True)
    bounds = dict(zip(system.generators, ends, strict=True))
    bounds |= factors.ranges_mw(system.loads, system.nominal_mw)

    model = pyo.ConcreteModel()
    model.mw = pyo.Var(system.columns, bounds=bounds)
    variables = {column: model.mw[column] for column in system.columns}
    loads = {column: model.mw[column] for column in system.loads}
    outputs = [model.mw[column] for column in system.generators]
    model.balance = pyo.Constraint(expr=sum(outputs) == sum(loads.values()) + system.shunt_mw)

    model.intact = pyo.ConstraintList()
    if intact_limits:
        matrix = np.hstack([system.by_generator, system.by_load.dense()])
        flows = Features(system.columns, system.branches, matrix, system.offset_mw)
        for flow, row, limit in zip(
            flows.expressions(variables), matrix, system.limit_mw.tolist(), strict=True
        ):
            if np.isfinite(limit) and row.any():
                model.intact.add((-limit, flow, limit))

    model.curved_cost, model.pieces = pyo.VarList(), pyo.ConstraintList()
    terms = []
    for output, lines in zip(outputs, costs, strict=True):
        pieces = [slope * output + intercept for slope, intercept in lines.tolist()]
        terms.append(pieces[0] if len(pieces) == 1 else model.curved_cost.add())
        if len(pieces) > 1:
            for piece in pieces:
                model.pieces.add(terms[-1] >= piece)
    model.cost = pyo.Objective(expr=sum(terms))
    return Problem(model=model, variables=variables, given=loads)
