"""The compiled back end: climb to a good answer, then refute ever higher levels of cost.

Refuting a level proves a bound, and the work grows steeply with the level, so the levels before
the last cost little. All progress is counted in work, never in time, and so repeats exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.regions import leaf_search, worst_search
from orchestrator.regions.climbing import climb
from orchestrator.regions.geometry import COUNT, CUBE, VOLUME, corners, everywhere
from orchestrator.regions.query import Query, Result
from orchestrator.regions.walks import affordable_leaves, lead, widen

Map = Callable[[Callable[[Query, Any], Any], Query, Sequence[Any]], list[Any]]

WORK_UNIT = 200_000_000  # steps of work that take about a second
_TOLERANCE = 1e-9  # relative, on the cost
_GROWTH = 4.0  # of the work from one level to the next
_CLIMB_SHARE = 0.15  # of all work


@dataclass(frozen=True, eq=False)
class Progress:
    """A search between two rounds."""

    proved: float
    """No accepted position costs less."""
    cost: float = math.inf
    cell: np.ndarray | None = None
    """The accepted box that holds the best answer."""
    level: float = math.nan
    regions: np.ndarray | None = None
    """Where a position within the level may still lie; None between two levels."""
    refuted: tuple[tuple[float, int], ...] = ()
    """Each finished level, with the work that it took."""
    level_work: int = 0
    work: int = 0
    climbs: int = 0
    climb_work: int = 0
    done: bool = False

    def result(self, query: Query) -> Result:
        return query.result(self.cell, self.proved, self.done)


@dataclass(frozen=True, eq=False)
class _Part:
    """What one worker found in one round."""

    cost: float
    cell: np.ndarray | None
    work: int
    regions: np.ndarray | None = None


def begin(query: Query) -> Progress:
    """Settled at once if the cheapest position of all is accepted."""
    progress, space = Progress(query.least_cost), query.space
    x = np.clip(
        space.origin,
        np.resize(space.low, len(space.origin)),
        np.resize(space.high, len(space.origin)),
    )
    cell = _accepted_cell(query, x, query.least_cost)
    if cell is None:
        return progress
    return replace(progress, cost=query.position(cell)[0], cell=cell, done=True)


def advance(query: Query, progress: Progress, map_: Map, parts: int, most: float) -> Progress:
    """One round, of ``parts`` pieces side by side that take about ``most`` work each at most."""
    if progress.climb_work <= _CLIMB_SHARE * progress.work:
        parts = parts if progress.climbs else 1
        items = [(progress.climbs + n, progress.cell) for n in range(parts)]
        found = map_(_climb, query, items)
        work = progress.climb_work + sum(part.work for part in found)
        return replace(_merged(progress, found), climbs=progress.climbs + parts, climb_work=work)
    if progress.regions is None:
        level = _next_level(query, progress)
        regions = everywhere(query.space, level)[None]
        progress = replace(progress, level=level, regions=regions, level_work=0)
    assert progress.regions is not None
    level = min(progress.level, _better(progress.cost))
    allowance = int(min(most, WORK_UNIT, max(progress.level_work / 2, progress.work / 20, 1e6)))
    shares = [progress.regions[n::parts] for n in range(min(parts, len(progress.regions)))]
    found = map_(_explore, query, [(level, share, allowance) for share in shares])
    regions = np.concatenate([part.regions for part in found])
    work = progress.level_work + sum(part.work for part in found)
    progress = replace(_merged(progress, found), regions=regions, level_work=work)
    if len(regions):
        return progress
    level = min(level, _better(progress.cost))
    return replace(
        progress,
        proved=_proved(query, level),
        regions=None,
        refuted=(*progress.refuted, (level, work)),
        done=level >= _better(progress.cost),
    )


def _better(cost: float) -> float:
    """The highest cost that counts as an improvement."""
    return cost - _TOLERANCE * abs(cost) - 1e-30 if cost < math.inf else cost


def _merged(progress: Progress, parts: Sequence[_Part]) -> Progress:
    progress = replace(progress, work=progress.work + sum(part.work for part in parts))
    best = min(parts, key=lambda part: part.cost)
    if best.cost >= progress.cost:
        return progress
    return replace(
        progress, cost=best.cost, cell=best.cell, done=_better(best.cost) < progress.proved
    )


def _proved(query: Query, level: float) -> float:
    """Changes of equal weight come in whole numbers, so the next one is proved too."""
    weights = np.unique(query.space.weight[query.space.weight > 0])
    if query.space.kind == COUNT and len(weights) == 1 and level < math.inf:
        return float(weights[0] * (math.floor(level / weights[0]) + 1))
    return max(level, query.least_cost)


def _next_level(query: Query, progress: Progress) -> float:
    """Where the work should be ``_GROWTH`` times the last level's, going by the last two."""
    goal, proved, refuted = _better(progress.cost), progress.proved, progress.refuted
    if goal == math.inf:
        return goal
    if query.space.kind == COUNT:
        step = query.space.weight[query.space.weight > 0].min(initial=np.inf)
        return min(goal, proved + step * (0.5 if refuted else 1.5))
    if query.space.kind == CUBE and not refuted:
        proved = max(proved, 4 * goal) if goal < 0 else proved
    gap = goal - proved
    step = gap / 2
    if len(refuted) > 1:
        (before, less), (last, more) = refuted[-2:]
        rate = math.log(max(more / max(less, 1), 1.1)) / (last - before)
        step = math.log(_GROWTH) / rate
        if step * 1.5 >= gap or len(refuted) > 30:
            return goal
    return proved + min(step, gap / 2) if len(refuted) < 8 else proved + step


