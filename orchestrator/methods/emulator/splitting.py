"""Boxes within which the limits are about convex around the optimal decisions.

A tangent at one optimum may cut off another, which it never does on a convex function. The
optimum's price for that limit tells the cost, and each split is the one that saves most of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.methods.emulator.gp.emulator import Emulator
from orchestrator.methods.emulator.optima import Optima

_FEWEST = 5  # optima in a box
_PLACES = (0.2, 0.35, 0.5, 0.65, 0.8)  # quantiles of its optima at which a split is tried
_LEAST_GAP = 1e-4  # between two scaled optima, for a split to pass between them


@dataclass(frozen=True)
class Box:
    low: np.ndarray
    high: np.ndarray
    members: np.ndarray


def clashes(emulator: Emulator, optima: Optima, margins: np.ndarray) -> np.ndarray:
    """Row a, column b: what the tangents at optimum a would add to the cost of optimum b."""
    points, branches = optima.points, emulator.branches(optima.points)
    highest = emulator.highest(branches)
    found = np.zeros((len(points), len(points)))
    for quantity in np.flatnonzero(optima.prices.any(axis=0)):
        prices = optima.prices[:, quantity]
        binding = np.flatnonzero(prices)
        planes = emulator.tangents(points, binding, highest[binding, quantity])
        room = branches[np.arange(len(points)), highest[:, quantity]]
        if emulator.quantities[quantity].kind != "cost":
            room = np.maximum(room, -margins[quantity])
        beyond = planes.slopes @ points.T + planes.offsets[:, None] - room
        found[binding] += np.maximum(beyond, 0) * np.where(prices, prices, prices[binding].mean())
    return found


def boxes(points: np.ndarray, clash: np.ndarray, count: int, axes: Sequence[int]) -> list[Box]:
    """Up to ``count`` boxes that fill the space."""

    def loss(members: np.ndarray) -> float:
        among = clash[np.ix_(members, members)]
        return float(np.sqrt((among**2).mean(axis=0)).sum()) if len(members) else 0.0

    def best_split(box: Box) -> tuple[float, int, float]:
        best, whole = (0.0, 0, 0.0), loss(box.members)
        for axis in axes if whole else ():
            values = points[box.members, axis]
            ordered = np.sort(values)
            gaps = np.flatnonzero(np.diff(ordered) > _LEAST_GAP)
            gaps = gaps[(gaps >= _FEWEST - 1) & (gaps < len(values) - _FEWEST)]
            if not len(gaps):
                continue
            tried = {gaps[np.abs(gaps - share * len(values)).argmin()] for share in _PLACES}
            for gap in sorted({*tried, gaps[np.diff(ordered)[gaps].argmax()]}):
                at = float(ordered[gap : gap + 2].mean())
                left = loss(box.members[values < at]) + loss(box.members[values >= at])
                best = max(best, (whole - left, axis, at))
        return best

    endless = np.full(points.shape[1], np.inf)
    found = [Box(-endless, endless, np.arange(len(points)))]
    splits = [best_split(found[0])] if count > 1 else []
    while len(found) < count and max(splits)[0] > 0:
        box = found.pop(number := splits.index(max(splits)))
        _, axis, at = splits.pop(number)
        below, side = points[box.members, axis] < at, np.arange(len(endless)) == axis
        halves = [
            Box(box.low, np.where(side, at, box.high), box.members[below]),
            Box(np.where(side, at, box.low), box.high, box.members[~below]),
        ]
        found += halves
        splits += [best_split(half) for half in halves]
    return found
