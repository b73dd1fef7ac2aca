"""A Pyomo problem as matrices, for solvers that bypass Pyomo."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from orchestrator.deciding.problem import Problem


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
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or not all(v.is_continuous() for v in variables):
        return None
    if not all(item.is_variable_type() and not item.fixed for item in given):
        return None
    position = ComponentMap((v, i) for i, v in enumerate(variables))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    terms = [objectives[0].expr, *(row.body for row in rows), *problem.variables.values()]
    matrix, offset = np.zeros((len(terms), len(variables))), np.zeros(len(terms))
    for i, term in enumerate(terms):
        form = generate_standard_repn(term, quadratic=False)
        if not form.is_linear():
            return None
        matrix[i, [position[v] for v in form.linear_vars]] = form.linear_coefs
        offset[i] = form.constant
    body, readout = slice(1, 1 + len(rows)), slice(1 + len(rows), None)
    low, high = _limits(rows)
    return LinearForm(
        cost=matrix[0],
        constant=float(offset[0]),
        sense=int(objectives[0].sense),
        matrix=matrix[body],
        rows=(low - offset[body], high - offset[body]),
        bounds=_limits(variables),
        readout=matrix[readout],
        readout_offset=offset[readout],
        given=np.array([position[item] for item in given], dtype=np.int32),
    )


def _limits(items: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    low = [-np.inf if item.lb is None else item.lb for item in items]
    high = [np.inf if item.ub is None else item.ub for item in items]
    return np.array(low, dtype=float), np.array(high, dtype=float)
