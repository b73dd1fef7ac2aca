"""From a Pyomo problem and an instance to its program, with every column and row scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

from orchestrator.contract.problem import Problem
from orchestrator.deciding.program import Program
from orchestrator.sections import SolveSettings
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session
from orchestrator.solver.translation import Translator, variable_bounds
from orchestrator.surrogates.pieces import Inputs, Piece, Quantity

if TYPE_CHECKING:
    from orchestrator.deciding.dense import DensePlanes

_PENALTY = 200.0  # on a limit's excess, where the largest cost coefficient is 1
_WIDEST_COST = 1e4  # scales; it keeps a predicted cost bounded until its first plane is added


class Programs:
    """Makes the program of each instance. The simulator's decisions must be plain variables."""

    def __init__(
        self, problem: Problem, inputs: Inputs, quantities: Sequence[Quantity], solve: SolveSettings
    ) -> None:
        self._problem, self._inputs, self._quantities = problem, inputs, quantities
        self._translator = Translator(problem.model)
        self._session = Session(solve.time_limit_s, solve.gap)
        periods = [problem.at(period) for period in range(problem.periods)]
        # The components by name and period.
        self._variables = _by_key([part.variables for part in periods])
        self._fixed = _by_key([part.given for part in periods])
        self._outputs = _by_key([part.outputs for part in periods])
        names, given = {key: at for at, key in enumerate(self._variables)}, self._fixed.values()
        self._names = [[(name, t) for name in inputs.names] for t in range(problem.periods)]
        self._free = np.flatnonzero([name not in problem.given for name in inputs.names])
        self._costs = [number for number, q in enumerate(quantities) if q.kind == "cost"]
        self._given = np.array([names[key] for key in self._fixed], dtype=int)
        self._read = np.array([[names[key] for key in row] for row in self._names])
        # Unless an instance sets a parameter, it only moves the ends of the rows of one program.
        self._template = None
        if all(item.is_variable_type() and None not in item.bounds for item in given):
            self._middle = np.array([sum(item.bounds) / 2 for item in given])
            self._template = self._program(self._middle)

    def __call__(self, instances: pd.DataFrame) -> list[Program]:
        """One for each instance, of which the table has a row for each period."""
        periods, given = self._problem.periods, list(self._problem.given)
        shape = (len(instances) // periods, periods, len(given))
        by_period = instances[given].to_numpy(dtype=float).reshape(shape)
        table = by_period.swapaxes(1, 2).reshape(len(by_period), len(self._fixed))
        if self._template is None:
            return [self._program(values)[0] for values in table]
        (program, effect), milp, found = self._template, self._template[0].milp, []
        origin, unit, column = program.readout
        centre, radius = self._inputs.centre, self._inputs.radius
        for change in table - self._middle:
            moved, values = effect @ change, origin.copy()
            values[self._given] += change
            point = (values[self._read] - centre) / radius
            ends = {"row_low": milp.row_low - moved[:-1], "row_high": milp.row_high - moved[:-1]}
            shifted = replace(milp, offset=milp.offset + moved[-1], **ends)
            found.append(
                replace(program, milp=shifted, instance=point, readout=(values, unit, column))
            )
        return found

    def prepared(self, piece: Piece) -> "DensePlanes | None":
        """For ``Program.solve`` under this piece, with any margins, if that makes it quicker."""
        if self._template is None or not (program := self._template[0]).is_large:
            return None
        dense, typical = program.dense(piece.planes), piece.centre.copy()
        typical[self._free] = program.instance[0, self._free]
        box = (piece.low[None], piece.high[None])
        if milp := replace(program, instance=typical[None]).within(box):
            dense.start_from(milp, piece.planes, typical)
        return dense

    def _program(self, instance: np.ndarray) -> tuple[Program, sparse.csr_array]:
        """With it comes what each given variable adds to each row, and last to the cost."""
        for item, value in zip(self._fixed.values(), instance.tolist(), strict=True):
            if item.is_variable_type():
                item.bounds = (value, value)
            item.set_value(value)
        problem, inputs, translation = self._problem, self._inputs, self._translator.translate()
        raw, variables = translation.milp, list(translation.variables)
        place = {id(variable): column for column, variable in enumerate(variables)}
        decisions = {key: v for key, v in self._variables.items() if key not in self._fixed}
        for variable in (*decisions.values(), *self._outputs.values()):
            if id(variable) not in place:  # in no row, nor in the objective
                place[id(variable)] = len(variables)
                variables.append(variable)
        count, known = len(variables), len(translation.variables)
        low, high = np.array([variable_bounds(variable) for variable in variables]).T
        integer = np.array([v.is_integer() and not v.fixed for v in variables])
        cost = np.append(raw.cost[:known], np.zeros(count - known))

        offset, weights = raw.offset, np.zeros(problem.periods * len(self._costs))
        for slot, (period, number) in enumerate(product(range(problem.periods), self._costs)):
            quantity = self._quantities[number]
            price = cost[place[id(self._outputs[quantity.column, period])]]
            if price * quantity.sign > 0:
                weights[slot], offset = abs(price) * quantity.scale, offset + price * quantity.bound
        for variable in self._outputs.values():
            column = place[id(variable)]
            cost[column] = low[column] = high[column] = 0.0

        bounded = np.isfinite(high - low) & ~integer
        ends = np.where(bounded, [low, high], 0.0)
        origin, unit = ends.mean(axis=0), np.where(bounded, (ends[1] - ends[0]) / 2, 1.0)
        rows = np.repeat(np.arange(len(raw.row_low)), np.diff(raw.matrix.indptr))
        entries, where = raw.matrix.data, raw.matrix.indices
        unit = _units_of_unbounded(unit, ~bounded & ~integer, rows, where, entries)
        moved = np.bincount(rows, entries * origin[where], len(raw.row_low))
        sizes = np.zeros(len(moved))
        np.maximum.at(sizes, rows, np.abs(entries * unit[where]))
        sizes = np.where(sizes > 0, sizes, np.where(moved, np.abs(moved), 1.0))
        costs = np.concatenate([cost * unit, weights])
        cost_unit = float(np.abs(costs).max()) or 1.0
        divisor, extra = np.where(unit > 0, unit, 1.0), np.full(len(weights), _WIDEST_COST)
        shape = (len(moved), len(costs) + 1)
        scaled = (entries * unit[where] / sizes[rows], where, raw.matrix.indptr)
        milp = Milp(
            np.append(costs / cost_unit, _PENALTY),
            (offset + cost @ origin) / cost_unit,
            sparse.csr_array(scaled, shape=shape),
            (raw.row_low - moved) / sizes,
            (raw.row_high - moved) / sizes,
            np.concatenate([(low - origin) / divisor, -extra, [0.0]]),
            np.concatenate([(high - origin) / divisor, extra, [0.0]]),
            np.append(integer, np.zeros(len(weights) + 1, dtype=bool)),
        )

        at = {name: place[id(variable)] for name, variable in decisions.items()}
        base = {
            name: origin[at[name]] if name in at else pyo.value(item)
            for name, item in self._variables.items()
        }
        columns = np.array([[at[row[i]] for i in self._free] for row in self._names])
        bounded_by = np.full((problem.periods, len(self._quantities)), len(costs))
        slots = np.where(weights > 0, count + np.arange(len(weights)), -1)
        bounded_by[:, self._costs] = slots.reshape(problem.periods, len(self._costs))
        # The last column stands for a given variable that is in no row, nor in the cost.
        by_row = sparse.csr_array((entries / sizes[rows], (rows, where)), (len(moved), count + 1))
        effect = sparse.vstack(
            [by_row, sparse.csr_array([np.append(cost / cost_unit, 0.0)])], "csr"
        )
        effect = effect[:, [place.get(id(item), count) for item in self._fixed.values()]]
        program = Program(
            self._session,
            milp,
            cost_unit,
            (np.array(list(base.values()))[self._read] - inputs.centre) / inputs.radius,
            self._free,
            columns,
            divisor[columns] / inputs.radius[self._free],
            bounded_by,
            (
                np.array(list(base.values())),
                np.array([unit[at[name]] if name in at else 0.0 for name in base]),
                np.array([at.get(name, 0) for name in base]),
            ),
        )
        return program, effect


def _units_of_unbounded(
    unit: np.ndarray, free: np.ndarray, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """A column without bounds, such as a slack, is as large as what stands in a row with it."""
    if not free[columns].any():
        return unit
    beside, found = np.zeros(rows.max() + 1), np.zeros(len(unit))
    np.maximum.at(beside, rows, np.abs(entries * np.where(free, 0.0, unit)[columns]))
    np.maximum.at(found, columns, beside[rows] / np.abs(entries))
    return np.where(free & (found > 0), found, unit)


def _by_key(periods: Sequence[Mapping[str, Any]]) -> dict[tuple[str, int], Any]:
    return {(name, t): part[name] for name in periods[0] for t, part in enumerate(periods)}
