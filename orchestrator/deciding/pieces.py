"""Decide under learned limits: one small program for each piece that holds the instance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from orchestrator.deciding.problem import Problem
from orchestrator.deciding.programs import Program, Programs, Solution
from orchestrator.settings.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits, Piece

# Where the margins leave no room, a decision with less of them has a chance, and none has none.
_SHARES_OF_MARGIN = (1.0, 0.5, 0.2)


def cheapest(program: Program, pieces: Sequence[Piece]) -> tuple[Solution, int] | None:
    """The best solution over the pieces, and its piece's number."""
    found = [
        (solution, number)
        for number, piece in enumerate(pieces)
        if (solution := program.solve(piece.planes, (piece.low, piece.high), piece.centre))
    ]
    return min(found, key=lambda pair: pair[0].cost, default=None)


class LimitsDecider:
    """``margin`` multiplies the margin of every limit."""

    def __init__(
        self, problem: Problem, limits: LearnedLimits, margin: float, solve: SolveSettings
    ) -> None:
        self._problem, self._limits = problem, limits
        self._programs = Programs(problem, limits.inputs, limits.quantities, solve)
        self._choices = [limits.tightened(share * margin) for share in _SHARES_OF_MARGIN]

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        problem = self._problem
        values = np.full((len(instances), len(problem.variables) + 2), np.nan)
        statuses = ["infeasible"] * len(instances)
        outputs = {name: np.full(len(instances), np.nan) for name in problem.outputs}
        costs = [pair for pair in enumerate(self._limits.quantities) if pair[1].kind == "cost"]
        for row, program in enumerate(self._programs(instances)):
            for rank, pieces in enumerate(self._choices):
                if found := cheapest(program, pieces):
                    best, _ = found
                    values[row] = (*program.values(best), best.cost, best.cost - best.gap)
                    statuses[row] = "feasible" if best.gap or rank else "optimal"
                    for number, quantity in costs:
                        if not np.isnan(excess := program.excess(best, number)):
                            outputs[quantity.column][row] = quantity.value(np.array(excess))
                    break
        decisions = pd.DataFrame(values, columns=[*problem.variables, "cost", "bound"])
        for name, variable in problem.variables.items():
            if name in problem.given:
                decisions[name] = instances[name].to_numpy(dtype=float)
            else:
                decisions[name] = decisions[name].clip(*variable.bounds) + 0.0
        decisions.insert(len(problem.variables), "status", statuses)
        return decisions.assign(**{f"predicted_{name}": value for name, value in outputs.items()})


def simulated_costs(problem: Problem, checked: pd.DataFrame) -> np.ndarray:
    """The costs with the simulator's outputs in place of the predicted ones, where it gave them."""
    costs = checked["cost"].to_numpy(dtype=float, copy=True)
    if not problem.outputs:
        return costs
    (objective,) = problem.model.component_data_objects(pyo.Objective, active=True)
    for number, row in enumerate(checked.to_dict("records")):
        for name, item in problem.given.items():
            item.set_value(row[name], *([True] if item.is_variable_type() else []))
        terms = generate_standard_repn(objective.expr, quadratic=False)
        prices = dict(zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True))
        for name, variable in problem.outputs.items():
            change = row.get(name, np.nan) - row[f"predicted_{name}"]
            costs[number] += prices.get(id(variable), 0.0) * change if np.isfinite(change) else 0.0
    return costs
