"""A first feasible plan from few simulations, whatever it costs.

It starts with every binary at 1 and all else at rest. Each round moves to the nearest plan that
keeps the cuts, and linearises only the rows that fail, so an accepted row mostly stays as it is. A
cut holds in its own mode alone:

    offset + slopes · x <= M · (the number of binaries that differ from the mode's)
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyomo.environ as pyo

from orchestrator.runtime.asking import Asking, Workers
from orchestrator.sections import SolveSettings
from orchestrator.strategies.partitioned.ledger import Bookkeeper
from orchestrator.strategies.partitioned.problem import Partitioned, Solved, solve_plan
from orchestrator.strategies.partitioned.slopes import linearise

Cut: TypeAlias = tuple[int, np.ndarray, np.ndarray, float]  # partition, row, slopes, excess

_ROUNDS = 8
_OVERSHOOT = 1.3  # of an excess, so that one step is enough where the limit bends
_GAP = 0.01


@dataclass(frozen=True, eq=False)
class _Request:
    near: np.ndarray
    cuts: list[Cut]
    solve: SolveSettings


def open_search(
    problem: Partitioned,
    books: Bookkeeper,
    step: float,
    margin: float,
    solve: SolveSettings,
    workers: Workers,
) -> Asking[None]:
    """Every plan goes into the books. It may end without a feasible one."""
    near = problem.repair(np.tile(1.0 * problem.space.binary, (problem.partitions, 1)))
    cuts: list[Cut] = []
    for _ in range(_ROUNDS):
        request = _Request(near, cuts, solve.model_copy(update={"gap": _GAP}))
        if (plan := books.note(workers.map(_nearest, problem, [request])[0]).plan) is None:
            return
        evaluation = yield from books.try_plan(plan)
        if not len(failing := np.flatnonzero(evaluation.violations)):
            return
        excess, slopes = yield from linearise(
            problem, books, failing, plan[failing], step, toggle=False
        )
        # A row on which the simulator fails rules its mode out.
        excess, slopes, near = np.nan_to_num(excess, nan=1.0), np.nan_to_num(slopes), plan
        cuts += [
            (int(failing[at]), plan[failing[at]], slopes[at, limit], _OVERSHOOT * size + margin)
            for (at, limit), size in zip(np.argwhere(excess > 0), excess[excess > 0], strict=True)
        ]


def _nearest(problem: Partitioned, request: _Request) -> Solved:
    space, (model, terms) = problem.space, problem.formulate()
    block = model.opening = pyo.Block()
    block.move = pyo.VarList(domain=pyo.NonNegativeReals)
    block.rows = pyo.ConstraintList()
    widths, binaries = space.high - space.low, np.flatnonzero(space.binary).tolist()
    for row, near in zip(terms, request.near.tolist(), strict=True):
        for at in np.flatnonzero(widths).tolist():
            move = block.move.add()
            for side in (1, -1):
                block.rows.add(side * (row[at] - near[at]) <= float(widths[at]) * move)
    for partition, point, slopes, excess in request.cuts:
        row, size = terms[partition], float(np.abs(slopes).max()) or excess
        most = excess + slopes @ (np.where(slopes > 0, space.high, space.low) - point)
        differing = sum(1 - row[at] if point[at] else row[at] for at in binaries)
        moved = sum(s * (x - p) for s, x, p in zip(slopes.tolist(), row, point, strict=True) if s)
        # The variable keeps this a row where nothing can move, which makes the MILP infeasible.
        unused = block.move.add()
        unused.setub(0)
        block.rows.add((excess + moved - float(most) * differing) / size <= unused)
    model.cost.deactivate()
    block.distance = pyo.Objective(expr=sum(block.move.values()))
    return solve_plan(problem, model, terms, request.solve)
