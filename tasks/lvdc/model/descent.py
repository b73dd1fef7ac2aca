"""Near designs with a surplus of 0 or more, by a local search.

All is in shares of each range. Scans along each parameter find the valleys, and sequential linear
programming descends into the best few. A move limit halves when its parameter turns back.
Most of the mean change comes from a few hard starts, so these then hop to other valleys.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

_PLACES = np.union1d(np.linspace(0, 1, 13), 0.11 * 0.65 ** np.arange(7))  # small values matter most
_POWERS = {1: 50.0, 2: 1.0, "inf": 0.0}  # a move grows with this power of the parameter's effect
_DRAWS = 2000
_HOPS = (0.05, 0.12, 0.2, 0.3, 0.4, 0.5)  # a start hops once for each that its change exceeds
_JUMPS = 400  # random designs, of which a hop descends from the most promising
_CLIFF = 0.05  # a step that loses this much surplus is taken back
_SPARE = 2e-4  # of the surplus, so that a step's curvature seldom makes it fail
_SPARE_STEPS = 4  # in the last so many steps it triples each time, so that the end passes
_FIRST_REACH = 0.08  # the first move limit
_OWN_SHARE, _LEAST_REACH = 0.3, 0.002  # a move's limit by its parameter's value, and at zero
_EARLY_GROWTH, _LATE_GROWTH = 1.1, 0.8  # of a move limit at each step, in either half of a descent
_RETREAT = 0.4  # of the move limit, after a step is taken back
_JUMP_PARAMETERS = 3  # that a jump moves, at most
_JUMP_SPREAD, _JUMP_FLOOR = 1.2, 0.005  # of a factor's logarithm; added first, so that 0 can grow
_DEAREST_JUMP = 1.2  # times the best design's cost
_LACK_PRICE = 8  # of a unit of missing surplus, in multiples of the best design's cost
_APART, _LEAST_APART = 0.3, 0.01  # between two jumps: a share of the change, and at no change
_CHANGE_FLOOR = 0.1  # of the mean weight, so that moving a changed parameter again is not free


class Surplus(Protocol):
    def at(self, points: np.ndarray) -> np.ndarray:
        """For an array of points, of any shape."""

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of points, the values and their gradients."""


