"""A task's optimisation problem, and what a solver for it looks like."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.surrogates.pieces import LearnedLimits

Constraint: TypeAlias = LearnedConstraint | LearnedLimits

DECIDED = ("optimal", "feasible")


def decided(decisions: pd.DataFrame) -> np.ndarray:
    """Which rows hold a decision."""
    return decisions["status"].isin(DECIDED).to_numpy()


class Decider(Protocol):
    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        """The instance's columns, the simulator's inputs, ``status`` and ``cost``.

        A row for each row of the instances, in order. Where the status is neither "optimal" nor
        "feasible", there is no decision and the other values are NaN.
        """


@dataclass(frozen=True)
class Problem:
    """A linear Pyomo model that lacks only the learned constraint."""

    model: Any
    variables: Mapping[str, Any]
    """A variable, affine expression or number for each of the simulator's inputs."""
    given: Mapping[str, Any]
    """For each instance column, a bounded variable to fix, or a mutable Param of the model."""
    outputs: Mapping[str, Any] = field(default_factory=dict)
    """A free variable for each output of the simulator that the objective names."""
    periods: int = 1
    """With more than one, each mapping above holds a list under each name, by period."""

    def at(self, period: int) -> "Problem":
        """The same model, with the components of one period."""
        if self.periods == 1:
            return self
        parts = (self.variables, self.given, self.outputs)
        variables, given, outputs = ({n: items[period] for n, items in p.items()} for p in parts)
        return Problem(self.model, variables, given, outputs)


@dataclass(frozen=True)
class Answer:
    """The outcome for one instance. ``values`` follows the order of ``Problem.variables``."""

    status: str
    values: np.ndarray | None = None
    cost: float = np.nan
    bound: float = np.nan
