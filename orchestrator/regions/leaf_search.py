"""Depth-first search over regions, bounded by each tree's best leaf that is still affordable."""

import math

import numpy as np

from orchestrator.regions.geometry import COUNT, L1, L2, VOLUME, Space, after, compiled, tighten
from orchestrator.regions.walks import Leaves

BINS = 32
_KEEP = 0.75


def workspace(leaves: Leaves) -> Leaves:
    """The leaves, with room behind them for the shorter lists of a branch."""
    return Leaves(*(np.concatenate([a, np.empty(5 * len(a) + 8, a.dtype)]) for a in leaves))


@compiled
def explore(
    space: Space,
    lists: Leaves,
    count: int,
    need: np.ndarray,
    trees: int,
    regions: np.ndarray,
    limit: float,
    allowance: int,
    x: np.ndarray,
) -> tuple[bool, np.ndarray, int]:
    sides, rivals = regions.shape[1], len(need)
    room = len(regions) + 512
    stack, spans = np.empty((room, sides)), np.zeros((room, 2), np.int64)
    needs = np.empty((room, rivals))
    pending, work = len(regions), 0
    for n in range(pending):
        spans[n, 1] = count
        for s in range(sides):
            stack[n, s] = regions[n, s]
        for k in range(rivals):
            needs[n, k] = need[k]
    short, best, here = np.empty(rivals), np.empty(rivals), np.empty(rivals)
    price, at = np.zeros((sides, 3)), np.empty(sides)
    weight, value = np.empty((sides, BINS)), np.empty((sides, BINS))
    while pending and pending < room and work < allowance:
        top = pending - 1
        region, begin, end = stack[top], spans[top, 0], spans[top, 1]
        spare = tighten(space, region, limit, x)
        work += 10 * sides
        if spare < 0:
            pending -= 1
            continue
        _prices(space, x, at, price)
        for k in range(rivals):
            short[k], best[k], here[k] = needs[top, k], 0.0, 0.0
        last = _filter(space, lists, begin, end, trees, region, at, price, spare, short, best, here)
        work += lists.first[end] - lists.first[begin]
        hopeless, accepted = False, True
        for k in range(rivals):
            hopeless |= best[k] <= short[k]
            accepted &= here[k] > short[k]
        if hopeless:
            pending -= 1
            continue
        if accepted:
            return True, stack[:pending].copy(), work
        rules = lists.first[last] - lists.first[end]
        fits = 2 * last - end < len(lists.gain) and lists.first[last] + rules < len(lists.side)
        if fits and rules <= _KEEP * (lists.first[end] - lists.first[begin]):
            spans[top, 0], spans[top, 1] = end, last
            for k in range(rivals):
                needs[top, k] = short[k]
        side, least = _branch(space, lists, end, last, region, at, weight, value)
        for s in range(sides):
            stack[pending, s] = region[s]
        for k in range(rivals):
            needs[pending, k] = needs[top, k]
        spans[pending, 0], spans[pending, 1] = spans[top, 0], spans[top, 1]
        stack[pending, side] = least
        region[side ^ 1] = after(-least, space.whole[side // 2])
        pending += 1
    return False, stack[:pending].copy(), work


@compiled
def _prices(space: Space, x: np.ndarray, at: np.ndarray, price: np.ndarray) -> None:
    d = len(space.span)
    for s in range(len(at)):
        i = s // 2
        j = i % d
        at[s] = -x[i] if s & 1 else x[i]
        rate = space.weight[j] / space.span[j]
        if space.kind == L1:
            price[s, 1] = rate
        elif space.kind == L2:
            price[s, 1], price[s, 2] = 2 * rate * rate * abs(x[i] - space.origin[i]), rate * rate
        elif space.kind == COUNT:
            price[s, 0] = space.weight[j] if x[i] == space.origin[i] else 0.0
        elif space.kind == VOLUME:
            price[s, 0], price[s, 1] = space.weight[j], 1 / max(x[d + j] - x[j], 1e-300)


@compiled
def _filter(space, lists, begin, end, trees, region, at, price, spare, short, best, here):
    group, gain, first, side, value = lists
    out, used, previous = end, first[end], -1
    volume = space.kind == VOLUME
    for leaf in range(begin, end):
        start, extra, alive, holds = used, 0.0, True, True
        for e in range(first[leaf], first[leaf + 1]):
            s, v = side[e], value[e]
            if v > -region[s ^ 1]:
                alive = False
                break
            side[used], value[used] = s, v
            used += v > region[s]
            way = v - at[s]
            if way > 0:
                holds = False
                if volume:
                    extra -= price[s, 0] * math.log(max(1 - way * price[s, 1], 1e-300))
                else:
                    extra += price[s, 0] + way * (price[s, 1] + way * price[s, 2])
        if not alive or extra > spare:
            used = start
            continue
        rival = group[leaf] // trees if len(short) > 1 else 0
        if used == start:
            short[rival] -= gain[leaf]
            continue
        if holds:
            here[rival] += gain[leaf]
        if group[leaf] != previous:
            best[rival] += gain[leaf]
            previous = group[leaf]
        group[out], gain[out], first[out + 1] = previous, gain[leaf], used
        out += 1
    return out


@compiled
def _branch(space, lists, begin, end, region, at, weight, value):
    group, gain, first, side, values = lists
    weight[:] = 0.0
    leaf = begin
    while leaf < end:
        stop = leaf
        while stop < end and group[stop] == group[leaf]:
            stop += 1
        for m in range(leaf, stop):
            share = gain[m] / ((stop - leaf) * (first[m + 1] - first[m]))
            for e in range(first[m], first[m + 1]):
                s, v = side[e], values[e]
                b = min(int(BINS * (v - region[s]) / (-region[s ^ 1] - region[s])), BINS - 1)
                if s & 1:
                    b = BINS - 1 - b
                weight[s, b] += share
                value[s, b] = v
        leaf = stop
    chosen, most = 0, -1.0
    for i in range(len(region) // 2):
        total = 0.0
        for b in range(BINS):
            total += weight[2 * i, b] + weight[2 * i + 1, b]
        if total > most:
            chosen, most = i, total
    total = 0.0
    for b in range(BINS):
        for s in range(2 * chosen, 2 * chosen + 2):
            total += weight[s, b]
            if weight[s, b] > 0 and total >= most / 2:
                return s, value[s, b]
    return np.int64(side[first[begin]]), values[first[begin]]
