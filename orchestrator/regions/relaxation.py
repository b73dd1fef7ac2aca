"""A Lagrangian bound on the vote within a region.

Each open rule has a price. A tree takes its best leaf after paying for the rules on the way, and
each coordinate takes the bin where it earns most from the rules that hold there. For any prices,

    vote <= Σ_trees max_leaf (gain - prices) + Σ_coordinates max_bin (earnings - ν·cost) + ν·spare

Good prices come from a game. The coordinates spread over their bins by a softmax of their
earnings. Each tree in turn sends one unit of flow to its best leaves, through rules as wide as
the chance that they hold, and moves its prices towards the duals of that flow.

The two ends of a box choose their bins as a pair. Apart, each could move to the middle at a small
cost, and the box would count as a point.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.regions.geometry import CUBE, LINF, VOLUME, inlined, inner
from orchestrator.regions.residual import surcharge

BINS = 32
_PASSES = 3  # over the trees, at most, in one region; prices carry over to its halves
_STEP = 0.4  # of the way to a tree's duals
_HEAT = 0.063  # the softmax's temperature, over the root of the trees' summed squared gains
_BATCH = 400  # rules between two softmaxes, at a temperature of one tree's gain
_PAIR_BATCHES = 4  # times as many for a volume, whose pairs of bins make a softmax dear
_FIRST_RATE = 0.3  # the first ν prices the spare cost at this share of the most that trees gain
_NEAR_SPARE = 0.03  # ν stays while the mean cost is within this share of the spare cost
_RATE_FALL, _RATE_RISE = 0.8, 1.25  # factors that limit one Newton step on ν
_UNAFFORDABLE = 1e30  # finite, since it meets chances of 0
_EDGE = np.dtype([("room", "f8"), ("level", "f8"), ("carried", "f8"), ("parent", "u4")], align=True)


class Tables(NamedTuple):
    """Scratch arrays. A side's bins run from its weakest rule to its strictest."""

    frame: np.ndarray  # the region that the bins divide; wider, where both ends need equal bins
    prices: np.ndarray  # sides × bins: of the rules that begin to hold in each
    chance: np.ndarray  # sides × bins: that such a rule holds
    costs: np.ndarray  # coordinates × bins, from the low end
    profit: np.ndarray  # coordinates × bins: earnings - ν·cost, below the best bin's
    carried: np.ndarray  # sides × bins: the gain that flows through the rules
    flows: np.ndarray  # for each rule: its room, its dual level and the gain that it carries
    levels: np.ndarray  # trees: the dual of each one's unit of flow
    narrowing: np.ndarray  # features × bins: a box's cost if its ends give up so many in all
    ends: np.ndarray  # 4 × bins, from the outside: each end's earnings, a best profit, its cost


