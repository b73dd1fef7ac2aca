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
from orchestrator.regions.climbing import PLACES, climb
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
_LAST_CLIMBS = 10 * WORK_UNIT  # during the last level; beyond this, climbs get
_LAST_CLIMB_SHARE = 1 / 8  # only this part of their usual work
_FROM_BEST = 0.6  # the chance that a climb starts from the best answer
_BOX_SWEEPS, _POINT_SWEEPS = 24, 8  # over all features, in the first climb
_MORE_SWEEPS, _MOST_SWEEPS = 6, 60  # with each further climb; in any climb
_LEAST_PIECE = 2e6  # steps of work
_PIECES = 4  # a piece may take this part of its level's work so far, or of the climbs' work left
_TOO_HARD = 25  # times the work of the level before, at which a lower level comes first
_BOX_LEVELS, _POINT_LEVELS = 6, 2  # parts of the gap, until two levels show how the work grows
_LAST_WORK = 0.6  # of the work that is left, for a level after which no other fits
_LEAST_GROWTH, _LEAST_RISE = 1.2, 1.1  # of the work, aimed at and measured, so that levels advance
_OVERREACH = 1.2  # times a step: a goal this near is tried at once
_MOST_LEVELS = 50  # before the goal is tried in any case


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
            _climb, query, [(n, progress.best, least, left / (_PIECES * parts)) for n in numbers]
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
    allowance = max(
        progress.level_work / _PIECES, before / (2 * _PIECES * parts), _LEAST_PIECE, least
    )
    if len(regions) < parts:  # only until there are regions for all
        allowance = max(allowance / _PIECES, progress.level_work / 2)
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
    if last and not query.space.any_leaf:
        return min(work, _LAST_CLIMBS + _LAST_CLIMB_SHARE * work)
    return work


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
    most = max(_TOO_HARD * before, 2 * WORK_UNIT)
    return query.space.kind != COUNT and progress.level_work > most


def _next_level(query: Query, progress: Progress, left: float) -> float:
    """Where the work should be ``_GROWTH`` times the last level's, going by the last two."""
    goal, space = _better(progress.cost), query.space
    proved, refuted = progress.proved, progress.refuted
    if goal == math.inf:
        return goal
    if space.kind == COUNT:
        step = space.weight[space.weight > 0].min(initial=np.inf)
        return min(goal, proved + step * (0.5 if refuted else 1.5))

    def straight(level: float) -> float:
        """The logarithm of the work is about linear in this, which is its own inverse."""
        return -1 / level if space.kind == CUBE and goal < -1e-9 else level

    gap = straight(goal) - straight(proved)
    step = gap / (_BOX_LEVELS if query.boxed else _POINT_LEVELS)
    if len(refuted) > 1:
        (before, less), (last, more) = refuted[-2:]
        stride = straight(last) - straight(before)
        two_levels_fit = left > more * _GROWTH * (2 + _GROWTH)
        growth = _GROWTH if two_levels_fit else max(_LAST_WORK * left / more, _LEAST_GROWTH)
        rise = math.log(max(more / less, _LEAST_RISE))
        step = stride * min(math.log(growth) / rise, 2)
        leap = stride * math.log(min(left / (2 * more), _LEAP)) / max(rise, 1.0)
        reach = max(step * _OVERREACH, leap if less > WORK_UNIT else 0)
        if reach >= gap or len(refuted) > _MOST_LEVELS:
            return goal
    return min(straight(straight(proved) + step), goal)


def _climb(query: Query, item: tuple[int, Answer | None, float, float]) -> _Part:
    """First from the start, then in turns from the best answer and from anywhere."""
    (number, best, least, most), space, work = item, query.space, 0
    rng, d = np.random.default_rng(number), len(space.span)
    sweeps = (_BOX_SWEEPS if query.boxed else _POINT_SWEEPS) + _MORE_SWEEPS * number
    while work == 0 or work < least:
        box = np.tile(space.low + rng.random(d) * (space.high - space.low), (2, 1))
        if best is not None and (number == 1 or rng.random() < _FROM_BEST):
            box = best.cell.copy() if query.boxed else np.tile(best.position, (2, 1))
        elif not number and not query.boxed:
            box[:] = space.origin
        noise = rng.uniform(1e-9, 1, (d * min(sweeps, _MOST_SWEEPS), 3, PLACES))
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
