"""A Lagrangian bound on the vote within a region.

Each open rule has a price. A tree takes its best leaf after paying for the rules on the way, and
each coordinate takes the bin where it earns most from the rules that hold there. For any prices,

    vote <= Σ_trees max_leaf (gain - prices) + Σ_coordinates max_bin (earnings - ν·cost) + ν·spare

Good prices come from a game. The coordinates spread over their bins by a softmax of their
earnings. Each tree in turn sends one unit of flow to its best leaves, through rules as wide as
the chance that they hold, and moves its prices towards the duals of that flow.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.regions.geometry import CUBE, LINF, inlined, inner
from orchestrator.regions.residual import Residual, surcharge

BINS = 64
_PASSES = 4  # over the trees, at most, in one region; prices carry over to its halves
_STEP = 0.3  # of the way to a tree's duals
_HEAT = 0.063  # the softmax's temperature, over the root of the trees' summed squared gains
_BATCH = 400  # rules between two softmaxes, at a temperature of one tree's gain


class Tables(NamedTuple):
    """Scratch arrays. A side's bins run from its weakest rule to its strictest."""

    prices: np.ndarray  # sides × bins: of the rules that begin to hold in each
    chance: np.ndarray  # sides × bins: that such a rule holds
    costs: np.ndarray  # coordinates × bins, from the low end
    profit: np.ndarray  # coordinates × bins: earnings - ν·cost, below the best bin's
    carried: np.ndarray  # sides × bins: the gain that flows through the rules
    flows: np.ndarray  # a tree's rules × (room, dual level, gain carried)


def new_tables(sides: int, largest_tree: int) -> Tables:
    tables = (np.zeros((rows, BINS)) for rows in (sides, sides, sides // 2, sides // 2, sides))
    return Tables(*tables, np.zeros((largest_tree + 1, 3)))  # type: ignore[call-arg]


@inner
def relax(
    forest: Residual,
    begin: int,
    end: int,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    spare: float,
    rate: float,
    need: float,
    tables: Tables,
) -> tuple[float, float, int]:
    """Improve the prices of some trees, for as long as that may refute the region.

    Returns by how much the bound exceeds the need, the new ν (``rate``), and the work.
    """
    trees, sides = forest.trees, len(rates)
    _prepare(forest, begin, end, kind, region, rates, tables)
    excess, total, squares = -need, 0.0, 0.0
    for tree in range(begin, end):
        gain = forest.leaves[trees[tree].leaf].gain
        excess, total, squares = excess + trees[tree].worth, total + gain, squares + gain * gain
    if kind == CUBE or kind == LINF or spare == np.inf:  # noqa: SIM109
        rate, spare = 0.0, 0.0
    elif rate == 0:
        rate = 0.3 * total / max(spare, 1e-12)
    size, heat = trees[end].rule - trees[begin].rule, _HEAT * math.sqrt(squares)
    batches = min(int(size * squares / (_BATCH * heat * total)) + 2, end - begin)
    before, turn, work = np.inf, 0, 0
    while True:
        passes, batch = turn // batches, turn % batches
        for attempt in range(4):
            earned, mean, variance = _spread(tables, rate, heat)
            work += 10 * sides
            if rate == 0 or attempt == 3 or abs(mean - spare) <= 0.03 * spare:
                break
            rate *= min(max(1 + (mean - spare) * heat / (variance * rate + 1e-300), 0.8), 1.25)
        room = excess + earned + rate * spare
        slow = batch == 0 and passes > 0 and (before - room) * (_PASSES - passes) < room
        if room <= 0 or slow:
            return room, rate, work + 2 * size * turn // batches
        if batch == 0:
            before = room
            for s in range(sides):
                for b in range(BINS):
                    tables.carried[s, b] = 0.0
        excess += _respond(forest, begin + batch, end, batches, tables)
        turn += 1


@inlined
def _prepare(
    forest: Residual,
    begin: int,
    end: int,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    tables: Tables,
) -> None:
    """Sort the rules into bins, and price the bins."""
    trees, rules, _ = forest
    prices, costs = tables.prices, tables.costs
    scale = tables.chance[:, 0]  # free until the first softmax
    for s in range(len(rates)):
        scale[s] = BINS / max(-region[s ^ 1] - region[s], 1e-300)
        for b in range(BINS):
            prices[s, b] = 0.0
    for i in range(len(costs)):
        for b in range(BINS):
            costs[i, b] = surcharge(kind, rates, 2 * i, region[2 * i] + b / scale[2 * i])
            costs[i, b] += surcharge(
                kind, rates, 2 * i + 1, region[2 * i + 1] + (BINS - 1 - b) / scale[2 * i]
            )
    for at in range(trees[begin].rule, trees[end].rule):
        one = rules[at]
        place = (one.value - region[one.side]) * scale[one.side] - 1e-9
        one.slot = min(max(int(place), 0), BINS - 1)
        prices[one.side, one.slot] += one.price


@inlined
def _spread(tables: Tables, rate: float, heat: float) -> tuple[float, float, float]:
    """Set the chances. Returns the best profits' sum, and the cost's mean and variance."""
    prices, chance, costs, profit = tables.prices, tables.chance, tables.costs, tables.profit
    total, mean, variance = 0.0, 0.0, 0.0
    for i in range(len(profit)):
        earned = 0.0
        for b in range(BINS):
            earned += prices[2 * i + 1, b]
        best = -np.inf
        for b in range(BINS):
            earned += prices[2 * i, b]
            profit[i, b] = earned - rate * costs[i, b]
            best = max(best, profit[i, b])
            earned -= prices[2 * i + 1, BINS - 1 - b]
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
def _respond(forest: Residual, begin: int, end: int, stride: int, tables: Tables) -> float:
    """Move the prices of every ``stride``-th tree. Returns the change in the trees' worth."""
    trees, rules, leaves = forest
    prices, chance, carried, flows = tables.prices, tables.chance, tables.carried, tables.flows
    change = 0.0
    for tree in range(begin, end, stride):
        base, size = trees[tree].rule - 1, trees[tree + 1].rule - trees[tree].rule + 1
        mine = rules[base:]
        for own in range(1, size):
            flows[own, 0] = chance[mine[own].side, mine[own].slot]
            flows[own, 1] = flows[own, 2] = 0.0
        left, level = 1.0, 0.0
        for leaf in range(trees[tree].leaf, trees[tree + 1].leaf):
            gain, step, flow, narrowest = leaves[leaf].gain, leaves[leaf].rule, np.inf, np.uint32(0)
            while step:
                narrowest = step if flows[step, 0] <= flow else narrowest
                flow = min(flow, flows[step, 0])
                if flows[step, 1] > 0:  # an earlier leaf has filled it
                    narrowest, flow = step, 0.0
                    break
                step = mine[step].parent
            if flow >= left:
                flow, level = left, gain
            else:
                flows[narrowest, 1] = max(flows[narrowest, 1], gain)
            if flow > 0:
                step, left = leaves[leaf].rule, left - flow
                while step:
                    flows[step, 0] -= flow
                    flows[step, 2] += flow * gain
                    step = mine[step].parent
            if level > 0:
                break
        flows[0, 1] = level
        for own in range(1, size):
            one = mine[own]
            above = flows[one.parent, 1]
            flows[own, 1] = max(flows[own, 1], above)
            move = _STEP * (flows[own, 1] - above - one.price)
            one.price += move
            prices[one.side, one.slot] += move
            carried[one.side, one.slot] += flows[own, 2]
        move = _STEP * (level - trees[tree].worth)
        trees[tree].worth += move
        change += move
    return change
