"""Decisions as a smooth function of the equations: many small programs under a log barrier.

Each instance minimises c·z subject to G z + s = h, where λ s = μ holds for every row in place of
λ s = 0. With H = Gᵀ diag(λ / s) G and H u = ∂L/∂z, a loss L of the decision changes with row k by

    ∂L/∂h_k = (λ_k / s_k) G_k·u        ∂L/∂G_k = −λ_k u − (∂L/∂h_k) z

Integers are relaxed. All arrays have the instance as their first axis.
"""

from collections.abc import Sequence

import numpy as np

from orchestrator.deciding.program import Program
from orchestrator.surrogates.pieces import Planes

_ROOM = 1e-4  # scaled; an equality is two rows so far apart, as a barrier needs an interior
_WIDEST = 1e3  # scaled, for a column without a bound
_TO_BOUNDARY = 0.98  # of the way that a step may go to where a slack or a price is 0
_CENTRED = 0.3  # the share by which λ s may miss μ at the end
_SHRINK = 0.15  # the factor by which one Newton step aims to lower λ s


def work(program: Program, planes: int) -> int:
    """Operations of one Newton step for one instance, with so many planes in each period."""
    milp = program.milp
    columns = int((milp.low < milp.high).sum()) + 1
    return (2 * len(milp.row_low) + planes * len(program.instance) + columns) * columns**2


