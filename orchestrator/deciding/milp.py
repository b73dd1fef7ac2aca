"""Decide with the constraint embedded in the Pyomo model, built once and solved per instance."""

import numpy as np
import pyomo.environ as pyo

from orchestrator.contract.problem import DECIDED, Answer, Problem
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.solver import Solver


class Milp:
    def __init__(
        self, problem: Problem, constraint: LearnedConstraint, margin: float, solve: SolveSettings
    ) -> None:
        self._problem, self._settings = problem, solve
        problem.model.del_component("learned_constraint")
        block = constraint.embed(problem.variables, margin, solve.formulation)
        problem.model.add_component("learned_constraint", block)
        self._solver = Solver(problem.model)

    def answer(self, instance: np.ndarray) -> Answer:
        given = list(self._problem.given.values())
        held = [(item, item.bounds) for item in given if item.is_variable_type()]
        for item, value in zip(given, instance.tolist(), strict=True):
            if item.is_variable_type():
                item.bounds = (value, value)
            item.set_value(value)
        try:
            result = self._solver.solve(
                time_limit=self._settings.time_limit_s, gap=self._settings.gap
            )
        finally:
            for variable, bounds in held:
                variable.bounds = bounds
        status = str(result.status)
        if status not in DECIDED:
            return Answer(status)
        values = np.array([_value(term) for term in self._problem.variables.values()])
        cost, bound = (np.nan if v is None else v for v in (result.objective, result.bound))
        return Answer(status, values, cost, bound)


def _value(term: pyo.NumericValue | float) -> float:
    """A term's value without the solver's noise beyond a bound or beside an integer."""
    if not getattr(term, "is_variable_type", bool)():
        return float(pyo.value(term))
    variable: pyo.Var = term
    value = variable.value or 0.0  # None where no row uses the variable
    value = np.clip(round(value) if variable.is_integer() else value, variable.lb, variable.ub)
    return float(value)
