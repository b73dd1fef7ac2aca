"""The unit commitment of ``problem`` as one Pyomo model, with the surrogate embedded.

Written plainly, its relaxation is too weak for HiGHS. So each hour lists the commitments c that can
serve it, with weights w_c >= 0 that add up to 1:

    u_i = Σ w_c u_ci,    p_i <= Σ w_c cap_ci

The caps hold the RoCoF limit, and the list gives the embedding tight bounds. The weights need not
be binary, since a corner of the cube is no mixture of other corners. Interchangeable units are
ordered by u and by p.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.embedding import embed
from orchestrator.sections import SolveSettings
from orchestrator.solver import solve
from orchestrator.surrogates import LinearTree

from ..simulator.system import Fleet
from .commitments import can_serve, every_commitment, fuel_lines, net_demand
from .problem import DIRECTION, RESERVE, Method, Solution, origins


def solve_as_milp(
    fleet: Fleet,
    blocks: int,
    hours: pd.DataFrame,
    method: Method,
    settings: SolveSettings,
    commitments: np.ndarray | None = None,
    allowed: np.ndarray | bool = True,
) -> Solution:
    """``commitments``, as hours × units, leaves only the dispatch open.

    Without them, ``allowed`` is hours × the rows of ``every_commitment``.
    """
    if commitments is None:
        on = every_commitment(fleet)
        serving = can_serve(fleet, on, net_demand(hours), method.full_reserve) & allowed
        listed = [on[row] for row in serving]
    else:
        listed = list(commitments[:, None])
    if not all(map(len, listed)):
        return Solution("infeasible")
    # A day has hundreds of trees. With a hull for each, HiGHS is slow to find any schedule.
    usual = "big_m" if isinstance(method.surrogate, LinearTree) else None
    model = _model(fleet, blocks, hours, method, listed, settings.formulation or usual)
    result = solve(model, settings.time_limit_s, settings.gap)
    if result.objective is None:
        return Solution(str(result.status))
    running = np.array([[u.value for u in hour.on.values()] for hour in model.hour.values()])
    outputs = np.array([[p.value for p in hour.mw.values()] for hour in model.hour.values()])
    outputs = (running > 0.5) * np.clip(outputs, fleet.min_mw, fleet.max_mw)
    bound = np.nan if result.bound is None else result.bound
    return Solution(str(result.status), outputs, result.objective, bound)


def _model(
    fleet: Fleet,
    blocks: int,
    hours: pd.DataFrame,
    method: Method,
    listed: list[np.ndarray],
    formulation: str | None,
) -> Any:
    model = pyo.ConcreteModel()
    model.hour = pyo.Block(range(len(hours)))
    loads = zip(net_demand(hours).tolist(), hours["demand_mw"].tolist(), strict=True)
    for hour, on, (net, demand) in zip(model.hour.values(), listed, loads, strict=True):
        _add_units(hour, fleet, blocks, on, net)
        if method.surrogate is not None:
            _add_shedding(hour, fleet, on, net, demand, method, formulation)
    costs = []
    for at, hour in model.hour.items():
        before = model.hour[(at - 1) % len(hours)]
        for unit, start_cost in enumerate(fleet.start_cost.tolist()):
            hour.rows.add(hour.starts[unit] >= hour.on[unit] - before.on[unit])
            costs.append(hour.running_cost[unit] + start_cost * hour.starts[unit])
            if method.surrogate is not None:
                costs.append(method.price_per_mw * hour.shed[unit])
    model.cost = pyo.Objective(expr=pyo.quicksum(costs))
    return model


def _add_units(hour: Any, fleet: Fleet, blocks: int, on: np.ndarray, net_mw: float) -> None:
    units, caps = range(len(fleet)), fleet.caps(on)
    hour.weight = pyo.Var(range(len(on)), bounds=(0, 1))
    hour.on = pyo.Var(units, domain=pyo.Binary)
    hour.mw = pyo.Var(units, bounds=lambda _, unit: (0, float(caps[:, unit].max())))
    hour.starts = pyo.Var(units, bounds=(0, 1))
    hour.running_cost = pyo.Var(units)
    hour.rows = pyo.ConstraintList()
    hour.rows.add(pyo.quicksum(hour.weight.values()) == 1)
    hour.rows.add(pyo.quicksum(hour.mw.values()) == net_mw)
    slopes, intercepts = (part.tolist() for part in fuel_lines(fleet, blocks))
    for unit in units:
        u, p = hour.on[unit], hour.mw[unit]
        hour.rows.add(u == _mixed(hour, on[:, unit]))
        hour.rows.add(p <= _mixed(hour, caps[:, unit]))
        hour.rows.add(p >= float(fleet.min_mw[unit]) * u)
        for slope, intercept in zip(slopes[unit], intercepts[unit], strict=True):
            hour.rows.add(hour.running_cost[unit] >= slope * p + intercept * u)
    for group in fleet.groups:
        for first, second in pairwise(group):
            hour.rows.add(hour.mw[first] >= hour.mw[second])


def _add_shedding(
    hour: Any,
    fleet: Fleet,
    on: np.ndarray,
    net_mw: float,
    demand_mw: float,
    method: Method,
    formulation: str | None,
) -> None:
    """The price holds s down to max(0, output). Only a shortage of reserve would reward a larger s,
    so s is also capped by the output in the commitments that are short."""
    starts = origins(fleet, on, np.full(len(on), net_mw), np.full(len(on), demand_mw))
    ends = [starts + mw[:, :, None] * DIRECTION for mw in (on * fleet.min_mw, fleet.caps(on))]
    low, high = ends[0].min(axis=0), ends[1].max(axis=0)
    hour.shed = pyo.Var(range(len(fleet)), bounds=(0, None))
    for unit in np.flatnonzero(on.any(axis=0)).tolist():
        u, p, s = hour.on[unit], hour.mw[unit], hour.shed[unit]
        inertia, gain, capacity = (
            pyo.quicksum(x * hour.on[j] for j, x in enumerate(each.tolist()) if j != unit)
            for each in (fleet.inertia_mws, fleet.gain_mw_per_pu, fleet.max_mw)
        )
        estimate = embed(
            method.surrogate,
            [inertia, gain, p, capacity - net_mw + p, demand_mw],
            bounds=(low[unit], high[unit]),
            formulation=formulation,
        )
        hour.add_component(f"estimate_{unit + 1}", estimate)
        least, most = min(estimate.output.lb, 0), max(estimate.output.ub, 0)
        hour.rows.add(s >= estimate.output - most * (1 - u))
        hour.rows.add(s <= most * u)
        if method.reserve:
            short = on[:, unit] & (starts[:, unit, RESERVE] < 0)
            hour.rows.add(s <= estimate.output + (most - least) * (1 - _mixed(hour, short)))
            # The reserve row, capacity + s >= load, with no credit for other commitments' surplus.
            hour.rows.add(s >= _mixed(hour, short * -starts[:, unit, RESERVE]))


def _mixed(hour: Any, values: np.ndarray) -> Any:
    """The weighted sum of a value that each listed commitment has."""
    return pyo.quicksum(
        float(values[at]) * hour.weight[at] for at in np.flatnonzero(values).tolist()
    )
