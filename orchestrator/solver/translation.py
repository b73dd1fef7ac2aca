"""From a Pyomo model to matrices. Rows of plain numbers are read once, the others each time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import numeric_expr
from pyomo.repn import generate_standard_repn
from scipy import sparse

from orchestrator.errors import InputError
from orchestrator.solver.milp import Milp

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_SWALLOWED = 1e-6  # of a number in a row, or of 1: a solver's own tolerance


@dataclass(frozen=True, eq=False)
class Affine:
    """``Σ coefficient · variable + constant``. A variable may appear more than once."""

    variables: list[Any]
    coefficients: list[float]
    constant: float
    lasting: bool  # False if it depends on a parameter, a named expression or what is fixed
    finest: float = math.inf  # the least of the numbers that add up to the constant, other than 0


@dataclass(frozen=True, eq=False)
class Translation:
    milp: Milp
    variables: list[Any]  # of the first columns
    constraints: list[Any]  # of the rows
    sense: int  # the objective is ``sense`` times the MILP's
    readout: sparse.csr_array  # the terms that were asked for are ``readout @ x + readout_offset``
    readout_offset: np.ndarray

    def limits(self) -> dict[int, tuple[float, float]]:
        """By ``id``, the bounds of each variable that a constraint on it alone tightens."""
        milp, found = self.milp, dict[int, tuple[float, float]]()
        for row in np.flatnonzero(np.diff(milp.matrix.indptr) == 1):
            entry = milp.matrix.indptr[row]
            key = id(self.variables[milp.matrix.indices[entry]])
            ends = np.array([milp.row_low[row], milp.row_high[row]]) / milp.matrix.data[entry]
            low, high = found.get(key, (-math.inf, math.inf))
            found[key] = (max(low, ends.min()), min(high, ends.max()))
        return found


def affine(expression: Any) -> Affine | None:
    """The terms of an expression at the parameters' current values, or None if it is nonlinear."""
    variables: list[Any] = []
    coefficients: list[float] = []
    constants, pending = [0.0], [(expression, 1.0)]
    while pending:
        node, factor = pending.pop()
        if node.__class__ in native_numeric_types:
            constants.append(factor * node)
        elif node.is_variable_type():
            variables.append(node)
            coefficients.append(factor)
        elif isinstance(node, numeric_expr.SumExpression):
            for term in node.args:
                monomial = term.__class__ is numeric_expr.MonomialTermExpression
                if monomial and term.args[0].__class__ in native_numeric_types:
                    coefficients.append(factor * term.args[0])
                    variables.append(term.args[1])
                else:
                    pending.append((term, factor))
        elif isinstance(node, numeric_expr.NegationExpression):
            pending.append((node.args[0], -factor))
        elif (
            isinstance(node, numeric_expr.ProductExpression)
            and node.args[0].__class__ in native_numeric_types
        ):
            pending.append((node.args[1], factor * node.args[0]))
        else:
            terms = generate_standard_repn(expression, quadratic=False)
            if not terms.is_linear():
                return None
            return Affine(list(terms.linear_vars), list(terms.linear_coefs), terms.constant, False)
    finest = min(map(abs, filter(None, constants)), default=math.inf)
    return Affine(variables, coefficients, sum(constants), True, finest)


def variable_bounds(variable: Any) -> tuple[float, float]:
    """A fixed variable's value twice, otherwise its bounds, infinite where there is none."""
    if variable.fixed:
        if variable.value is None or not math.isfinite(variable.value):
            raise InputError(f"variable {variable.name} is fixed at {variable.value}")
        return variable.value, variable.value
    low, high = variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


