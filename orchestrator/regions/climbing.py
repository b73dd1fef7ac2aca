"""Good answers, unproved: coordinate ascent, which judges many places for a feature in one walk.

A knob trades the vote against the cost: the price of a unit of cost, or for the cube and the norm
inf the cost itself. It tightens while the position is accepted and eases while it is not, by ever
smaller turns, so the ascent ends at the edge of the accepted set.
"""

import math

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import (
    COUNT,
    CUBE,
    L2,
    LINF,
    VOLUME,
    Space,
    best_in,
    compiled,
    inlined,
    inner,
)
from orchestrator.regions.walks import widen

PLACES = 32  # for one feature, judged in one walk
_ACROSS = 12  # of them lie across the whole range, one in each stratum
_LONGEST_STEP, _STEP_RANGE = 0.4, 0.01  # of the range; the shortest step as a share of that
_VOLUME_KNOB, _LINF_KNOB = 0.7, 0.2  # at the start: of the needed vote; of the range
_SWELLING_KNOB = 0.03  # of the usual one, so that a box that starts as a point grows slowly
_BOX_TURN, _POINT_TURN = 0.3, 1.5  # of the knob's logarithm, in the first sweep over the features
_LAST_TURN = 0.03  # of the first, so that the ascent settles at the edge
_COLD = 0.7  # the share of a climb after which no step goes downhill
_NEARLY_BEST = 0.01  # of the best cost: late in a climb, a position this close is widened too
_CACHED_NODES = 400_000  # larger forests miss the processor's cache, so a step is more work


@compiled
def climb(
    votes: Votes,
    space: Space,
    box: np.ndarray,
    noise: np.ndarray,
    heat: float,
    allowance: float,
    stack: np.ndarray,
) -> tuple[float, np.ndarray, int]:
    """From a box, one step for each row of ``noise``; ``heat`` lets early steps go downhill.

    Returns the least cost (infinite if nothing was accepted), its accepted box, and the work.
    """
    d, kind, size = len(space.span), space.kind, max(votes.need[0], 1e-9)
    places, sums, leads = np.zeros((2, PLACES)), np.zeros((2, PLACES)), np.zeros(PLACES)
    costs, x, ends = np.zeros(PLACES), np.zeros(len(space.origin)), np.zeros((len(stack), 2))
    best, cell, candidate, work = np.inf, np.zeros((2, d)), np.zeros((2, d)), 0
    knob = _first_knob(space, size)
    turn = (_BOX_TURN if kind >= CUBE else _POINT_TURN) / d
    # A box that starts as a point first moves as one, and then swells until it is rejected.
    swelling = kind == VOLUME
    for j in range(d):
        swelling &= box[0, j] == box[1, j]
    knob *= _SWELLING_KNOB if swelling else 1.0
    for step in range(len(noise)):
        j, late = step % d, max(step / len(noise), work / allowance)
        if late > 1 and step > 3 * d:
            break
        _resize(space, box, knob)
        _propose(space, j, box, knob, noise[step], places)
        moving = swelling and step < 3 * d
        for k in range(PLACES if moving else 0):
            places[1, k] = places[0, k]
        work += _judge(votes, space, box, j, places, leads, sums, stack, ends)
        others = 0.0
        for i in range(d):
            others += _cost(space, i, box[0, i], box[1, i]) if i != j else 0.0
        temperature = heat * size * max(_COLD - late, 0.0)
        chosen, top, cheapest = 0, -np.inf, -1
        for k in range(PLACES):
            costs[k] = others + _cost(space, j, places[0, k], places[1, k])
            score = leads[k] - knob * costs[k]
            score -= temperature * math.log(-math.log(noise[step, 2, k]))
            if score > top:
                chosen, top = k, score
            if leads[k] > 0 and (cheapest < 0 or costs[k] < costs[cheapest]):
                cheapest = k
        box[0, j], box[1, j] = places[0, chosen], places[1, chosen]
        held = -knob if kind == CUBE else knob if kind == LINF else costs[cheapest]
        if cheapest >= 0 and held < best + _NEARLY_BEST * abs(best) * late:
            for i in range(d):
                candidate[0, i], candidate[1, i] = box[0, i], box[1, i]
            candidate[0, j], candidate[1, j] = places[0, cheapest], places[1, cheapest]
            wide = widen(votes, space, candidate, stack)
            found = best_in(space, wide, x)
            if found < best:
                best, cell = found, wide
        pace = turn * _LAST_TURN ** min(late, 1.0) if best < np.inf else turn
        swelling &= moving or leads[chosen] > 0
        pace = 0.0 if moving else 1 / d if swelling else pace
        knob *= math.exp(pace if (leads[chosen] > 0) != (kind == LINF) else -pace)
    return best, cell, work


@compiled
def _first_knob(space: Space, need: float) -> float:
    if space.kind == VOLUME:
        return _VOLUME_KNOB * need / len(space.span)
    if space.kind == CUBE:
        return 0.5 / (len(space.span) * space.weight.max())
    return _LINF_KNOB if space.kind == LINF else need


