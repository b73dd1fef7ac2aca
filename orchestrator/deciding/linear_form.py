"""A Pyomo problem as matrices, for solvers that bypass Pyomo."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyomo.environ as pyo

from orchestrator.contract.problem import Problem
from orchestrator.solver.translation import Translator


@dataclass(frozen=True)
class LinearForm:
    """Optimise ``cost @ x + constant`` with ``matrix @ x`` within ``rows``."""

    cost: np.ndarray
    constant: float
    sense: int
    """1 to minimise, -1 to maximise."""
    matrix: np.ndarray
    rows: tuple[np.ndarray, np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray]
    readout: np.ndarray
    """``readout @ x + readout_offset`` are the values of ``Problem.variables``."""
    readout_offset: np.ndarray
    given: np.ndarray
    """The position in x of each instance column."""

    def with_hinges(self, slopes: np.ndarray, offsets: np.ndarray) -> Self:
        """With further variables, at no cost, that are at least 0 and ``slopes @ x + offsets``."""
        count, (low, high) = len(offsets), self.bounds
        zeros, wider = np.zeros(count), ((0, 0), (0, count))
        with np.errstate(invalid="ignore"):
            most = np.where(slopes == 0, 0, np.maximum(slopes * low, slopes * high)).sum(axis=1)
        return replace(
            self,
            cost=np.r_[self.cost, zeros],
            matrix=np.vstack([np.pad(self.matrix, wider), np.hstack([slopes, -np.eye(count)])]),
            rows=(np.r_[self.rows[0], zeros - np.inf], np.r_[self.rows[1], -offsets]),
            bounds=(np.r_[low, zeros], np.r_[high, np.maximum(most + offsets, 0)]),
            readout=np.pad(self.readout, wider),
        )


def linear_form(problem: Problem) -> LinearForm | None:
    """None unless the model is a linear program whose instances only fix variables."""
    model, given = problem.model, list(problem.given.values())
    variables = list(model.component_data_objects(pyo.Var))
    if not all(v.fixed or v.is_continuous() for v in variables):
        return None
    if not all(item.is_variable_type() and not item.fixed for item in given):
        return None
    translation = Translator(model).translate(variables, list(problem.variables.values()))
    milp, sense = translation.milp, translation.sense
    position = {id(variable): column for column, variable in enumerate(variables)}
    return LinearForm(
        cost=sense * milp.cost,
        constant=sense * milp.offset,
        sense=sense,
        matrix=milp.matrix.toarray(),
        rows=(milp.row_low, milp.row_high),
        bounds=(milp.low, milp.high),
        readout=translation.readout.toarray(),
        readout_offset=translation.readout_offset,
        given=np.array([position[id(item)] for item in given], dtype=np.int32),
    )