@dataclass(frozen=True)
class Descent:
    surplus: Surplus
    norm: Any
    weights: np.ndarray
    free: np.ndarray
    valleys: int = 4
    steps: int = 24

    def cost(self, moves: np.ndarray) -> np.ndarray:
        if self.norm == "changes":
            return np.where(np.isnan(moves), np.nan, moves != 0) @ self.weights
        return np.linalg.norm(moves * self.weights, float(self.norm), axis=-1)

    def nearest(self, starts: np.ndarray) -> np.ndarray:
        """For each start the best design that was found, or NaN."""
        lacking = self.surplus.at(starts) < 0
        found, open_ = np.where(lacking[:, None], np.nan, starts), starts[lacking]
        if len(open_) and self.free.any():
            if self.norm == "changes":
                found[lacking] = [self._fewest(start) for start in open_]
            else:
                found[lacking] = self.descend(open_, np.array([self._valleys(s) for s in open_]))
                for row in np.flatnonzero(np.isnan(found[:, 0])):
                    found[row] = self.descend(starts[row, None], self._afar(starts[row])[None])[0]
                for hop in range(len(_HOPS)):
                    self._hop(starts, found, hop)
        return found

    def descend(self, starts: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """For each start, the best design on the descents from each of its guesses."""
        points, origins = np.concatenate(guesses), starts.repeat(guesses.shape[1], axis=0)
        best, least = np.full(points.shape, np.nan), np.full(len(points), np.inf)
        reach, moves = np.tile(_FIRST_REACH * self.free, (len(points), 1)), np.zeros(points.shape)
        values, slopes = self.surplus.slopes(points)
        for left in reversed(range(self.steps)):
            costs = self.cost(points - origins)
            better = (values >= 0) & (costs < least)
            best[better], least[better] = points[better], costs[better]
            room = np.minimum(reach, _OWN_SHARE * points + _LEAST_REACH)
            box = np.maximum(points - room, 0), np.minimum(points + room, 1)
            spare = _SPARE * 3 ** max(_SPARE_STEPS - left, 0)
            needed = (slopes * points).sum(axis=1) - values + spare
            ahead = self._cheapest(origins, slopes, needed, box)
            growth = _EARLY_GROWTH if 2 * left > self.steps else _LATE_GROWTH
            reach = np.where((ahead - points) * moves < 0, 0.5 * room, growth * reach)
            reached, steeper = self.surplus.slopes(ahead)
            fell = reached < np.minimum(values, 0) - _CLIFF
            moves, reach[fell] = ahead - points, _RETREAT * room[fell]
            points[~fell], values[~fell], slopes[~fell] = (
                part[~fell] for part in (ahead, reached, steeper)
            )
        chosen = least.reshape(len(starts), -1).argmin(axis=1)
        return best.reshape(guesses.shape)[np.arange(len(starts)), chosen]

    def beyond(self, starts: np.ndarray, found: np.ndarray, distance: float) -> np.ndarray:
        """Each design a little further along its way, if the surplus rises there.

        A margin can jump. A learned one has a steep slope there, on which a surplus is no distance.
        """
        moves = found - starts
        ahead = found + distance * moves / (np.abs(moves).sum(axis=1, keepdims=True) + 1e-300)
        ahead = ahead.clip(0, 1)
        return np.where((self.surplus.at(ahead) > self.surplus.at(found))[:, None], ahead, found)

    def _scan(self, point: np.ndarray) -> np.ndarray:
        """Free parameters × places × parameters."""
        moved = np.eye(len(point), dtype=bool)[self.free, None]
        return np.where(moved, _PLACES[:, None], point)

    def _valleys(self, start: np.ndarray) -> np.ndarray:
        """The start, the nearest place that passes, and the best places of the best scans."""
        points = self._scan(start)
        lack, costs = np.maximum(-self.surplus.at(points), 0), self.cost(points - start)
        promise = costs + 0.5 * self.weights.mean() * lack  # as if a usual slope made up the rest
        best = points[np.arange(len(points)), promise.argmin(axis=1)]
        best = best[np.argsort(promise.min(axis=1))[: self.valleys]]
        sure = np.lexsort((costs.ravel(), lack.ravel()))[0]
        return np.vstack([start, np.concatenate(points)[sure], best])

    def _afar(self, start: np.ndarray) -> np.ndarray:
        """Where no valley leads anywhere: the nearest of many designs that pass, or the best."""
        rng = np.random.default_rng(0)
        moved = self.free & (rng.random((_DRAWS, len(start))) < rng.random((_DRAWS, 1)))
        points = np.where(moved, rng.random(moved.shape), start)
        lack = np.maximum(-self.surplus.at(points), 0)
        return points[np.lexsort((self.cost(points - start), lack))[: self.valleys]]

    def _hop(self, starts: np.ndarray, found: np.ndarray, hop: int) -> None:
        costs = self.cost(found - starts)
        rows = np.flatnonzero(costs > _HOPS[hop] * self.weights.mean())
        if len(rows):
            guesses = np.array([self._jumps(starts[row], found[row], hop) for row in rows])
            ahead = self.descend(starts[rows], guesses)
            better = self.cost(ahead - starts[rows]) < costs[rows]
            found[rows[better]] = ahead[better]

    def _jumps(self, start: np.ndarray, best: np.ndarray, seed: int) -> np.ndarray:
        """The best design, and promising ones that lie apart. Each keeps a part of the best one's
        change, and moves up to three parameters, by a step or by a factor."""
        rng, shape, each = np.random.default_rng(seed), (_JUMPS, len(start)), (_JUMPS, 1)
        kept = rng.random(shape) < rng.uniform(-1, 1, each)
        ranks = (rng.random(shape) - self.free).argsort().argsort()  # the free parameters first
        moved = ranks < rng.integers(1, _JUMP_PARAMETERS + 1, each)
        stepped = start + np.abs(best - start).sum() * rng.uniform(-1, 1, shape) * rng.random(each)
        scaled = (start + _JUMP_FLOOR) * np.exp(rng.normal(0, _JUMP_SPREAD, shape)) - _JUMP_FLOOR
        places = np.where(rng.random(shape) < 0.5, stepped, scaled).clip(0, 1)
        points = np.vstack([best, np.where(moved & self.free, places, np.where(kept, best, start))])
        costs = self.cost(points - start) / self.cost(best - start)
        points, costs = points[costs < _DEAREST_JUMP], costs[costs < _DEAREST_JUMP]
        promise = costs + _LACK_PRICE * np.maximum(-self.surplus.at(points), 0)
        chosen, sizes = [0], np.abs(points - start).sum(axis=1)
        for _ in range(self.valleys):
            distances = np.abs(points - points[chosen[-1]]).sum(axis=1)
            promise[distances < _APART * sizes[chosen[-1]] + _LEAST_APART] = np.inf
            chosen.append(int(promise.argmin()))
        return points[chosen]

    def _cheapest(
        self,
        starts: np.ndarray,
        slopes: np.ndarray,
        needed: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """In each box the point nearest to its start with ``slopes @ point >= needed``, or else
        the highest. Bisects the logarithm of that row's multiplier."""
        weights = np.maximum(self.weights / (self.weights.max() or 1), 1e-6)
        useful = slopes * self.free
        effects = np.log(np.abs(useful) / weights + 1e-300)
        effects = np.maximum(effects - effects.max(axis=1, keepdims=True), -12)
        sizes, ways = _POWERS[self.norm] * effects - np.log(weights), np.sign(useful)
        level = -sizes.min(axis=1, keepdims=True)
        stride = level + 40

        def moved(level: np.ndarray) -> np.ndarray:
            return (starts + ways * np.exp(np.clip(sizes + level, -30, 0))).clip(*box)

        for _ in range(24):
            stride /= 2
            level -= stride * ((slopes * moved(level - stride)).sum(axis=1) >= needed)[:, None]
        points = moved(level)
        return np.where(np.abs(points - starts) < 1e-5, starts, points)

    def _fewest(self, start: np.ndarray) -> np.ndarray:
        """Change the parameter that gains most for its weight, until one more change suffices."""
        point = start
        for _ in range(2 * len(start)):
            points = np.concatenate(self._scan(point))
            values, costs = self.surplus.at(points), self.cost(points - start)
            if values.max() >= 0:
                point = points[np.lexsort((np.abs(points - start).sum(1), costs, values < 0))[0]]
                shorter = replace(self, norm=1, weights=np.ones(len(start)), free=point != start)
                return shorter.descend(start[None], point[None, None])[0]
            added = np.maximum(costs - self.cost(point - start), 0)
            added += _CHANGE_FLOOR * self.weights.mean()
            point = points[np.argmax((values - self.surplus.at(point)) / (added + 1e-12))]
        return np.full(len(start), np.nan)
