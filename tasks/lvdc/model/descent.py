"""Near designs with a surplus of 0 or more, by a local search.

All is in shares of each range. Scans along each parameter find the valleys, and sequential linear
programming descends into the best few. A move limit halves when its parameter turns back.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

_PLACES = np.union1d(np.linspace(0, 1, 13), 0.11 * 0.65 ** np.arange(7))  # small values matter most
_POWERS = {1: 50.0, 2: 1.0, "inf": 0.0}  # a move grows with this power of the parameter's effect
_DRAWS = 2000
_SPARE = 2e-4  # of the surplus, so that a step's curvature seldom makes it fail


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
        return found

    def descend(self, starts: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """For each start, the best design on the descents from each of its guesses."""
        points, origins = np.concatenate(guesses), starts.repeat(guesses.shape[1], axis=0)
        best, least = np.full(points.shape, np.nan), np.full(len(points), np.inf)
        reach, moves = np.tile(0.08 * self.free, (len(points), 1)), np.zeros(points.shape)
        for left in reversed(range(self.steps)):
            values, slopes = self.surplus.slopes(points)
            costs = self.cost(points - origins)
            better = (values >= 0) & (costs < least)
            best[better], least[better] = points[better], costs[better]
            room = np.minimum(reach, 0.3 * points + 0.002)
            box = np.maximum(points - room, 0), np.minimum(points + room, 1)
            needed = (slopes * points).sum(axis=1) - values + _SPARE * 3 ** max(4 - left, 0)
            ahead = self._cheapest(origins, slopes, needed, box)
            growth = 1.1 if 2 * left > self.steps else 0.8
            reach = np.where((ahead - points) * moves < 0, 0.5 * room, growth * reach)
            points, moves = ahead, ahead - points
        chosen = least.reshape(len(starts), -1).argmin(axis=1)
        return best.reshape(guesses.shape)[np.arange(len(starts)), chosen]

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
            added = np.maximum(costs - self.cost(point - start), 0) + 0.1 * self.weights.mean()
            point = points[np.argmax((values - self.surplus.at(point)) / (added + 1e-12))]
        return np.full(len(start), np.nan)
