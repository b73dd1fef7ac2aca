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
from orchestrator.regions.query import Answer, Query, Result, best_of
from orchestrator.regions.walks import affordable_leaves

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
    best: Answer | None = None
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

    @property
    def cost(self) -> float:
        return math.inf if self.best is None else self.best.cost

    def result(self, query: Query) -> Result:
        return query.result(self.best, self.proved, self.done)


@dataclass(frozen=True, eq=False)
class _Part:
    """What one worker found in one round."""

    best: Answer | None
    work: int
    regions: np.ndarray | None = None


def begin(query: Query) -> Progress:
    """Settled at once if the cheapest position of all is accepted."""
    space = query.space
    x = space.origin if query.boxed else np.clip(space.origin, space.low, space.high)
    best = _answer_at(query, x, query.least_cost)
    return Progress(query.least_cost, best, done=best is not None)


def advance(query: Query, progress: Progress, map_: Map, parts: int, most: float) -> Progress:
    """One round, of ``parts`` pieces side by side that take about ``most`` work each at most."""
    if progress.climb_work <= _CLIMB_SHARE * progress.work:
        parts = parts if progress.climbs else 1
        found = map_(_climb, query, [(progress.climbs + n, progress.best) for n in range(parts)])
        work = progress.climb_work + sum(part.work for part in found)
        return replace(_merged(progress, found), climbs=progress.climbs + parts, climb_work=work)
    regions = progress.regions
    if regions is None:
        progress = replace(progress, level=_next_level(query, progress), level_work=0)
        regions = everywhere(query.space, progress.level)[None]
    level = min(progress.level, _better(progress.cost))
    allowance = int(min(most, WORK_UNIT, max(progress.level_work / 2, progress.work / 20, 1e6)))
    shares = [regions[n::parts].copy() for n in range(min(parts, len(regions)))]
    found = map_(_explore, query, [(level, share, allowance) for share in shares])
    regions = np.concatenate([part.regions for part in found])
    work = progress.level_work + sum(part.work for part in found)
    progress = replace(_merged(progress, found), regions=regions, level_work=work)
    if len(regions):
        return progress
    level = min(level, _better(progress.cost))
    proved = query.proved_by(level)
    return replace(
        progress,
        proved=proved,
        regions=None,
        refuted=(*progress.refuted, (level, work)),
        done=proved >= _better(progress.cost),
    )


def _better(cost: float) -> float:
    """The highest cost that counts as an improvement."""
    return cost - _TOLERANCE * abs(cost) - 1e-30 if cost < math.inf else cost


def _merged(progress: Progress, parts: Sequence[_Part]) -> Progress:
    best = best_of([progress.best, *(part.best for part in parts)])
    done = best is not None and _better(best.cost) < progress.proved
    return replace(progress, best=best, done=done, work=progress.work + sum(p.work for p in parts))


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


def _climb(query: Query, item: tuple[int, Answer | None]) -> _Part:
    """First from the start, then in turns from the best answer and from anywhere."""
    (number, best), space = item, query.space
    x = space.low + np.random.default_rng(number).random(len(space.low)) * (space.high - space.low)
    x = np.where(space.whole[: len(x)], np.rint(x), x)
    if number % 2 and best is not None:
        x = np.array(best.position)
    elif space.kind == VOLUME:
        x = np.tile(x, 2)
    elif not number and not query.boxed:
        x = np.clip(space.origin, space.low, space.high)
    patience = len(x) * min(20 + 10 * number, 100)
    cost, cell, work = climb(query.votes, space, x, patience, number, query.stack())
    return _Part(query.cheapest_in(cell) if cost < math.inf else None, work)


def _explore(query: Query, item: tuple[float, np.ndarray, int]) -> _Part:
    """Search some regions until they are refuted or the allowance is spent."""
    (level, regions, allowance), space, votes = item, query.space, query.votes
    best, work, lists, x = None, 0, None, np.empty(len(space.origin))
    while len(regions) and work < allowance:
        task = (regions, level, allowance - work, x)
        if space.any_leaf:
            found, regions, spent = worst_search.explore(votes, space, query.largest_tree, *task)
        else:
            if lists is None or space.kind == CUBE:
                leaves = affordable_leaves(votes, space, level, query.largest_tree // 2)
                lists, count = leaf_search.workspace(leaves), len(leaves.gain)
            trees = len(votes.roots)
            found, regions, spent = leaf_search.explore(
                space, lists, count, votes.need, trees, *task
            )
        work += spent
        if found:
            answer = _answer_at(query, x, level)
            assert answer is not None, "the search and the vote disagree"
            best, level = best_of([best, answer]), _better(min(answer.cost, level))
    return _Part(best, work, regions)


def _answer_at(query: Query, x: np.ndarray, level: float) -> Answer | None:
    """The best answer that shares a position's leaves, if the forest accepts the position."""
    box = np.empty((2, len(query.space.span)))
    corners(query.space, x, level, box)
    if query.space.kind == CUBE:  # adding the side may round up across a split
        box[1] = np.maximum(box[0], box[1] - 4 * np.spacing(np.abs(box).max(axis=0)))
    return query.cheapest_in(box) if query.accepts(box) else None
