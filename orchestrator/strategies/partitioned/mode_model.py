"""The MILP that picks one mode for each partition, as the convex hull of the modes (Balas).

Mode m has a binary y_m and its own share u_m of the variables, measured from its lower bounds l_m:

    Σ y_m = 1,    x = Σ (l_m y_m + u_m),    0 <= u_m <= (h_m − l_m) y_m
    (offset + slopes · l_m + margin) y_m + slopes · u_m <= 0        for each of its cuts

The elastic form lets each mode exceed its cuts, and minimises that excess in place of the cost.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from orchestrator.errors import InputError
from orchestrator.sections import SolveSettings
from orchestrator.solver import Status
from orchestrator.strategies.partitioned.problem import Partitioned, Solved, solve_plan

MAX_BINARIES = 6  # of one partition; each doubles the simulations and the MILP

_ELASTIC_GAP = 0.01
_COST_WEIGHT = 1e-3
_HOPEFUL_WEIGHT = 100  # so that one partition's trouble is not spread over others that are sound


@dataclass(frozen=True, eq=False)
class Modes:
    """The bounds of the variables in each mode."""

    low: np.ndarray
    high: np.ndarray
    binary: np.ndarray

    @classmethod
    def of(cls, problem: Partitioned) -> Self:
        space = problem.space
        if (count := int(space.binary.sum())) > MAX_BINARIES:
            raise InputError(f"mode cuts take at most {MAX_BINARIES} binaries a row, not {count}")
        low, high = (np.tile(end, (2**count, 1)).astype(float) for end in (space.low, space.high))
        low[:, space.binary] = high[:, space.binary] = list(product((0, 1), repeat=count))
        return cls(problem.repair(low), problem.repair(high), space.binary)

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The mode of each row."""
        return (rows[:, self.binary] @ 2 ** np.arange(self.binary.sum())[::-1]).astype(int)


@dataclass(frozen=True, eq=False)
class Cuts:
    """A row for each cut: offset + slopes · x <= 0."""

    place: np.ndarray
    """Partition, mode and limit."""
    offset: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Request:
    cuts: Cuts
    margin: float
    solve: SolveSettings
    held: np.ndarray | None
    """The only mode allowed in each partition."""
    hopeful: np.ndarray | None
    """Asks for the elastic form, and tells which partitions have had an accepted row."""


def solve_modes(problem: Partitioned, request: Request) -> Solved:
    modes, given, elastic = Modes.of(problem), request.cuts, request.hopeful is not None
    by_mode = defaultdict(list)
    for place, offset, slopes in zip(given.place.tolist(), given.offset, given.slopes, strict=True):
        by_mode[place[0], place[1]].append((offset + request.margin, slopes))
    model, terms = problem.formulate()
    block = model.modes = pyo.Block()
    block.chosen = pyo.VarList(domain=pyo.Binary)
    block.share = pyo.VarList(domain=pyo.NonNegativeReals)
    block.excess = pyo.VarList(domain=pyo.NonNegativeReals)
    block.rows = pyo.ConstraintList()
    excesses = []
    for partition, row in enumerate(terms):
        options = []
        for mode in range(len(modes.low)) if request.held is None else [request.held[partition]]:
            low, high = modes.low[mode], modes.high[mode]
            cuts = by_mode[partition, mode]
            if request.hopeful is not None:
                excess = block.excess.add()
                excesses.append(_HOPEFUL_WEIGHT * excess if request.hopeful[partition] else excess)
                options.append(_add_mode(block, low, high, cuts, excess))
            elif all(offset + s @ np.where(s > 0, low, high) <= 0 for offset, s in cuts):
                options.append(_add_mode(block, low, high, cuts, 0))
        if not options:
            return Solved(Status.INFEASIBLE, None, None)
        block.rows.add(sum(chosen for chosen, _ in options) == 1)
        for variable, term in enumerate(row):
            if problem.space.high[variable] > problem.space.low[variable]:
                block.rows.add(sum(parts[variable] for _, parts in options) == term)
    settings = request.solve
    if elastic:
        model.cost.deactivate()
        # Without a trace of the cost, sound partitions would wander from one solve to the next.
        usual = np.abs(problem.costs(np.tile(modes.low[-1], (len(terms), 1)))).sum() or 1.0
        block.total = pyo.Objective(expr=sum(excesses) + _COST_WEIGHT / usual * model.cost.expr)
        settings = settings.model_copy(update={"gap": _ELASTIC_GAP})
    return solve_plan(problem, model, terms, settings)


def _add_mode(
    block: Any,
    low: np.ndarray,
    high: np.ndarray,
    cuts: Sequence[tuple[float, np.ndarray]],
    excess: Any,
) -> tuple[Any, list[Any]]:
    """The mode's binary, and its part of each variable."""
    chosen = block.chosen.add()
    shares = {variable: block.share.add() for variable in np.flatnonzero(high > low).tolist()}
    for variable, share in shares.items():
        block.rows.add(share <= float(high[variable] - low[variable]) * chosen)
    for offset, slopes in cuts:
        size = float(np.abs(slopes).max()) or 1.0  # the solver's tolerance is then in units of x
        moved = sum(float(slopes[variable]) / size * share for variable, share in shares.items())
        block.rows.add(float(offset + slopes @ low) / size * chosen + moved <= excess / size)
    return chosen, [end * chosen + shares.get(at, 0) for at, end in enumerate(low.tolist())]
