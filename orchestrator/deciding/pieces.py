"""Decide under learned limits: one small program for each piece that holds the instance."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from orchestrator.contract.problem import Problem
from orchestrator.deciding.program import Program, Solution
from orchestrator.deciding.programs import Programs
from orchestrator.sections import SolveSettings
from orchestrator.solver.translation import variable_bounds
from orchestrator.surrogates.pieces import LearnedLimits, Piece

if TYPE_CHECKING:
    from orchestrator.deciding.dense import DensePlanes

# Where the margins leave no room, a decision with less of them has a chance, and none has none.
# Equations are signed as they are printed, so they keep the whole.
_SHARES_OF_MARGIN = (1.0, 0.5, 0.2)

Found: TypeAlias = tuple[Solution, Sequence[int]]  # with the number of each period's piece


def solutions(
    program: Program,
    pieces: Sequence[Piece],
    prepared: "Sequence[DensePlanes | None]" = (),
    elastic: bool = False,
) -> list[Found]:
    """Each piece's solution, the cheapest first.

    The pieces of a policy for several periods differ only in the instance, so none is a choice.
    ``prepared`` is from ``Programs.prepared``, for each piece.
    """
    options = []
    for point in program.instance:
        given = np.delete(np.arange(len(point)), program.free)
        holds = [((p.low <= point) & (point <= p.high))[given].all() for p in pieces]
        options.append(np.flatnonzero(holds)[: None if len(program.instance) == 1 else 1].tolist())
    found: list[Found] = []
    for numbers in product(*options):
        chosen = [pieces[number] for number in numbers]
        low, high, centre = np.array([(p.low, p.high, p.centre) for p in chosen]).swapaxes(0, 1)
        planes, ready = [p.planes for p in chosen], prepared[numbers[0]] if prepared else None
        if solution := program.solve(planes, (low, high), centre, elastic=elastic, prepared=ready):
            found.append((solution, numbers))
    return sorted(found, key=lambda pair: pair[0].cost)


class LimitsDecider:
    """``margin`` multiplies the margin of every limit."""

    def __init__(
        self, problem: Problem, limits: LearnedLimits, margin: float, solve: SolveSettings
    ) -> None:
        self._problem, self._limits = problem, limits
        self.programs = Programs(problem, limits.inputs, limits.quantities, solve)
        # Scaling back leaves noise in the last bits, which must not pass a bound.
        ends = [
            [
                (-np.inf, np.inf) if n in part.given else variable_bounds(v)
                for n, v in part.variables.items()
            ]
            for part in map(problem.at, range(problem.periods))
        ]
        self._bounds = np.moveaxis(np.array(ends), -1, 0)
        shares = _SHARES_OF_MARGIN if limits.equations is None else (1.0,)
        self._choices = {share: limits.tightened(share * margin) for share in shares}
        self._prepared = [self.programs.prepared(piece) for piece in self._choices[1.0]]

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        problem, periods = self._problem, self._problem.periods
        values = np.full((len(instances), len(problem.variables)), np.nan)
        cost, bound = np.full((2, len(instances)), np.nan)
        status = np.full(len(instances), "infeasible", dtype=object)
        outputs = {f"predicted_{name}": np.full(len(instances), np.nan) for name in problem.outputs}
        costs = [pair for pair in enumerate(self._limits.quantities) if pair[1].kind == "cost"]
        for number, program in enumerate(self.programs(instances)):
            found, share = self.best(program)
            if found is None:
                continue
            best, rows = found[0], slice(number * periods, (number + 1) * periods)
            values[rows] = program.values(best).clip(*self._bounds)
            # An instance's rows share out its cost, so that they add up to it.
            cost[rows], bound[rows] = best.cost / periods, (best.cost - best.gap) / periods
            status[rows] = "optimal" if share == 1 and not best.gap else "feasible"
            for period, (column, quantity) in product(range(periods), costs):
                if not np.isnan(excess := program.excess(best, period, column)):
                    value = quantity.value(np.array(excess))
                    outputs[f"predicted_{quantity.column}"][rows.start + period] = value

        names = pd.Index(list(problem.variables))
        given = names.isin(list(problem.given))
        values += 0.0
        values[:, given] = instances[names[given]].to_numpy(float)
        ours = pd.DataFrame({"status": status, "cost": cost, "bound": bound, **outputs})
        theirs = pd.DataFrame(values, columns=names).loc[:, ~names.isin(ours.columns)]
        return pd.concat([theirs, ours], axis=1)

    def best(self, program: Program) -> tuple[Found | None, float]:
        """The cheapest decision, and the share of the margins that it keeps or was last tried."""
        for share, pieces in self._choices.items():
            if found := solutions(program, pieces, self._prepared):
                return found[0], share
        return None, min(self._choices)


def _surprise(row: dict[Any, Any], output: str) -> float:
    """How far the output is above its prediction. An infinite one needs no prediction."""
    value = row.get(output, np.nan)
    return float(value if np.isinf(value) else value - row[f"predicted_{output}"])


def simulated_costs(problem: Problem, checked: pd.DataFrame) -> np.ndarray:
    """The costs with the simulator's outputs in place of the predicted ones, where it gave them.

    An infinite output makes an accepted decision's cost infinite. A rejection's is left out.
    """
    costs = checked["cost"].to_numpy(dtype=float, copy=True)
    (objective,) = problem.model.component_data_objects(pyo.Objective, active=True)
    periods = [problem.at(period) for period in range(problem.periods)]
    rows = checked.to_dict("records")
    for first in range(0, len(rows), len(periods)):
        instance = list(zip(periods, rows[first : first + len(periods)], strict=True))
        for part, row in instance:
            for name, item in part.given.items():
                item.set_value(row[name], *([True] if item.is_variable_type() else []))
        terms = generate_standard_repn(objective.expr, quadratic=False)
        prices = dict(zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True))
        changes = [
            prices.get(id(variable), 0.0) * _surprise(row, name)
            for part, row in instance
            for name, variable in part.outputs.items()
        ]
        accepted = all(row.get("verified", True) for _, row in instance)
        known = [
            change for change in changes if np.isfinite(change) or (accepted and np.isinf(change))
        ]
        total = np.inf if np.inf in known else sum(known)
        costs[first : first + len(periods)] += total / len(periods)
    return costs
