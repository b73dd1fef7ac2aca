"""Depth-first search over regions of positions, where a tree counts only with one whole leaf.

A region is dropped when the trees' best leaves, or the Lagrangian bound, fall short of the need.
Otherwise its hopeless ends are shaved off, and it is halved along the coordinate on which most of
the relaxed vote depends.
"""

import numpy as np

from orchestrator.regions.geometry import COUNT, Space, after, compiled, inlined, inner, tighten
from orchestrator.regions.relaxation import BINS, Tables, relax
from orchestrator.regions.residual import Residual, restrict, tariff


@compiled
def explore(
    space: Space,
    forest: Residual,
    count: int,
    need: np.ndarray,
    tables: Tables,
    largest_tree: int,
    regions: np.ndarray,
    limit: float,
    allowance: int,
    x: np.ndarray,
) -> tuple[bool, np.ndarray, int]:
    """Look for an accepted position within the limit, from the last region to the first.

    The first ``count`` trees of the forest hold for all regions. Returns whether a position was
    written to ``x``, the regions that are still open, and the work.
    """
    sides, rivals, trees = regions.shape[1], len(need), forest.trees
    # A row: a region, the gain that its open trees must exceed, and the price of its cost.
    stack = np.zeros((len(regions) + 512, sides + rivals + 1))
    spans, pending, work = np.zeros((len(stack), 2), np.int64), len(regions), 0
    for n in range(pending):
        spans[n, 1] = count
        for s in range(sides + rivals):
            stack[n, s] = regions[n, s] if s < sides else need[s - sides]
    rates, sums = np.zeros((sides, 4)), np.zeros((rivals, 3))
    numbers, paths = np.zeros(largest_tree + 1, np.int64), np.zeros((largest_tree + 1, 3))
    found = False
    while pending and pending < len(stack) and work < allowance:
        pending -= 1
        row, begin, end = stack[pending], spans[pending, 0], spans[pending, 1]
        spare = tighten(space, row, limit, x)
        work += 10 * sides
        if spare < 0:
            continue
        tariff(space, x, rates)
        last = restrict(forest, begin, end, space.kind, row, rates, spare, sums, numbers, paths)
        work += trees[end].rule - trees[begin].rule
        rival, room = -1, np.inf  # the tightest of those that reject the cheapest position
        for k in range(rivals):
            short = row[sides + k] - sums[k, 0]
            if sums[k, 2] <= short and sums[k, 1] - short < room:
                rival, room = k, sums[k, 1] - short
        if rival < 0:
            found, pending = True, pending + 1
            break
        if room <= 0:
            continue
        first, stop = end, last
        while trees[first].rival != rival:
            first += 1
        while trees[stop - 1].rival != rival:
            stop -= 1
        short = row[sides + rival] - sums[rival, 0]
        room, row[-1], spent = relax(
            forest, first, stop, space.kind, row, rates, spare, row[-1], short, tables
        )
        work += spent
        if room <= 0:
            continue
        if _has_room(forest, end, last):
            spans[pending, 0], spans[pending, 1] = end, last
            for k in range(rivals):
                row[sides + k] -= sums[k, 0]
        side, least, likely = _choose(space, forest, first, stop, row, x, tables)
        _shave(row, room, tables.profit)
        for s in range(len(row)):
            stack[pending + 1, s] = row[s]
        spans[pending + 1, 0], spans[pending + 1, 1] = spans[pending, 0], spans[pending, 1]
        holds, fails = stack[pending + likely], stack[pending + 1 - likely]
        holds[side] = max(holds[side], least)
        fails[side ^ 1] = max(fails[side ^ 1], after(-least, space.whole[side // 2]))
        pending += 2
    return found, stack[:pending], work


@inlined
def _has_room(forest: Residual, begin: int, end: int) -> bool:
    """Whether a copy can be kept, with room for the next. If not, its parent serves again."""
    trees, rules, leaves = forest
    return (
        2 * end - begin < len(trees)
        and 2 * trees[end].rule - trees[begin].rule < len(rules)
        and 2 * trees[end].leaf - trees[begin].leaf < len(leaves)
    )


@inlined
def _shave(region: np.ndarray, room: float, profit: np.ndarray) -> None:
    """Cut off the outer bins in which the bound falls short."""
    for i in range(len(profit)):
        width = (-region[2 * i + 1] - region[2 * i]) / BINS
        for upper in range(2):
            bins = 0
            while room + profit[i, BINS - 1 - bins if upper else bins] <= 0:
                bins += 1
            region[2 * i + upper] += max(bins - 1e-6, 0.0) * width


@inner
def _choose(
    space: Space,
    forest: Residual,
    begin: int,
    end: int,
    region: np.ndarray,
    x: np.ndarray,
    tables: Tables,
) -> tuple[int, float, int]:
    """The open rule to branch on, and 1 if it more likely holds than not."""
    prices, chance, carried = tables.prices, tables.chance, tables.carried
    chosen, most = 0, -1.0
    for i in range(len(x)):
        doubt = 0.0
        for s in range(2 * i, 2 * i + 2):
            for b in range(BINS):
                doubt += carried[s, b] * (b + 0.5) / BINS
                doubt += 2 * prices[s, b] * chance[s, b] * (1 - chance[s, b])
        if doubt > most:
            chosen, most = i, doubt
    low, high, middle = region[2 * chosen], -region[2 * chosen + 1], BINS / 2
    if space.kind == COUNT and x[chosen] == space.origin[chosen] and high > low:
        middle = BINS * (x[chosen] - low) / (high - low)  # settle first whether it changes
    best, nearest = 0, np.inf
    for at in range(forest.trees[begin].rule, forest.trees[end].rule):
        one = forest.rules[at]
        place = BINS - 0.5 - one.slot if one.side & 1 else one.slot + 0.5
        miss = abs(place - middle) + BINS * (one.side // 2 != chosen)
        if one.live and miss < nearest:
            best, nearest = at, miss
    one = forest.rules[best]
    return one.side, one.value, 1 if chance[one.side, one.slot] > 0.5 else 0
