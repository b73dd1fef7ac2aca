"""A task's problem for one instance as scaled matrices, which are quick to solve under planes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import sparse

from orchestrator.deciding.problem import Problem
from orchestrator.settings.sections import SolveSettings
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session, Vertex
from orchestrator.solver.translation import Translator, variable_bounds
from orchestrator.surrogates.pieces import Inputs, Planes, Quantity

_ROWS_AT_A_TIME = 30
_PENALTY = 200.0  # on a limit's excess, where the largest cost coefficient is 1


@dataclass(frozen=True, eq=False)
class Solution:
    point: np.ndarray
    """The scaled inputs of the simulator."""
    x: np.ndarray
    cost: float
    gap: float
    shortfall: float
    """By how much an elastic solution breaks its limits."""
    prices: np.ndarray
    """For each quantity, the cost of one more scale of it."""


@dataclass(frozen=True, eq=False)
class Program:
    """The columns are the problem's, then one for each quantity in the cost, then the shortfall."""

    session: Session
    milp: Milp
    cost_unit: float
    instance: np.ndarray
    """The scaled inputs, where the columns of the decisions are 0."""
    free: np.ndarray
    """Which inputs are decisions. Each is ``instance + steps · x[columns]``."""
    columns: np.ndarray
    steps: np.ndarray
    bounded_by: np.ndarray
    """For each quantity, the column that lies above its planes; -1 for an unused side of a cost."""
    readout: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Each of ``Problem.variables`` is origin + unit · x[column]."""

    def values(self, solution: Solution) -> np.ndarray:
        origin, unit, column = self.readout
        return origin + unit * solution.x[column]

    def excess(self, solution: Solution, quantity: int) -> float:
        """Of a quantity in the cost; NaN for the side that this instance does not price."""
        return np.nan if (column := self.bounded_by[quantity]) < 0 else solution.x[column]

    def solve(
        self,
        planes: Planes,
        box: tuple[np.ndarray, np.ndarray],
        near: np.ndarray,
        *,
        elastic: bool = False,
        integers_of: Solution | None = None,
    ) -> Solution | None:
        """The cheapest decision within a box. ``near`` only tells which planes to try first."""
        milp = self._within(box, elastic)
        if milp is None:
            return None
        if integers_of is not None:
            milp = milp.with_integers_of(integers_of.x)
        planes = planes.take(self.bounded_by[planes.owners] >= 0)
        above, slopes = self.bounded_by[planes.owners], planes.slopes[:, self.free] * self.steps
        room = -planes.offsets - planes.slopes @ self.instance
        excess = planes.slopes[:, self.free] @ (near - self.instance)[self.free] - room
        for column in np.unique(above[above < len(milp.cost) - 1]):
            excess[above == column] -= excess[above == column].max() - 1e-3
        taken, fresh = np.empty(0, dtype=int), np.argsort(-excess)[:_ROWS_AT_A_TIME]

        def add(rows: np.ndarray) -> None:
            where = np.column_stack([np.tile(self.columns, (len(rows), 1)), above[rows]])
            weights = np.column_stack([slopes[rows], np.full(len(rows), -1.0)])
            self.session.add_rows(where, weights, room[rows])

        # The relaxation finds the rows that matter, and the last program cleans and prices them.
        whole, gap, vertex = milp.integer.any(), 0.0, None
        for phase in range(3 if whole else 1):
            if vertex is None:
                self.session.load(replace(milp, integer=np.zeros_like(milp.integer)))
            else:
                self.session.load(milp if phase == 1 else milp.with_integers_of(vertex.x))
                taken, fresh = taken[:0], taken
            while True:
                add(fresh)
                taken = np.concatenate([taken, fresh])
                if (vertex := self.session.solve()) is None:
                    return None
                gap = max(gap, vertex.gap)
                excess = slopes @ vertex.x[self.columns] - vertex.x[above] - room
                excess[taken] = 0
                fresh = np.flatnonzero(excess > 1e-9)
                if not len(fresh):
                    break
                fresh = fresh[np.argsort(-excess[fresh])[:_ROWS_AT_A_TIME]]
        assert vertex is not None
        ours = vertex.prices[len(milp.row_low) :] * self.cost_unit
        prices = np.bincount(planes.owners[taken], ours, len(self.bounded_by))
        return self._solution(vertex, gap, prices)

    def nearest(self, point: np.ndarray) -> Solution | None:
        """Move the decisions as little as it takes to keep the problem's own constraints.

        The largest move counts first, and then their sum. A balance is thus shared out among the
        decisions, and does not push one of them to its bound.
        """
        milp, count = self.milp, len(self.free)
        width, unused = len(milp.cost), np.zeros(count + 1)
        self.session.load(
            replace(
                milp,
                cost=np.concatenate([np.zeros(width), np.full(count, 0.1 / count), [1.0]]),
                offset=0.0,
                low=np.append(milp.low, unused),
                high=np.append(milp.high, unused + np.inf),
                integer=np.append(milp.integer, unused > 0),
            )
        )
        moves, wanted = width + np.arange(count), (point - self.instance)[self.free]
        ones, pairs = np.ones(count), np.column_stack([self.columns, moves])
        for side in (1, -1):
            self.session.add_rows(pairs, np.column_stack([side * self.steps, -ones]), side * wanted)
        largest = np.column_stack([moves, np.full(count, width + count)])
        self.session.add_rows(largest, np.column_stack([ones, -ones]), 0 * ones)
        vertex = self.session.solve()
        if vertex is None:
            return None
        return self._solution(replace(vertex, x=vertex.x[:width]), 0.0, np.empty(0))

    def _within(self, box: tuple[np.ndarray, np.ndarray], elastic: bool) -> Milp | None:
        below, above = box[0] - self.instance, box[1] - self.instance
        outside = (below > 0) | (above < 0)
        outside[self.free] = False
        if outside.any():
            return None
        low, high = self.milp.low.copy(), self.milp.high.copy()
        low[self.columns] = np.maximum(low[self.columns], below[self.free] / self.steps)
        high[self.columns] = np.minimum(high[self.columns], above[self.free] / self.steps)
        high[-1] = np.inf if elastic else 0.0
        return None if (low > high).any() else replace(self.milp, low=low, high=high)

    def _solution(self, vertex: Vertex, gap: float, prices: np.ndarray) -> Solution:
        milp, point = self.milp, self.instance.copy()
        x = np.where(milp.integer, np.round(vertex.x), vertex.x)
        x[:-1] = np.clip(x[:-1], milp.low[:-1], milp.high[:-1])
        point[self.free] += self.steps * x[self.columns]
        cost = float(milp.cost[:-1] @ x[:-1] + milp.offset) * self.cost_unit
        return Solution(point, x, cost, gap * self.cost_unit, float(x[-1]), prices)


class Programs:
    """Makes the program of each instance. The simulator's decisions must be plain variables."""

    def __init__(
        self, problem: Problem, inputs: Inputs, quantities: Sequence[Quantity], solve: SolveSettings
    ) -> None:
        self._problem, self._inputs, self._quantities = problem, inputs, quantities
        self._translator = Translator(problem.model)
        self._session = Session(solve.time_limit_s, solve.gap)
        self._free = np.flatnonzero([name not in problem.given for name in inputs.names])
        self._costs = [number for number, q in enumerate(quantities) if q.kind == "cost"]
        names, given = list(problem.variables), list(problem.given.values())
        self._fixed = np.isin(inputs.names, list(problem.given))
        self._given = np.array([names.index(name) for name in problem.given], dtype=int)
        self._read = np.array([names.index(name) for name in inputs.names])
        # Unless an instance sets a parameter, it only moves the ends of the rows of one program.
        self._template = None
        if all(item.is_variable_type() and None not in item.bounds for item in given):
            self._middle = np.array([sum(item.bounds) / 2 for item in given])
            self._template = self._program(self._middle)

    def __call__(self, instances: pd.DataFrame) -> list[Program]:
        table = instances[list(self._problem.given)].to_numpy(dtype=float)
        if self._template is None:
            return [self._program(values)[0] for values in table]
        (program, effect), milp, found = self._template, self._template[0].milp, []
        origin, unit, column = program.readout
        for change in table - self._middle:
            moved, point, values = effect @ change, program.instance.copy(), origin.copy()
            values[self._given] += change
            point[self._fixed] = ((values[self._read] - self._inputs.centre) / self._inputs.radius)[
                self._fixed
            ]
            ends = {"row_low": milp.row_low - moved[:-1], "row_high": milp.row_high - moved[:-1]}
            shifted = replace(milp, offset=milp.offset + moved[-1], **ends)
            found.append(
                replace(program, milp=shifted, instance=point, readout=(values, unit, column))
            )
        return found

    def _program(self, instance: np.ndarray) -> tuple[Program, np.ndarray]:
        """With it comes what each given variable adds to each row, and last to the cost."""
        for item, value in zip(self._problem.given.values(), instance.tolist(), strict=True):
            if item.is_variable_type():
                item.bounds = (value, value)
            item.set_value(value)
        problem, inputs, translation = self._problem, self._inputs, self._translator.translate()
        raw, variables = translation.milp, list(translation.variables)
        place = {id(variable): column for column, variable in enumerate(variables)}
        decisions = {n: v for n, v in problem.variables.items() if n not in problem.given}
        for variable in (*decisions.values(), *problem.outputs.values()):
            if id(variable) not in place:  # in no row, nor in the objective
                place[id(variable)] = len(variables)
                variables.append(variable)
        count, known = len(variables), len(translation.variables)
        low, high = np.array([variable_bounds(variable) for variable in variables]).T
        integer = np.array([v.is_integer() and not v.fixed for v in variables])
        cost = np.append(raw.cost[:known], np.zeros(count - known))

        offset, weights = raw.offset, np.zeros(len(self._costs))
        for slot, number in enumerate(self._costs):
            quantity = self._quantities[number]
            price = cost[place[id(problem.outputs[quantity.column])]]
            if price * quantity.sign > 0:
                weights[slot], offset = abs(price) * quantity.scale, offset + price * quantity.bound
        for variable in problem.outputs.values():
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
        divisor, extra = np.where(unit > 0, unit, 1.0), np.full(len(weights), 1e4)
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
            for name, item in problem.variables.items()
        }
        columns = np.array([at[inputs.names[i]] for i in self._free])
        bounded_by = np.full(len(self._quantities), len(costs))
        bounded_by[self._costs] = np.where(weights > 0, count + np.arange(len(weights)), -1)
        effect = np.zeros((len(moved) + 1, len(problem.given)))
        for number, item in enumerate(problem.given.values()):
            if (found := place.get(id(item))) is not None:
                effect[rows[where == found], number] = (entries / sizes[rows])[where == found]
                effect[-1, number] = cost[found] / cost_unit
        program = Program(
            self._session,
            milp,
            cost_unit,
            (np.array([base[name] for name in inputs.names]) - inputs.centre) / inputs.radius,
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
