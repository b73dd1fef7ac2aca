"""The common decider: one Pyomo problem, one learned constraint, one row an instance."""

from typing import Protocol

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Answer, Constraint, Decider, Problem, decided
from orchestrator.errors import InputError
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits

# Formulations that need no MILP; any other name is one of ``embed``'s.
LEAF_SEARCH = "leaf_search"
LEAF_LPS = "leaf_lps"


class _Method(Protocol):
    def answer(self, instance: np.ndarray) -> Answer: ...


def problem_decider(
    problem: Problem, constraint: Constraint | None, margin: float, solve: SolveSettings
) -> Decider:
    """Solve ``problem`` under the constraint, by the fastest exact method unless one is set."""
    if constraint is None:
        raise TypeError("a Problem is decided under a learned constraint, and none was given")
    if isinstance(constraint, LearnedLimits):
        from orchestrator.deciding.pieces import LimitsDecider

        return LimitsDecider(problem, constraint, margin, solve)
    if problem.outputs:
        raise InputError(
            f"the cost names the simulator's {next(iter(problem.outputs))}, which a classifier "
            "cannot predict. Set budget.simulations."
        )
    return _ProblemDecider(problem, constraint, margin, solve)


class _ProblemDecider:
    def __init__(
        self, problem: Problem, constraint: LearnedConstraint, margin: float, solve: SolveSettings
    ) -> None:
        self._problem, self._constraint = problem, constraint
        self._margin, self._solve = margin, solve
        self._method: _Method | None = None

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        problem = self._problem
        given = instances[list(problem.given)].to_numpy(dtype=float)
        if self._widen(given) or self._method is None:
            self._method = self._build()
        answers = [self._method.answer(instance) for instance in given]
        decisions = self._table(given, answers)
        if not len(disputed := self._disputed(decisions)):
            return decisions
        from orchestrator.deciding.milp import Milp

        settings = self._solve.model_copy(update={"formulation": None})
        careful = Milp(problem, self._constraint, self._margin, settings)
        for row in disputed:
            answers[row] = careful.answer(given[row])
        return self._table(given, answers)

    def _table(self, given: np.ndarray, answers: list[Answer]) -> pd.DataFrame:
        problem = self._problem
        values = np.full((len(given), len(problem.variables)), np.nan)
        for row, answer in zip(values, answers, strict=True):
            if answer.values is not None:
                row[:] = answer.values
        columns = dict(zip(problem.variables, values.T, strict=True))
        columns |= dict(zip(problem.given, given.T, strict=True))
        for name in ("status", "cost", "bound"):
            columns[name] = np.array([getattr(answer, name) for answer in answers])
        return pd.DataFrame(columns)

    def _disputed(self, decisions: pd.DataFrame) -> np.ndarray:
        """The rows at which the leaf search has missed a leaf thinner than its tolerance."""
        from orchestrator.deciding.leaf_search import LeafSearch

        if not (isinstance(self._method, LeafSearch) and self._method.has_thin_leaves):
            return np.empty(0, dtype=int)
        rows = np.flatnonzero(decided(decisions))
        return rows[~self._constraint.predict(decisions.iloc[rows])]

    def _widen(self, given: np.ndarray) -> bool:
        """Stretch the bounds over the instances: big-M values and pruned leaves depend on them."""
        widened = False
        for item, values in zip(self._problem.given.values(), given.T, strict=True):
            if item.is_variable_type() and len(values) and None not in item.bounds:
                bounds = (min(item.lb, float(values.min())), max(item.ub, float(values.max())))
                widened |= bounds != item.bounds
                item.bounds = bounds
        return widened

    def _build(self) -> _Method:
        from orchestrator.deciding.leaf_search import leaf_search
        from orchestrator.deciding.milp import Milp
        from orchestrator.embedding.formulations import formulations

        name = self._solve.formulation
        if name in (None, LEAF_SEARCH, LEAF_LPS):
            self._problem.model.del_component("learned_constraint")
            search = leaf_search(self._problem, self._constraint, self._margin, name == LEAF_LPS)
            if search is not None:
                return search
            if name is not None:
                raise InputError(
                    f"solve.formulation: {name} needs a single tree, and a linear program with "
                    "bounded, continuous variables"
                )
        elif name not in (suitable := formulations(self._constraint.surrogate)):
            raise InputError(
                f"solve.formulation: {name} does not suit this model, which takes "
                f"{', '.join(suitable)}"
            )
        return Milp(self._problem, self._constraint, self._margin, self._solve)