def new_tables(sides: int, rules: int, trees: int) -> Tables:
    tables = [np.zeros((rows, BINS)) for rows in (sides, sides, sides // 2, sides // 2, sides)]
    more = np.zeros(trees), np.zeros((sides // 4, 2 * BINS)), np.zeros((4, BINS))
    return Tables._make([np.zeros(sides), *tables, np.zeros(rules + 1, _EDGE), *more])


@inner
def relax(
    rules: np.ndarray,
    leaves: np.ndarray,
    worth: np.ndarray,
    tally: np.record,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    spare: float,
    rate: float,
    need: float,
    tables: Tables,
) -> tuple[float, float, int]:
    """Improve the prices of one rival's trees, for as long as that may refute the region.

    Returns by how much the bound exceeds the need, the new ν (``rate``), and the work.
    """
    sides, size, total, squares, excess = len(rates), len(rules), tally.most, tally.squares, -need
    _prepare(rules, kind, region, rates, spare, tables)
    for tree in range(len(worth)):
        excess += worth[tree]
    if kind == CUBE or kind == LINF or spare == np.inf:  # noqa: SIM109
        rate, spare = 0.0, 0.0
    elif rate == 0:
        rate = _FIRST_RATE * total / max(spare, 1e-12)
    heat = _HEAT * math.sqrt(squares)
    each = _BATCH * (_PAIR_BATCHES if kind == VOLUME else 1)
    batches = min(int(size * squares / (each * heat * total)) + 2, int(tally.trees))
    before, turn, work, rule, leaf = np.inf, 0, 0, 0, 0
    while True:
        passes, batch = turn // batches, turn % batches
        for attempt in range(2):
            work += 10 * sides + (_pair(tables, rate) if kind == VOLUME else _earn(tables, rate))
            earned, mean, variance = _spread(tables, heat)
            if kind == VOLUME:  # each end has counted the whole pair
                earned, mean, variance = earned / 2, mean / 2, variance / 2
            if rate == 0 or attempt or abs(mean - spare) <= _NEAR_SPARE * spare:
                break
            newton = 1 + (mean - spare) * heat / (variance * rate + 1e-300)
            rate *= min(max(newton, _RATE_FALL), _RATE_RISE)
        room = excess + earned + rate * spare
        slow = batch == 0 and passes > 0 and (before - room) * (_PASSES - passes) < room
        if room <= 0 or slow:
            return room, rate, work + 2 * size * turn // batches
        if batch == 0:
            before, rule, leaf = room, 0, 0
            for s in range(sides):
                for b in range(BINS):
                    tables.carried[s, b] = 0.0
        stop = len(leaves) * (batch + 1) // batches
        while stop < len(leaves) and leaves[stop].tree == leaves[stop - 1].tree:
            stop += 1
        if stop > leaf:
            change, rule = _respond(rules, rule, leaves[leaf:stop], worth, tables)
            excess, leaf = excess + change, stop
        turn += 1


@inlined
def _prepare(
    rules: np.ndarray,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    spare: float,
    tables: Tables,
) -> None:
    """Sort the rules into bins, and price the bins."""
    frame, prices, costs = tables.frame, tables.prices, tables.costs
    for s in range(len(rates)):
        frame[s] = region[s]
    for j in range(len(tables.narrowing) if kind == VOLUME else 0):
        lower, upper = 2 * j, 2 * j + len(rates) // 2
        wide = -min(region[lower] + region[lower + 1], region[upper] + region[upper + 1])
        frame[lower + 1], frame[upper] = -region[lower] - wide, -region[upper + 1] - wide
        for b in range(2 * BINS):
            left = max(1 - b * wide / BINS * rates[lower, 2], 1e-300)
            cost = -rates[lower, 1] * math.log(left)
            tables.narrowing[j, b] = cost if cost <= spare + 1e-9 else _UNAFFORDABLE
    scale = tables.chance[:, 0]  # free until the first softmax
    for s in range(len(rates)):
        scale[s] = BINS / max(-frame[s ^ 1] - frame[s], 1e-300)
        for b in range(BINS):
            prices[s, b] = 0.0
    for i in range(len(costs) if kind < CUBE else 0):
        for b in range(BINS):
            below, above = b / scale[2 * i], (BINS - 1 - b) / scale[2 * i]
            costs[i, b] = surcharge(rates, 2 * i, region[2 * i] + below)
            costs[i, b] += surcharge(rates, 2 * i + 1, region[2 * i + 1] + above)
    for at in range(len(rules)):
        one = rules[at]
        place = (one.value - region[one.side]) * scale[one.side] - 1e-9
        one.slot = min(max(int(place), 0), BINS - 1)
        prices[one.side, one.slot] += one.price


@inlined
def _earn(tables: Tables, rate: float) -> int:
    """Set each bin's profit. Returns the work beyond a softmax's."""
    prices, costs, profit = tables.prices, tables.costs, tables.profit
    for i in range(len(profit)):
        earned = 0.0
        for b in range(BINS):
            earned += prices[2 * i + 1, b]
        for b in range(BINS):
            earned += prices[2 * i, b]
            profit[i, b] = earned - rate * costs[i, b]
            earned -= prices[2 * i + 1, BINS - 1 - b]
    return 0


@inlined
def _pair(tables: Tables, rate: float) -> int:
    """The same for a box: each bin's profit and cost together with the other end's best answer."""
    prices, ends, d, work = tables.prices, tables.ends, len(tables.narrowing), 0
    for j in range(d):
        sides, narrowing = (2 * j, 2 * (d + j) + 1), tables.narrowing[j]
        for own in range(2):
            earned = 0.0
            for b in range(BINS):
                earned += prices[sides[own], b]
                ends[own, b] = earned
        for own in range(2):
            best, paid = ends[2], ends[3]
            for b in range(BINS):
                best[b], paid[b] = ends[1 - own, 0] - rate * narrowing[b], narrowing[b]
            for other in range(1, BINS):
                if prices[sides[1 - own], other] > 0:  # or else the bin before is as good
                    earned, costs, work = ends[1 - own, other], narrowing[other:], work + 2
                    for b in range(BINS):
                        profit = earned - rate * costs[b]
                        paid[b] = costs[b] if profit > best[b] else paid[b]
                        best[b] = max(best[b], profit)
            for b in range(BINS):
                i, at = (d + j, BINS - 1 - b) if own else (j, b)
                tables.profit[i, at], tables.costs[i, at] = ends[own, b] + best[b], paid[b]
    return work


@inlined
def _spread(tables: Tables, heat: float) -> tuple[float, float, float]:
    """Set the chances. Returns the best profits' sum, and the cost's mean and variance."""
    chance, costs, profit = tables.chance, tables.costs, tables.profit
    total, mean, variance = 0.0, 0.0, 0.0
    for i in range(len(profit)):
        best = -np.inf
        for b in range(BINS):
            best = max(best, profit[i, b])
        total += best
        step = 1 / (16 * heat)
        for b in range(BINS):
            profit[i, b] -= best
            weight = max(1 + profit[i, b] * step, 0.0)  # its 16th power is close to exp
            weight *= weight
            weight *= weight
            weight *= weight
            chance[2 * i, b] = weight * weight
        mass, first, second = 0.0, 0.0, 0.0
        for b in range(BINS):
            weight = chance[2 * i, b]
            chance[2 * i, b] = mass
            mass += weight
            chance[2 * i + 1, BINS - 1 - b] = mass
            first += weight * costs[i, b]
            second += weight * costs[i, b] ** 2
        share = 1 / mass
        for b in range(BINS):
            chance[2 * i, b] = 1 - chance[2 * i, b] * share
            chance[2 * i + 1, b] *= share
        mean += first * share
        variance += second * share - (first * share) ** 2
    return total, mean, variance


@inlined
def _respond(
    rules: np.ndarray, begin: int, leaves: np.ndarray, worth: np.ndarray, tables: Tables
) -> tuple[float, int]:
    """Move the prices of the trees that have these leaves, and whose rules start at ``begin``.

    Returns the change in the trees' worth, and where their rules end.
    """
    prices, chance, carried = tables.prices, tables.chance, tables.carried
    flows, levels, first, last = tables.flows, tables.levels, leaves[0].tree, leaves[-1].tree
    mine, own, count = rules[begin:], flows[begin + 1 :], 0
    for at in range(len(mine)):
        if mine[at].tree > last:
            break
        one, edge = mine[at], own[at]
        edge.room, edge.level, edge.carried = chance[one.side, one.slot], 0.0, 0.0
        edge.parent, count = one.parent, count + 1
    for tree in range(first, last + 1):
        levels[tree] = 0.0
    left, before = 1.0, first
    for at in range(len(leaves)):
        gain, tree = leaves[at].gain, leaves[at].tree
        left, before = max(left, 1.0 * (tree != before)), tree
        if left <= 0:
            continue
        step, flow, narrowest = leaves[at].rule, 2.0, np.uint32(0)
        while step:
            edge = flows[step]
            narrowest = step if edge.room <= flow else narrowest
            flow, step = min(flow, edge.room), edge.parent
        full, edge = flow >= left, flows[narrowest]
        levels[tree], flow = gain * full, min(max(flow, 0.0), left)
        # Later leaves find this rule the narrowest, and so raise no other's price.
        edge.room, edge.level = -1.0, max(edge.level, gain * (not full))
        step, left = leaves[at].rule, left - flow
        while step and flow > 0:
            edge = flows[step]
            edge.room, edge.carried = edge.room - flow, edge.carried + flow * gain
            step = edge.parent
    for at in range(count):
        one, edge = mine[at], own[at]
        above = max(flows[one.parent].level, levels[one.tree])
        edge.level = max(edge.level, above)
        move = _STEP * (edge.level - above - one.price)
        one.price += move
        prices[one.side, one.slot] += move
        carried[one.side, one.slot] += edge.carried
    change = 0.0
    for tree in range(first, last + 1):
        move = _STEP * (levels[tree] - worth[tree])
        worth[tree] += move
        change += move
    return change, begin + count
