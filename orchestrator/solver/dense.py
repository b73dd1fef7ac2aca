"""Linear programs with thousands of dense rows, of which some hundreds bind.

The dual simplex of ``simplex.py`` runs on a tableau of the basic columns and of a few rows that are
broken or nearly so. The rows are chosen afresh until none is broken. Bounds may change from one
solve to the next, so the tableau of one program is a warm start for all its neighbours.

Each answer is checked on the data as they were given, by the bound that its prices prove.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orchestrator.solver.long_step import optimise
from orchestrator.solver.session import Vertex
from orchestrator.solver.simplex import FINISHED, STUCK, TOLERANCE

_ROWS_AT_A_TIME = 60  # from 30 to 200, the time changes by a sixth
_WIDE = 1e5  # stands in for a missing bound, in a program that is scaled to about 1
_GAP = 1e-7  # of the cost's terms, by which an answer may miss its own bound
_ROUNDS = 300  # a grid of 3,000 buses takes 10 to 30
_NO_PRICE = 1e-6  # what rounding may leave of the price of a column without bounds
_ATTEMPTS = 3  # each further one works the tableau out afresh, without its rounding errors


class Unproved(Exception):
    """Rounding kept the search from an answer that it can prove."""


@dataclass(frozen=True, eq=False)
class Tableau:
    """The basic columns, and last the cost, as multiples of the variables that are at a bound.

    Variables are numbered: first the columns, then the sparse rows, then the dense ones.
    """

    table: np.ndarray
    resting: np.ndarray
    basic: np.ndarray


class DenseLp:
    """Minimise ``cost @ x`` with bounds on x, on ``few @ x`` and on ``many @ x``."""

    def __init__(self, cost: np.ndarray, few: sparse.csr_array, many: np.ndarray) -> None:
        self._cost, self._few, self._many = cost, few, many
        lengths = np.r_[few.multiply(few).sum(axis=1), np.einsum("ij,ij->i", many, many)]
        self._lengths = np.sqrt(lengths) + TOLERANCE

    def solve(
        self, low: np.ndarray, high: np.ndarray, start: Tableau | None = None
    ) -> Vertex | None:
        """The optimum, or None if nothing is feasible. The bounds are of all the variables."""
        return self._proved(low, high, start)[0]

    def warm_start(self, low: np.ndarray, high: np.ndarray) -> Tableau | None:
        """The tableau of the optimum, if there is one."""
        try:
            vertex, tableau = self._proved(low, high, None)
            return self._afresh(tableau) if vertex else None
        except Unproved:
            return None

    def _proved(
        self, low: np.ndarray, high: np.ndarray, start: Tableau | None
    ) -> tuple[Vertex | None, Tableau]:
        cost, width = self._cost, len(self._cost)
        tableau = start or Tableau(cost[None], np.arange(width), np.arange(0))
        for _ in range(_ATTEMPTS):
            x, prices, tableau = self._search(low, high, tableau)
            if x is None and self._bound(0 * cost, prices, low, high) > TOLERANCE:
                return None, tableau
            if x is not None and np.abs(x).max() < _WIDE / 2:
                gap = cost @ x - self._bound(cost, prices, low, high, x)
                if gap < _GAP * (1 + np.abs(cost) @ np.abs(x)):
                    return Vertex(x, np.abs(prices[width:]), 0.0), tableau
            tableau = self._afresh(tableau)
        raise Unproved

    def _search(
        self, low: np.ndarray, high: np.ndarray, tableau: Tableau
    ) -> tuple[np.ndarray | None, np.ndarray, Tableau]:
        """The optimum and each variable's price, or None and prices that show a contradiction."""
        width, count = len(self._cost), len(low)
        state = _state(low, high, tableau)
        value = state[0]
        for _ in range(_ROUNDS):
            table, resting, basic = tableau.table, tableau.resting, tableau.basic
            at_bound, rows = resting[resting >= width], self._activities(value[:width])
            # Rounding lets the rows drift from their bounds, and one step takes them back.
            drift = value[at_bound] - rows[at_bound - width]
            if np.abs(drift).max(initial=0.0) > TOLERANCE / 10:
                value[basic] += table[:-1, resting >= width] @ drift
                rows = self._activities(value[:width])
            actual = np.r_[value[:width], rows]
            broken = np.maximum(low - actual, actual - high)
            if broken.max() <= TOLERANCE:
                return actual[:width], np.bincount(resting, table[-1], count), tableau
            distance = broken[width:] / self._lengths + (broken[width:] > TOLERANCE)
            distance[at_bound - width] = -np.inf
            chosen = np.argsort(-distance)[:_ROWS_AT_A_TIME]
            chosen = np.sort(chosen[distance[chosen] > -np.inf])
            value[width + chosen] = rows[chosen]
            table = np.vstack([table[:-1], self._in_terms_of(tableau, chosen), table[-1]])
            order = np.r_[resting, basic, width + chosen, count]
            outcome = optimise(table, order, state)
            columns = order[width:] < width
            kept = np.r_[columns[:-1], True]
            tableau = Tableau(table[kept], order[:width], order[width:][columns])
            if outcome == STUCK:
                break
            if outcome != FINISHED:
                variable = order[width + outcome]
                prices = np.bincount(order[:width], table[outcome], count)
                prices[variable] = -1.0
                return None, -prices if value[variable] < low[variable] else prices, tableau
        return None, np.zeros(count), tableau

    def _activities(self, x: np.ndarray) -> np.ndarray:
        return np.r_[self._few @ x, self._many @ x]

    def _rows(self, numbers: np.ndarray) -> np.ndarray:
        """``numbers`` rise."""
        few, many = np.split(numbers, [np.searchsorted(numbers, self._few.shape[0])])
        dense = self._many[many - self._few.shape[0]]
        return np.vstack([self._few[few].toarray(), dense]) if len(few) else dense

    def _in_terms_of(self, tableau: Tableau, numbers: np.ndarray) -> np.ndarray:
        rows, columns = self._rows(numbers), tableau.resting < len(self._cost)
        found = rows[:, tableau.basic] @ tableau.table[:-1]
        found[:, columns] += rows[:, tableau.resting[columns]]
        return found

    def _afresh(self, tableau: Tableau) -> Tableau:
        width, resting, basic = len(self._cost), np.sort(tableau.resting), tableau.basic
        columns = resting[resting < width]
        rows = self._rows(resting[len(columns) :] - width)
        try:
            table = np.linalg.solve(
                rows[:, basic], np.hstack([-rows[:, columns], np.eye(len(rows))])
            )
        except np.linalg.LinAlgError:
            raise Unproved from None
        prices = self._cost[basic] @ table
        prices[: len(columns)] += self._cost[columns]
        return Tableau(np.vstack([table, prices]), resting, basic)

    def _bound(
        self,
        cost: np.ndarray,
        prices: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        x: np.ndarray | float = 0.0,
    ) -> float:
        """The least of (cost − Aᵀ·y)·x + y·r within the bounds, for the prices y of the rows r."""
        width, y = len(cost), np.where(np.isinf(np.where(prices > 0, low, high)), 0.0, prices)
        few, many = np.split(y[width:], [self._few.shape[0]])
        y[:width] = cost - few @ self._few - many @ self._many
        sides = np.where(y > 0, low, high)
        unpriced = np.isinf(sides) & (np.abs(y) < _NO_PRICE)
        here = np.r_[np.broadcast_to(x, width), np.zeros(len(y) - width)]
        return float(y @ np.where(unpriced, here, sides))


def _state(low: np.ndarray, high: np.ndarray, tableau: Tableau) -> np.ndarray:
    """As in ``simplex.py``. Each resting variable is at the bound that its price asks for."""
    resting, prices = tableau.resting, tableau.table[-1]
    state = np.zeros((3, len(low) + 1))
    state[1:, :-1] = low, high
    state[1:, : len(resting)] = state[1:, : len(resting)].clip(-_WIDE, _WIDE)
    below, above = state[1:, resting]
    at_low = np.where(np.abs(prices) < TOLERANCE, below > -_WIDE, prices > 0)
    state[0, resting] = np.where((at_low & (below > -np.inf)) | (above == np.inf), below, above)
    state[0, tableau.basic] = tableau.table[:-1] @ state[0, resting]
    return state
