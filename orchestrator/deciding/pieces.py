"""Decide under learned limits: one small program for each piece that holds the instance."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from orchestrator.data.periods import in_period
from orchestrator.deciding.problem import Problem
from orchestrator.deciding.program import Program, Solution
from orchestrator.deciding.programs import Programs
from orchestrator.settings.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits, Piece

# Where the margins leave no room, a decision with less of them has a chance, and none has none.
_SHARES_OF_MARGIN = (1.0, 0.5, 0.2)


def solutions(program: Program, pieces: Sequence[Piece]) -> list[tuple[Solution, Sequence[int]]]:
    """Each piece's solution, the cheapest first, with the number of each period's piece.

    The pieces of a policy for several periods differ only in the instance, so none is a choice.
    """
    options = []
    for point in program.instance:
        given = np.delete(np.arange(len(point)), program.free)
        holds = [((p.low <= point) & (point <= p.high))[given].all() for p in pieces]
        options.append(np.flatnonzero(holds)[: None if len(program.instance) == 1 else 1].tolist())
    found = []
    for numbers in product(*options):
        chosen = [pieces[number] for number in numbers]
        low, high, centre = np.array([(p.low, p.high, p.centre) for p in chosen]).swapaxes(0, 1)
        if solution := program.solve([piece.planes for piece in chosen], (low, high), centre):
            found.append((solution, numbers))
    return sorted(found, key=lambda pair: pair[0].cost)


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
                if found := solutions(program, pieces):
                    best, _ = found[0]
                    values[row] = (*program.values(best), best.cost, best.cost - best.gap)
                    statuses[row] = "feasible" if best.gap or rank else "optimal"
                    for period, (number, quantity) in product(range(problem.periods), costs):
                        if not np.isnan(excess := program.excess(best, period, number)):
                            name = in_period(quantity.column, period, problem.periods)
                            outputs[name][row] = quantity.value(np.array(excess))
                    break
        given = [name for name in problem.variables if name in problem.given]
        is_given = np.array([name in problem.given for name in problem.variables], dtype=bool)
        free = [
            item.bounds for name, item in problem.variables.items() if name not in problem.given
        ]
        low, high = np.array(free, dtype=float).reshape(-1, 2).T  # NaN where there is no bound
        inputs = values[:, :-2]
        made = inputs[:, ~is_given]
        inputs[:, ~is_given] = np.where(made < low, low, np.where(made > high, high, made)) + 0.0
        inputs[:, is_given] = instances[given].to_numpy(dtype=float)
        decisions = pd.DataFrame(values, columns=[*problem.variables, "cost", "bound"])
        decisions.insert(len(problem.variables), "status", statuses)
        predicted = pd.DataFrame(outputs, index=decisions.index).add_prefix("predicted_")
        return pd.concat([decisions, predicted], axis=1)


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
