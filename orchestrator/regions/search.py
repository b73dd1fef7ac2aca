"""The compiled back end: climb to a good answer, then refute ever higher levels of cost.

Refuting a level proves a bound, and the work grows steeply with the level, so the levels before
the last cost little. All progress is counted in work, never in time, and so repeats exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.regions import whole_leaves, worst_search
from orchestrator.regions.climbing import climb
from orchestrator.regions.geometry import COUNT, CUBE, corners, everywhere
from orchestrator.regions.query import Answer, Query, Result, best_of
from orchestrator.regions.relaxation import new_tables
from orchestrator.regions.residual import with_room

Map = Callable[[Callable[[Query, Any], Any], Query, Sequence[Any]], list[Any]]

WORK_UNIT = 80_000_000  # steps of work that take about a second
_TOLERANCE = 1e-9  # relative, on the cost
_GROWTH = 4.0  # of the work from one level to the next
_LEAP = 100.0  # the most growth to the last level, where the work that is left allows it
_CLIMB_SHARE = {False: 0.15, True: 0.5}  # of all work; more where the bound is weak
_HEAT = 0.02  # the most by which a climb goes downhill, as a share of the vote that is needed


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


def first_answer(query: Query) -> Answer | None:
    """From one short climb."""
    return _climb(query, (0, None, 0, WORK_UNIT)).best


def advance(
    query: Query, progress: Progress, map_: Map, parts: int, left: float, pace: tuple[float, float]
) -> Progress:
    """One round, of ``parts`` pieces side by side.

    ``left`` is the work that all further rounds may take; ``pace`` is a piece's least and most.
    """
    most = min(pace[1], left / parts)
    least = min(pace[0], most)
    if progress.climb_work <= _climbing(query, progress):
        numbers = range(progress.climbs, progress.climbs + (parts if progress.climbs else 1))
        found = map_(
            _climb, query, [(n, progress.best, least, left / (4 * parts)) for n in numbers]
        )
        work = progress.climb_work + sum(part.work for part in found)
        return replace(_merged(progress, found), climbs=numbers.stop, climb_work=work)
    regions, before = progress.regions, progress.refuted[-1][1] if progress.refuted else 0
    if regions is None:
        progress = replace(progress, level=_next_level(query, progress, left), level_work=0)
    elif progress.level < _better(progress.cost) and _too_hard(query, progress):
        progress = replace(progress, level=(progress.proved + progress.level) / 2, level_work=0)
        regions = None
    level = min(progress.level, _better(progress.cost))
    regions = everywhere(query.space, level)[None] if regions is None else regions
    allowance = max(progress.level_work / 4, before / (8 * parts), 2e6, least)
    if len(regions) < parts:  # only until there are regions for all
        allowance = max(allowance / 4, progress.level_work / 2)
    shares = [regions[n::parts].copy() for n in range(min(parts, len(regions)))]
    found = map_(
        _explore, query, [(level, share, int(min(allowance, most)) + 1) for share in shares]
    )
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


def _climbing(query: Query, progress: Progress) -> float:
    """The work that climbs may have taken. The last level finds any better answer by itself."""
    work = _CLIMB_SHARE[query.space.any_leaf] * progress.work
    last = progress.level >= _better(progress.cost)
    return min(work, 10 * WORK_UNIT + work / 8) if last and not query.space.any_leaf else work


def _better(cost: float) -> float:
    """The highest cost that counts as an improvement."""
    return cost - _TOLERANCE * abs(cost) - 1e-30 if cost < math.inf else cost


def _merged(progress: Progress, parts: Sequence[_Part]) -> Progress:
    best = best_of([progress.best, *(part.best for part in parts)])
    done = best is not None and _better(best.cost) < progress.proved
    return replace(progress, best=best, done=done, work=progress.work + sum(p.work for p in parts))


def _too_hard(query: Query, progress: Progress) -> bool:
    """Whether a level has taken so much more than foreseen that a lower one should come first."""
    before = progress.refuted[-1][1] if progress.refuted else 0
    return query.space.kind != COUNT and progress.level_work > max(25 * before, 2 * WORK_UNIT)


def _next_level(query: Query, progress: Progress, left: float) -> float:
    """Where the work should be ``_GROWTH`` times the last level's, going by the last two."""
    goal, proved, refuted, space = (
        _better(progress.cost),
        progress.proved,
        progress.refuted,
        query.space,
    )
    if goal == math.inf:
        return goal
    if space.kind == COUNT:
        step = space.weight[space.weight > 0].min(initial=np.inf)
        return min(goal, proved + step * (0.5 if refuted else 1.5))

    def straight(level: float) -> float:
        """The logarithm of the work is about linear in this, which is its own inverse."""
        return -1 / level if space.kind == CUBE and goal < -1e-9 else level

    gap = straight(goal) - straight(proved)
    step = gap / (6 if query.boxed else 2)
    if len(refuted) > 1:
        (before, less), (last, more) = refuted[-2:]
        stride = straight(last) - straight(before)
        growth = _GROWTH if left > more * _GROWTH * (2 + _GROWTH) else max(0.6 * left / more, 1.2)
        rise = math.log(max(more / less, 1.1))
        step = stride * min(math.log(growth) / rise, 2)
        leap = stride * math.log(min(left / (2 * more), _LEAP)) / max(rise, 1.0)
        if max(step * 1.2, leap if less > WORK_UNIT else 0) >= gap or len(refuted) > 50:
            return goal
    return min(straight(straight(proved) + step), goal)


def _climb(query: Query, item: tuple[int, Answer | None, float, float]) -> _Part:
    """First from the start, then in turns from the best answer and from anywhere."""
    (number, best, least, most), space, work = item, query.space, 0
    rng, d = np.random.default_rng(number), len(space.span)
    while work == 0 or work < least:
        box = np.tile(space.low + rng.random(d) * (space.high - space.low), (2, 1))
        if best is not None and (number == 1 or rng.random() < 0.6):
            box = best.cell.copy() if query.boxed else np.tile(best.position, (2, 1))
        elif not number and not query.boxed:
            box[:] = space.origin
        noise = rng.uniform(1e-9, 1, (d * min((24 if query.boxed else 8) + 6 * number, 60), 3, 32))
        heat = _HEAT * rng.random() ** 2 if number else 0.0
        cost, cell, spent = climb(query.votes, space, box, noise, heat, most + 1.0, query.stack())
        best = best_of([best, query.cheapest_in(cell) if cost < math.inf else None])
        work += spent + noise.size
    return _Part(best, work)


def _explore(query: Query, item: tuple[float, np.ndarray, int]) -> _Part:
    """Search some regions until they are refuted or the allowance is spent."""
    (level, regions, allowance), space, votes = item, query.space, query.votes
    best, work, forest, x = None, 0, None, np.empty(len(space.origin))
    while len(regions) and work < allowance:
        task = (regions, level, allowance - work, x)
        if space.any_leaf:
            found, regions, spent = worst_search.explore(votes, space, query.largest_tree, *task)
        else:
            if forest is None or space.kind == CUBE:  # the cube's side is part of every rule
                forest = with_room(query.residual(level))
            tables = new_tables(2 * len(x), forest.parts[-1, 1], len(votes.roots))
            found, rows, spent = whole_leaves.explore(space, forest, votes.need, tables, *task)
            regions = rows[:, : 2 * len(x)].copy()
        work += spent + 1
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
