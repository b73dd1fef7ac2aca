"""A task's problem for one instance as scaled matrices, which are quick to solve under planes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session, Vertex
from orchestrator.surrogates.pieces import Planes

if TYPE_CHECKING:
    from orchestrator.deciding.dense import DensePlanes

# Planes are lazy constraints: a few start in the program, and the others join once they are broken.
_ROWS_AT_A_TIME = 30  # about twice the planes that bind in a typical problem
_ROWS_FOR_A_PERIOD = 8  # at the start, since most periods are far from every limit
_BROKEN = 1e-9  # scales, by which a solution must break a plane for it to join
_LARGE = 50  # decisions; with fewer, a solve is too short to pay for loading the compiled simplex
_SUM_OF_MOVES = 0.1  # its weight beside the largest move, low enough only to break ties


@dataclass(frozen=True, eq=False)
class Solution:
    points: np.ndarray
    """The scaled inputs of the simulator, with a row for each period."""
    x: np.ndarray
    cost: float
    gap: float
    shortfall: float
    """By how much an elastic solution breaks its limits."""
    prices: np.ndarray
    """For each period and quantity, the cost of one more scale of it."""


@dataclass(frozen=True, eq=False)
class Program:
    """The columns are the problem's, then one for each quantity in the cost, then the shortfall.

    ``instance``, ``columns``, ``steps`` and ``bounded_by`` have a row for each period.
    """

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
    """Each of ``Problem.variables``, period by period, is origin + unit · x[column]."""

    def values(self, solution: Solution) -> np.ndarray:
        """Of ``Problem.variables``, with shape (periods, variables)."""
        origin, unit, column = self.readout
        return (origin + unit * solution.x[column]).reshape(-1, len(self.instance)).T

    def excess(self, solution: Solution, period: int, quantity: int) -> float:
        """Of a quantity in the cost; NaN for the side that this instance does not price."""
        column = self.bounded_by[period, quantity]
        return np.nan if column < 0 else solution.x[column]

    def solve(
        self,
        planes: Sequence[Planes],
        box: tuple[np.ndarray, np.ndarray],
        near: np.ndarray,
        *,
        elastic: bool = False,
        integers_of: Solution | None = None,
        prepared: "DensePlanes | None" = None,
    ) -> Solution | None:
        """The cheapest decision under each period's planes, and within a box.

        ``near`` only tells which planes to try first. ``prepared`` is from ``Programs.prepared``.
        """
        milp = self.within(box, elastic)
        if milp is None:
            return None
        if integers_of is not None:
            milp = milp.with_integers_of(integers_of.x)
        periods, count = self.bounded_by.shape
        if self.is_large:
            from orchestrator.solver.dense import Unproved  # loads numba

            with suppress(Unproved):  # HiGHS then has its turn
                dense = prepared or self.dense(planes[0])
                if (found := dense.solve(milp, planes[0], self.instance[0])) is None:
                    return None
                prices = np.bincount(planes[0].owners, found.prices * self.cost_unit, count)
                return self._solution(found, 0.0, prices[None])
        parts: list[tuple[np.ndarray, ...]] = []
        near = (near - self.instance)[:, self.free]
        for period, own in enumerate(planes):
            own = own.take(self.bounded_by[period, own.owners] >= 0)
            slopes = own.slopes[:, self.free]
            room = -own.offsets - own.slopes @ self.instance[period]
            above, excess = self.bounded_by[period, own.owners], slopes @ near[period] - room
            for column in np.unique(above[above < len(milp.cost) - 1]):
                excess[above == column] -= excess[above == column].max() - 1e-3
            first = np.argsort(-excess)[: _ROWS_AT_A_TIME if periods == 1 else _ROWS_FOR_A_PERIOD]
            first += sum(len(part[0]) for part in parts)
            parts.append(
                (room, slopes * self.steps[period], above, period * count + own.owners, first)
            )
        room, slopes, above, owners, fresh = map(np.concatenate, zip(*parts, strict=True))
        taken, columns = np.empty(0, dtype=int), self.columns[owners // max(count, 1)]

        def add(rows: np.ndarray) -> None:
            weights = np.column_stack([slopes[rows], np.full(len(rows), -1.0)])
            self.session.add_rows(
                np.column_stack([columns[rows], above[rows]]), weights, room[rows]
            )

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
                excess = np.einsum("ij,ij->i", slopes, vertex.x[columns]) - vertex.x[above] - room
                excess[taken] = 0
                fresh = np.flatnonzero(excess > _BROKEN)
                if not len(fresh):
                    break
                fresh = fresh[np.argsort(-excess[fresh])[: _ROWS_AT_A_TIME * periods]]
        assert vertex is not None
        ours = vertex.prices[len(milp.row_low) :] * self.cost_unit
        prices = np.bincount(owners[taken], ours, periods * count).reshape(periods, count)
        return self._solution(vertex, gap, prices)

    @property
    def is_large(self) -> bool:
        """Whether it is one period's linear program, on which the dense simplex beats HiGHS."""
        return len(self.instance) == 1 and len(self.free) >= _LARGE and not self.milp.integer.any()

    def dense(self, planes: Planes) -> "DensePlanes":
        from orchestrator.deciding.dense import DensePlanes  # loads numba

        weights = planes.slopes[:, self.free] * self.steps[0]
        return DensePlanes(self.milp, self.columns[0], weights, self.bounded_by[0, planes.owners])

    def nearest(self, points: np.ndarray) -> Solution | None:
        """Move the decisions as little as it takes to keep the problem's own constraints.

        The largest move counts first, and then their sum. A balance is thus shared out among the
        decisions, and does not push one of them to its bound.
        """
        milp, count = self.milp, self.columns.size
        width, unused = len(milp.cost), np.zeros(count + 1)
        self.session.load(
            replace(
                milp,
                cost=np.concatenate(
                    [np.zeros(width), np.full(count, _SUM_OF_MOVES / count), [1.0]]
                ),
                offset=0.0,
                low=np.append(milp.low, unused),
                high=np.append(milp.high, unused + np.inf),
                integer=np.append(milp.integer, unused > 0),
            )
        )
        moves, wanted = width + np.arange(count), (points - self.instance)[:, self.free].ravel()
        ones, pairs = np.ones(count), np.column_stack([self.columns.ravel(), moves])
        for side in (1, -1):
            self.session.add_rows(
                pairs, np.column_stack([side * self.steps.ravel(), -ones]), side * wanted
            )
        largest = np.column_stack([moves, np.full(count, width + count)])
        self.session.add_rows(largest, np.column_stack([ones, -ones]), 0 * ones)
        vertex = self.session.solve()
        if vertex is None:
            return None
        return self._solution(replace(vertex, x=vertex.x[:width]), 0.0, np.empty(0))

    def within(self, box: tuple[np.ndarray, np.ndarray], elastic: bool = False) -> Milp | None:
        """With the box in its bounds, or None if that leaves nothing."""
        below, above = box[0] - self.instance, box[1] - self.instance
        outside = (below > 0) | (above < 0)
        outside[:, self.free] = False
        if outside.any():
            return None
        low, high = self.milp.low.copy(), self.milp.high.copy()
        low[self.columns] = np.maximum(low[self.columns], below[:, self.free] / self.steps)
        high[self.columns] = np.minimum(high[self.columns], above[:, self.free] / self.steps)
        high[-1] = np.inf if elastic else 0.0
        return None if (low > high).any() else replace(self.milp, low=low, high=high)

    def _solution(self, vertex: Vertex, gap: float, prices: np.ndarray) -> Solution:
        milp, points = self.milp, self.instance.copy()
        x = np.where(milp.integer, np.round(vertex.x), vertex.x)
        x[:-1] = np.clip(x[:-1], milp.low[:-1], milp.high[:-1])
        points[:, self.free] += self.steps * x[self.columns]
        cost = float(milp.cost[:-1] @ x[:-1] + milp.offset) * self.cost_unit
        prices = prices.astype(float)  # NumPy counts no planes in integers
        return Solution(points, x, cost, gap * self.cost_unit, float(x[-1]), prices)