def _climb(query: Query, item: tuple[int, np.ndarray | None]) -> _Part:
    """First from the start, then in turns from the best answer and from anywhere."""
    (number, cell), space = item, query.space
    x = space.low + np.random.default_rng(number).random(len(space.low)) * (space.high - space.low)
    x = np.where(space.whole[: len(x)], np.rint(x), x)
    if number % 2 and cell is not None:
        x = query.position(cell)[1]
    elif space.kind == VOLUME:
        x = np.tile(x, 2)
    elif not number and not query.boxed:
        x = np.clip(space.origin, space.low, space.high)
    patience = len(x) * min(20 + 10 * number, 100)
    cost, cell, work = climb(query.votes, space, x, patience, number, _stack(query))
    return _Part(cost, cell if cost < math.inf else None, work)


def _explore(query: Query, item: tuple[float, np.ndarray, int]) -> _Part:
    """Search some regions until they are refuted or the allowance is spent."""
    (level, regions, allowance), space, votes = item, query.space, query.votes
    cost, cell, work, lists = math.inf, None, 0, None
    x = np.empty(len(space.origin))
    while len(regions) and work < allowance:
        if space.any_leaf:
            found, regions, spent = worst_search.explore(
                votes, space, query.largest_tree, regions, level, allowance - work, x
            )
        else:
            if lists is None or space.kind == CUBE:
                leaves = affordable_leaves(votes, space, level, query.largest_tree // 2)
                lists, count = leaf_search.workspace(leaves), len(leaves.gain)
            found, regions, spent = leaf_search.explore(
                space,
                lists,
                count,
                votes.need,
                len(votes.roots),
                regions,
                level,
                allowance - work,
                x,
            )
        work += spent
        if found:
            better = _accepted_cell(query, x, level)
            assert better is not None, "the search and the vote disagree"
            if (reached := query.position(better)[0]) < cost:
                cost, cell = reached, better
            level = _better(min(cost, level))
    return _Part(cost, cell, work, regions)


def _accepted_cell(query: Query, x: np.ndarray, level: float) -> np.ndarray | None:
    """The largest box around a position that is sure to be accepted, if the position is."""
    box = np.empty((2, len(query.space.span)))
    corners(query.space, x, level, box)
    if query.space.kind == CUBE:  # adding the side may round up across a split
        box[1] = np.maximum(box[0], box[1] - 4 * np.spacing(np.abs(box).max(axis=0)))
    if lead(query.votes, query.space, box, _stack(query))[0] <= 0:
        return None
    return widen(query.votes, query.space, box, _stack(query))


def _stack(query: Query) -> np.ndarray:
    return np.empty(query.largest_tree + 1, dtype=np.int64)
