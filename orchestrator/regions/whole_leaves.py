"""Depth-first search over regions of positions, where a tree counts only with one whole leaf.

A region is dropped when the trees' best leaves, or the Lagrangian bound, fall short of the need.
Otherwise its hopeless ends are shaved off, and it is split along the coordinate on which most of
the relaxed vote depends, amid the rules that carry that vote.
"""

import numpy as np

from orchestrator.regions.geometry import COUNT, Space, after, compiled, inlined, inner, tighten
from orchestrator.regions.relaxation import BINS, Tables, relax
from orchestrator.regions.residual import PATH, TALLY, Residual, mark, restrict, tariff


@compiled
def explore(
    space: Space,
    forest: Residual,
    need: np.ndarray,
    tables: Tables,
    regions: np.ndarray,
    limit: float,
    allowance: int,
    x: np.ndarray,
) -> tuple[bool, np.ndarray, int]:
    """Look for an accepted position within the limit, from the last region to the first.

    The forest's first copy holds for all regions. Returns whether a position was written to ``x``,
    the regions that are still open, and the work.
    """
    sides, rivals = regions.shape[1], len(need)
    # A row: a region, the gain that its open trees must exceed, and the price of its cost.
    stack = np.zeros((len(regions) + 512, sides + rivals + 1))
    parts, pending, work = np.zeros((len(stack), rivals, 4), np.int64), len(regions), 0
    for n in range(pending):
        _assign(parts[n], forest.parts)
        for s in range(sides + rivals):
            stack[n, s] = regions[n, s] if s < sides else need[s - sides]
    rates, tallies, copy = np.zeros((sides, 4)), np.empty(rivals, TALLY), forest.parts.copy()
    paths, worth = np.empty(len(tables.flows), PATH), np.zeros((rivals, len(tables.levels)))
    found = False
    while pending and pending < len(stack) and work < allowance:
        pending -= 1
        row, source = stack[pending], parts[pending]
        spare = tighten(space, row, limit, x)
        work += 10 * sides
        if spare < 0:
            continue
        tariff(space, x, rates)
        rival, room = -1, np.inf  # the tightest of those that reject the cheapest position
        for k in range(rivals):
            behind, tally = copy[k - 1] if k else source[-1], tallies[k]
            copy[k, 0], copy[k, 2] = behind[1], behind[3]
            mark(forest, source[k], space.kind, row, rates, spare, paths)
            restrict(forest, source[k], copy[k], row, rates, paths, worth[k], tally)
            work += source[k, 1] - source[k, 0]
            short = row[sides + k] - tally.settled
            if tally.cheapest <= short and tally.most - short < room:
                rival, room = k, tally.most - short
        if rival < 0:
            found, pending = True, pending + 1
            break
        if room <= 0:
            continue
        part, tally = copy[rival], tallies[rival]
        rules, leaves = forest.rules[part[0] : part[1]], forest.leaves[part[2] : part[3]]
        short = row[sides + rival] - tally.settled
        room, row[-1], spent = relax(
            rules,
            leaves,
            worth[rival],
            tally,
            space.kind,
            row,
            rates,
            spare,
            row[-1],
            short,
            tables,
        )
        work += spent
        if room <= 0:
            continue
        if _has_room(forest, copy):
            _assign(source, copy)
            for k in range(rivals):
                row[sides + k] -= tallies[k].settled
        side, least, likely = _choose(space, rules, row, x, tables)
        _shave(row, room, tables.frame, tables.profit)
        for s in range(len(row)):
            stack[pending + 1, s] = row[s]
        _assign(parts[pending + 1], source)
        holds, fails = stack[pending + likely], stack[pending + 1 - likely]
        holds[side] = max(holds[side], least)
        fails[side ^ 1] = max(fails[side ^ 1], after(-least, space.whole[side // 2]))
        pending += 2
    return found, stack[:pending], work


@inlined
def _assign(target: np.ndarray, parts: np.ndarray) -> None:
    for rival in range(len(parts)):
        for end in range(4):
            target[rival, end] = parts[rival, end]


@inlined
def _has_room(forest: Residual, copy: np.ndarray) -> bool:
    """Whether a copy can be kept, with room for the next. If not, its parent serves again."""
    rules, leaves = 2 * copy[-1, 1] - copy[0, 0], 2 * copy[-1, 3] - copy[0, 2]
    return rules < len(forest.rules) and leaves < len(forest.leaves)


@inlined
def _shave(region: np.ndarray, room: float, frame: np.ndarray, profit: np.ndarray) -> None:
    """Cut off the outer bins in which the bound falls short."""
    for i in range(len(profit)):
        width = (-frame[2 * i + 1] - frame[2 * i]) / BINS
        for upper in range(2):
            bins = 0
            while room + profit[i, BINS - 1 - bins if upper else bins] <= 0:
                bins += 1
            side = 2 * i + upper
            region[side] = max(region[side], frame[side] + max(bins - 1e-6, 0.0) * width)


@inner
def _choose(
    space: Space, rules: np.ndarray, region: np.ndarray, x: np.ndarray, tables: Tables
) -> tuple[int, float, int]:
    """The open rule to branch on, and 1 if it more likely holds than not."""
    prices, chance, carried = tables.prices, tables.chance, tables.carried
    chosen, most = 0, -1.0
    for i in range(len(x)):
        score = 0.0
        for s in range(2 * i, 2 * i + 2):
            for b in range(BINS):
                score += carried[s, b] * ((b + 0.5) / BINS) ** 2
                score += 3 * prices[s, b] * chance[s, b] * (1 - chance[s, b])
        if score > most:
            chosen, most = i, score
    mass, moment = 1e-300, 0.0
    for b in range(BINS):
        weight = carried[2 * chosen, b] + carried[2 * chosen + 1, BINS - 1 - b]
        weight += 2 * (prices[2 * chosen, b] + prices[2 * chosen + 1, BINS - 1 - b])
        mass, moment = mass + weight, moment + weight * (b + 0.5)
    low, high, middle = region[2 * chosen], -region[2 * chosen + 1], moment / mass
    if space.kind == COUNT and x[chosen] == space.origin[chosen] and high > low:
        middle = BINS * (x[chosen] - low) / (high - low)  # settle first whether it changes
    best, nearest = 0, np.inf
    for at in range(len(rules)):
        one = rules[at]
        place = BINS - 0.5 - one.slot if one.side & 1 else one.slot + 0.5
        miss = abs(place - middle) + BINS * (one.side // 2 != chosen)
        if miss < nearest:
            best, nearest = at, miss
    one = rules[best]
    return one.side, one.value, 1 if chance[one.side, one.slot] > 0.5 else 0
