"""A large linear program under one set of planes, prepared once for many instances."""

import numpy as np

from orchestrator.solver.dense import DenseLp, Tableau
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Vertex
from orchestrator.surrogates.pieces import Planes


class DensePlanes:
    """It serves programs that differ only in their bounds, under planes that differ in offsets.

    ``weights`` has shape (planes, ``columns``), and ``above`` names the column that lies above each
    plane, or is -1 for a plane that does not count.
    """

    def __init__(
        self, milp: Milp, columns: np.ndarray, weights: np.ndarray, above: np.ndarray
    ) -> None:
        moves = milp.low < milp.high
        moves[columns] = moves[-1] = True
        self._columns, self._used = np.flatnonzero(moves), np.flatnonzero(above >= 0)
        place, rows = np.cumsum(moves) - 1, np.zeros((len(self._used), len(self._columns)))
        rows[:, place[columns]] = weights[self._used]
        rows[np.arange(len(rows)), place[above[self._used]]] = -1.0
        self._lp = DenseLp(milp.cost[moves], milp.matrix[:, self._columns], rows)
        self._start: Tableau | None = None

    def start_from(self, milp: Milp, planes: Planes, instance: np.ndarray) -> None:
        """Every later solve starts from this one's optimum, so none depends on another."""
        self._start = self._lp.warm_start(*self._bounds(milp, planes, instance)[1:])

    def solve(self, milp: Milp, planes: Planes, instance: np.ndarray) -> Vertex | None:
        """The vertex has a price for each plane. It raises ``Unproved`` where rounding wins."""
        x, low, high = self._bounds(milp, planes, instance)
        # An elastic program has other prices, so the start is no use to it.
        vertex = self._lp.solve(low, high, None if milp.high[-1] else self._start)
        if vertex is None:
            return None
        x[self._columns], prices = vertex.x, np.zeros(len(planes))
        prices[self._used] = vertex.prices[len(milp.row_low) :]
        return Vertex(x, prices, 0.0)

    def _bounds(self, milp: Milp, planes: Planes, instance: np.ndarray) -> tuple[np.ndarray, ...]:
        """The fixed columns' values, and both bounds of the other columns and of all rows."""
        x = milp.low.copy()
        x[self._columns] = 0.0
        fixed, room = milp.matrix @ x, -(planes.offsets + planes.slopes @ instance)[self._used]
        low = np.r_[milp.low[self._columns], milp.row_low - fixed, np.full(len(room), -np.inf)]
        return x, low, np.r_[milp.high[self._columns], milp.row_high - fixed, room]