class Translator:
    """Follows every change to one model: bounds, fixings, parameters, rows and the objective."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._known: dict[Any, tuple[Any, Any, Affine, Any]] = {}

    def translate(self, first: Sequence[Any] = (), terms: Sequence[Any] = ()) -> Translation:
        """The ``first`` variables get the first columns, used or not. ``terms`` are read out."""
        self._refuse_other_components()
        constraints = list(self._model.component_data_objects(pyo.Constraint, active=True))
        self._known = {constraint: self._row(constraint) for constraint in constraints}
        objective, sense = self._objective()
        count = len(constraints)
        rows = [row for _, _, row, _ in self._known.values()]
        rows += [objective, *(_linear(term, self._model) for term in terms)]

        mentioned = list(chain.from_iterable(row.variables for row in rows))
        variables = list({id(v): v for v in chain(first, mentioned)}.values())
        position = {id(v): column for column, v in enumerate(variables)}
        width = max(len(variables), 1)  # HiGHS does not judge the rows of a model without columns
        matrix = sparse.csr_array(
            (
                np.fromiter(chain.from_iterable(row.coefficients for row in rows), float),
                np.array([position[id(v)] for v in mentioned], dtype=np.int32),
                np.cumsum([0, *(len(row.variables) for row in rows)]),
            ),
            shape=(len(rows), width),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        constants = np.array([row.constant for row in rows], dtype=float)
        row_low = np.array([_number(k[1], -math.inf) for k in self._known.values()], dtype=float)
        row_high = np.array([_number(k[3], math.inf) for k in self._known.values()], dtype=float)

        broken = ~np.isfinite(abs(matrix) @ np.ones(width) + constants)
        broken[:count] |= np.isnan(row_low) | np.isnan(row_high)
        if broken.any():
            row = int(broken.argmax())
            name = f"constraint {constraints[row].name}" if row < count else "the objective"
            raise InputError(f"{name} holds a NaN or an infinite coefficient")

        _refuse_swallowed(constraints, rows, constants[:count], row_low, row_high)

        low, high = np.array([variable_bounds(v) for v in variables] or [(0, 0)], dtype=float).T
        milp = Milp(
            sense * matrix[[count]].toarray()[0],
            sense * constants[count],
            matrix[:count],
            row_low - constants[:count],
            row_high - constants[:count],
            low,
            high,
            np.array([not v.fixed and _is_integer(v) for v in variables] or [False]),
        )
        readout = (matrix[count + 1 :], constants[count + 1 :])
        return Translation(milp, variables, constraints, sense, *readout)

    def _row(self, constraint: Any) -> tuple[Any, Any, Affine, Any]:
        known = self._known.get(constraint)
        if known is not None and known[0] is constraint.expr and known[2].lasting:
            return known
        low, body, high = constraint.to_bounded_expression()
        return constraint.expr, low, _linear(body, constraint), high

    def _objective(self) -> tuple[Affine, int]:
        active = list(self._model.component_data_objects(pyo.Objective, active=True))
        if len(active) > 1:
            raise InputError(f"several objectives are active: {', '.join(o.name for o in active)}")
        if not active:
            return Affine([], [], 0.0, True), 1
        return _linear(active[0].expr, active[0]), int(active[0].sense)

    def _refuse_other_components(self) -> None:
        for kind in self._model.collect_ctypes(active=True):
            if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
                for component in self._model.component_data_objects(kind, active=True):
                    raise InputError(
                        f"HiGHS cannot solve the {kind.__name__} {component.name}: "
                        "transform it to linear constraints first"
                    )


def _refuse_swallowed(
    constraints: list[Any], rows: list[Affine], constants: np.ndarray, *sides: np.ndarray
) -> None:
    """In ``x <= 3.3 + 1e17 * (1 - on)`` the side is 1e17 + 3.3, which no float tells from 1e17."""
    for number in np.flatnonzero(np.spacing(np.abs(constants)) > _SWALLOWED).tolist():
        row, huge = rows[number], abs(constants[number])
        small = min([row.finest, *(abs(side[number]) for side in sides if side[number])])
        pairs = zip(row.variables, row.coefficients, strict=True)
        cancels = any(abs(weight) > huge / 2 and v.is_integer() for v, weight in pairs)
        if (
            cancels
            and small < math.inf
            and abs(huge + small - huge - small) > _SWALLOWED * max(small, 1)
        ):
            raise InputError(
                f"in constraint {constraints[number].name}, the big-M of {huge:.3g} rounds away "
                f"the digits of {small:g}. Make it no larger than the constraint needs"
            )


def _linear(expression: Any, owner: Any) -> Affine:
    terms = affine(expression)
    if terms is None:
        raise InputError(f"{owner.name} is not linear, and `solve` takes linear models only")
    return terms


def _number(side: Any, absent: float) -> float:
    return absent if side is None else pyo.value(side)


def _is_integer(variable: Any) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise InputError(f"the domain of {variable.name} is neither real nor integer")
    return True