@inlined
def _cost(space: Space, j: int, lower: float, upper: float) -> float:
    """A feature's part of the cost that the knob prices."""
    if space.kind == VOLUME:
        return -space.weight[j] * math.log(max((upper - lower) / space.span[j], 1e-300))
    if space.kind == CUBE or space.kind == LINF or lower == space.origin[j]:
        return 0.0
    gap = space.weight[j] * abs(lower - space.origin[j]) / space.span[j]
    return space.weight[j] if space.kind == COUNT else gap * gap if space.kind == L2 else gap


@inner
def _allowed(space: Space, j: int, lower: float, upper: float, knob: float) -> tuple[float, float]:
    """The nearest interval that the kind, the knob and the bounds allow."""
    low, high, weight = space.low[j], space.high[j], space.weight[j]
    if space.kind == VOLUME:
        return min(max(min(lower, upper), low), high), min(max(max(lower, upper), low), high)
    if space.kind == CUBE:
        side = 2 * knob * weight * space.span[j]
        lower = max(min((lower + upper - side) / 2, high - side), low)
        return lower, min(lower + side, high)
    if space.kind == LINF and weight > 0:
        reach = knob * space.span[j] / weight
        lower = min(max(lower, space.origin[j] - reach), space.origin[j] + reach)
    lower = min(max(np.rint(lower) if space.whole[j] else lower, low), high)
    return lower, lower


@inlined
def _resize(space: Space, box: np.ndarray, knob: float) -> None:
    for j in range(len(space.span)):
        box[0, j], box[1, j] = _allowed(space, j, box[0, j], box[1, j], knob)


@inlined
def _propose(
    space: Space, j: int, box: np.ndarray, knob: float, noise: np.ndarray, places: np.ndarray
) -> None:
    """The present place, the cheapest, some across the whole range, and steps of every size."""
    span = space.span[j]
    for k in range(PLACES):
        lower, upper, u, v = box[0, j], box[1, j], noise[0, k], noise[1, k]
        if k == 1:
            lower = space.origin[j]
            upper = space.high[j] if space.kind == VOLUME else lower
        elif 2 <= k < 2 + _ACROSS:
            middle = space.low[j] + span * (k - 2.5 + u) / (_ACROSS - 1)
            half = (upper - lower) * 2 ** (2 * v - 2)
            lower, upper = middle - half, middle + half
        elif k:
            step = span * (_LONGEST_STEP if u < 0.5 else -_LONGEST_STEP) * _STEP_RANGE**v
            lower += step if space.kind != VOLUME or k % 3 else 0.0
            upper += step if space.kind != VOLUME or k % 3 != 1 else 0.0
        places[0, k], places[1, k] = _allowed(space, j, lower, upper, knob)


@inner
def _judge(
    votes: Votes,
    space: Space,
    box: np.ndarray,
    free: int,
    places: np.ndarray,
    leads: np.ndarray,
    sums: np.ndarray,
    stack: np.ndarray,
    ends: np.ndarray,
) -> int:
    """The lead of the box with one feature at each of the places. Returns the work."""
    nodes = votes.nodes
    lowers, uppers, any_leaf, clearance = places[0], places[1], space.any_leaf, space.clearance
    total, worst, work = sums[0], sums[1], 0
    for rival in range(len(votes.need)):
        gains = votes.gain[rival]
        for k in range(PLACES):
            total[k], worst[k] = -votes.need[rival], np.inf
        for root in votes.roots:
            node, pending, floor, ceiling = root, 0, -np.inf, np.inf
            cap = np.inf  # the worst leaf that the box touches wherever the feature lies
            while True:
                j, cut = nodes[node].feature, nodes[node].cut
                work += 1
                if j >= 0:
                    below, above = cut - clearance[j], cut + clearance[j]
                    if j != free and box[1, j] <= below:
                        node = nodes[node].left
                        continue
                    if j != free and box[0, j] > above:
                        node = nodes[node].right
                        continue
                    if j == free or any_leaf:
                        stack[pending], ends[pending, 1] = nodes[node].right, ceiling
                        ends[pending, 0] = max(floor, above) if j == free else floor
                        ceiling = min(ceiling, below) if j == free else ceiling
                        node, pending = nodes[node].left, pending + 1
                        continue
                elif any_leaf:
                    gain = gains[node]
                    cap = min(cap, gain) if floor == -np.inf and ceiling == np.inf else cap
                    for k in range(PLACES if gain < cap else 0):
                        touches = (uppers[k] > floor) & (lowers[k] <= ceiling)
                        worst[k] = min(worst[k], gain if touches else np.inf)
                else:
                    gain = gains[node]
                    for k in range(PLACES):
                        total[k] += gain if (lowers[k] > floor) & (uppers[k] <= ceiling) else 0.0
                if not pending or cap == 0:
                    break
                pending -= 1
                node, floor, ceiling = stack[pending], ends[pending, 0], ends[pending, 1]
            for k in range(PLACES if any_leaf else 0):
                total[k] += min(worst[k], cap)
                worst[k] = np.inf
        for k in range(PLACES):
            leads[k] = min(leads[k], total[k]) if rival else total[k]
    return work * (2 if any_leaf else 1 + len(nodes) // _CACHED_NODES)