class Barrier:
    """It keeps its last solution, from which the next takes two or three steps."""

    def __init__(self, programs: Sequence[Program], cost: Planes) -> None:
        first, milps = programs[0], [program.milp for program in programs]
        low, high = (np.array([getattr(m, end) for m in milps]) for end in ("low", "high"))
        high[:, -1] = np.inf  # the shortfall, which keeps every program feasible
        varies = np.asarray((low < high).any(axis=0))
        varies[first.columns] = True
        place, fixed = np.cumsum(varies) - 1, np.where(varies, 0.0, low)
        self._low = np.maximum(low[:, varies], -_WIDEST) - _ROOM * (low == high)[:, varies]
        self._high = np.minimum(high[:, varies], _WIDEST) + _ROOM * (low == high)[:, varies]
        self._cost = np.array([milp.cost[varies] for milp in milps])
        self._instance = np.array([program.instance for program in programs])
        self._steps = np.array([program.steps for program in programs])
        self._free, self._columns = first.free, place[first.columns]

        matrix = np.array([milp.matrix.toarray() for milp in milps])
        moved, ends = (
            (matrix @ fixed[:, :, None])[:, :, 0],
            np.array([(m.row_high, -m.row_low) for m in milps]),
        )
        ends = ends + _ROOM * (ends[:, :1] == -ends[:, 1:])
        rows = np.concatenate([matrix[:, :, varies], -matrix[:, :, varies]], axis=1)
        sides = np.concatenate([ends[:, 0] - moved, ends[:, 1] + moved], axis=1)
        bounded = np.isfinite(sides).any(axis=0)
        above = np.array([program.bounded_by[:, cost.owners] for program in programs])
        on_cost, room = self._rows(cost.slopes, cost.offsets, place[above])
        room = np.where((above >= 0).reshape(room.shape), room, _WIDEST)  # a side without a price
        self._own = np.concatenate([rows[:, bounded], on_cost], axis=1)
        self._sides = np.minimum(np.concatenate([sides[:, bounded], room], axis=1), _WIDEST)
        self._z = np.clip(0.0, self._low, self._high)
        self._slacks = self._prices = np.empty((len(programs), 0))

    @property
    def points(self) -> np.ndarray:
        """The scaled inputs of the simulator, with shape (instances, periods, inputs)."""
        points = self._instance.copy()
        points[:, :, self._free] += self._steps * self._z[:, self._columns]
        return points

    @property
    def costs(self) -> np.ndarray:
        """In each program's own unit, and without its constant."""
        return (self._cost * self._z).sum(axis=1)

    def solve(self, equations: np.ndarray, barrier: float, steps: int) -> None:
        """``equations`` has shape (equations, inputs + 1), and each means row · (point, 1) ≤ 0."""
        shape = (*self._instance.shape[:2], len(equations))
        rows, sides = self._rows(equations[:, :-1], equations[:, -1], np.full(shape, -1))
        self._all = np.concatenate([self._own, rows], axis=1)
        sides = np.concatenate([-self._low, self._high, self._sides, sides], axis=1)
        if self._slacks.shape != sides.shape:
            self._slacks = np.maximum(sides - self._times(self._z), 1.0)
            self._prices = 1 / self._slacks
            steps = max(steps, 40)
        for _ in range(steps):
            slacks, prices = self._slacks, self._prices
            primal = self._times(self._z) + slacks - sides
            products = slacks * prices
            if np.abs(primal).max() < barrier and np.abs(products / barrier - 1).max() < _CENTRED:
                break
            target = np.maximum(_SHRINK * products.mean(axis=1, keepdims=True), barrier)
            move = self._through(
                -self._cost - self._transposed((target + prices * primal) / slacks)
            )
            slack_move = -primal - self._times(move)
            price_move = (target - products - prices * slack_move) / slacks
            ahead, rise = _length(slacks, slack_move), _length(prices, price_move)
            self._z, self._slacks = self._z + ahead * move, slacks + ahead * slack_move
            self._prices = prices + rise * price_move

    def gradients(self, slopes: np.ndarray, count: int) -> np.ndarray:
        """Of each instance's cost plus a function of its points with these ``slopes``, by the last
        ``count`` equations. The shape is (instances, equations, inputs + 1)."""
        by_column = self._cost.copy()
        by_column[:, self._columns] += self._steps * slopes[:, :, self._free]
        u = self._through(by_column)
        shape = (*self._instance.shape[:2], count)
        own = slice(-shape[1] * count, None)
        by_side = (self._prices / self._slacks * self._times(u))[:, own].reshape(shape)
        moves = np.zeros((*shape[:2], slopes.shape[2] + 1))
        moves[:, :, self._free] = self._steps * u[:, self._columns]
        points = np.concatenate([self.points, np.ones((*shape[:2], 1))], axis=2)
        prices = self._prices[:, own].reshape(shape)
        return -(by_side.swapaxes(1, 2) @ points + prices.swapaxes(1, 2) @ moves)

    def usage(self, count: int) -> np.ndarray:
        """The mean price of each of the last ``count`` equations."""
        periods = self._instance.shape[1]
        return self._prices[:, -periods * count :].reshape(-1, count).mean(axis=0)

    def _rows(
        self, slopes: np.ndarray, offsets: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Planes in each period, below the columns ``above``: (instances, periods, planes)."""
        count, periods, size = *above.shape[:2], self._cost.shape[1]
        rows = np.zeros((*above.shape, size))
        for period, columns in enumerate(self._columns):
            rows[:, period][:, :, columns] = slopes[:, self._free] * self._steps[:, period, None]
        np.put_along_axis(rows, above[..., None], -1.0, axis=3)
        sides = -offsets - self._instance @ slopes.T
        return rows.reshape(count, periods * len(offsets), size), sides.reshape(count, -1)

    def _times(self, z: np.ndarray) -> np.ndarray:
        """G z. The lower and upper bounds are its first rows."""
        return np.concatenate([-z, z, (self._all @ z[:, :, None])[:, :, 0]], axis=1)

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        size = self._z.shape[1]
        low, high, rest = np.split(values, [size, 2 * size], axis=1)
        return high - low + (rest[:, None, :] @ self._all)[:, 0]

    def _through(self, right: np.ndarray) -> np.ndarray:
        """H⁻¹ times each row."""
        size = self._z.shape[1]
        low, high, rest = np.split(self._prices / self._slacks, [size, 2 * size], axis=1)
        hessian = (self._all.swapaxes(1, 2) * rest[:, None, :]) @ self._all
        each = np.arange(size)
        hessian[:, each, each] += low + high
        hessian[:, each, each] *= 1 + 1e-13  # or rounding could make it singular
        return np.linalg.solve(hessian, right[:, :, None])[:, :, 0]


def _length(values: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The longest share of each instance's move, up to 1, that keeps its values positive."""
    return 1 / np.maximum((-moves / values).max(axis=1, keepdims=True) / _TO_BOUNDARY, 1)
