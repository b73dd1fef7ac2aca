"""What is left of a forest within a region: the rules that are still open, and their leaves.

Each depth of a search has its own copy, and all copies lie end to end in three arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import (
    COUNT,
    CUBE,
    L1,
    L2,
    LINF,
    VOLUME,
    Space,
    compiled,
    everywhere,
    inlined,
    inner,
    tighten,
)
from orchestrator.regions.walks import rule

# Side `side` must reach `value`; the rules above it asked for `before`. Within a tree, rules count
# from 1 and follow their parents, and 0 stands for the root. `slot` is the rule's bin.
# Unsigned indices spare numba a test for a negative one.
RULE = np.dtype(
    {
        "names": ["value", "before", "price", "parent", "side", "slot", "live"],
        "formats": ["f8", "f8", "f8", "u4", "u4", "u1", "?"],
    },
    align=True,
)
LEAF = np.dtype([("gain", "f8"), ("rule", "u4")], align=True)  # a tree's best leaf comes first
# Where a tree's rules and leaves begin (the next tree's mark the end), and its gain after prices.
TREE = np.dtype([("worth", "f8"), ("rule", "i8"), ("leaf", "i8"), ("rival", "i8")])

_COPIES = 16  # room for this many of the first; untouched memory costs nothing


class Residual(NamedTuple):
    trees: np.ndarray
    rules: np.ndarray
    leaves: np.ndarray


def affordable(votes: Votes, space: Space, limit: float, largest_tree: int) -> Residual:
    """The leaves that gain something and hold a position within the limit."""
    rivals, nodes = votes.gain.shape
    trees = np.zeros(rivals * len(votes.roots) + 1, TREE)
    room = Residual(trees, np.empty(rivals * nodes, RULE), np.empty(rivals * nodes, LEAF))
    _collect(votes, space, limit, largest_tree, room)
    leaves = room.leaves[: trees["leaf"][-1]]
    owners = np.repeat(np.arange(len(trees) - 1), np.diff(trees["leaf"]))
    order = np.lexsort((-leaves["gain"], owners))
    return Residual(trees, room.rules[: trees["rule"][-1]], leaves[order])


def with_room(residual: Residual) -> Residual:
    """A copy with room behind it for those of a search."""
    roomy = Residual(*(np.empty(_COPIES * len(part) + 50_000, part.dtype) for part in residual))
    for target, part in zip(roomy, residual, strict=True):
        target.view(np.uint8)[: part.nbytes] = part.view(np.uint8)
    return roomy


@inner
def tariff(space: Space, x: np.ndarray, rates: np.ndarray) -> None:
    """For each side, its value at ``x`` and three coefficients for the cost of raising it."""
    d = len(space.span)
    for s in range(len(rates)):
        i = s // 2
        j = i % d
        rates[s, 0] = -x[i] if s & 1 else x[i]
        rates[s, 1] = rates[s, 2] = rates[s, 3] = 0.0
        rate = space.weight[j] / space.span[j]
        if space.kind == L1:
            rates[s, 2] = rate
        elif space.kind == L2:
            rates[s, 2], rates[s, 3] = 2 * rate * rate * abs(x[i] - space.origin[i]), rate * rate
        elif space.kind == COUNT and x[i] == space.origin[i]:
            rates[s, 1] = space.weight[j]
        elif space.kind == VOLUME:
            rates[s, 1], rates[s, 2] = space.weight[j], 1 / max(x[d + j] - x[j], 1e-300)


@inlined
def surcharge(kind: int, rates: np.ndarray, side: int, value: float) -> float:
    """At least this is added to the cost by raising a side, whatever the other sides do."""
    way = value - rates[side, 0]
    if way <= 0:
        return 0.0
    if kind == VOLUME:
        return -rates[side, 1] * math.log(max(1 - way * rates[side, 2], 1e-300))
    return rates[side, 1] + way * (rates[side, 2] + way * rates[side, 3])


@compiled
def _collect(votes: Votes, space: Space, limit: float, largest_tree: int, out: Residual) -> None:
    x, region = np.zeros(len(space.origin)), everywhere(space, limit)
    spare, rates = tighten(space, region, limit, x), np.zeros((len(region), 4))
    if spare < 0:
        return
    tariff(space, x, rates)
    (trees, rules, leaves), kind = out, space.kind
    # For each depth of the path: its node, the children tried, its side, and its rule's number.
    path, costs = np.zeros((largest_tree + 1, 4), np.int64), np.zeros((largest_tree + 1, 3))
    used, count = 0, 0
    for tree in range(len(trees) - 1):
        rival, first = tree // len(votes.roots), used
        path[0, 0], path[0, 1], depth, written = votes.roots[tree % len(votes.roots)], 0, 0, 0
        while depth >= 0:
            node, tried = path[depth, 0], path[depth, 1]
            if votes.nodes[node].feature >= 0 and tried < 2:
                path[depth, 1] += 1
                side, value = rule(votes, space, node, tried == 1, limit)
                before = region[side]
                value = max(value, before)
                paid = costs[depth, 2] + surcharge(kind, rates, side, value)
                paid -= surcharge(kind, rates, side, before)
                if value <= -region[side ^ 1] and paid <= spare:
                    depth += 1
                    path[depth, 0] = votes.nodes[node].right if tried else votes.nodes[node].left
                    path[depth, 1], path[depth, 2], region[side] = 0, side, value
                    costs[depth, 0], costs[depth, 1], costs[depth, 2] = value, before, paid
                continue
            if tried == 0 and votes.gain[rival, node] > 0:
                for step in range(written + 1, depth + 1):
                    path[step, 3] = path[step - 1, 3]
                    if costs[step, 0] > costs[step, 1]:
                        new = rules[used]
                        new.value, new.before, new.price = costs[step, 0], costs[step, 1], 0.0
                        new.parent, new.side, new.live = path[step, 3], path[step, 2], True
                        used += 1
                        path[step, 3] = used - first
                leaves[count].gain, leaves[count].rule = votes.gain[rival, node], path[depth, 3]
                count, written = count + 1, depth
            if depth:
                region[path[depth, 2]] = costs[depth, 1]
            depth -= 1
            written = min(written, depth)
        trees[tree].rival, trees[tree + 1].rule, trees[tree + 1].leaf = rival, used, count


@inner
def restrict(
    forest: Residual,
    begin: int,
    end: int,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    spare: float,
    sums: np.ndarray,
    numbers: np.ndarray,
    paths: np.ndarray,
) -> int:
    """Copy the trees from ``begin`` to ``end`` behind themselves, as far as the region needs them.

    For each rival, ``sums`` gets the gains of the settled trees, which are dropped; the most that
    the others can gain; and what they gain at the cheapest position. Returns the copy's end.
    """
    trees, rules, leaves = forest
    out, used, count = end, trees[end].rule, trees[end].leaf
    priced = spare < np.inf and kind != LINF and kind != CUBE
    for rival in range(len(sums)):
        sums[rival, 0] = sums[rival, 1] = sums[rival, 2] = 0.0
    numbers[0], paths[0, 0], paths[0, 1], paths[0, 2] = 0, 0.0, 0.0, 1.0
    for tree in range(begin, end):
        first, base, start = trees[tree].rule - 1, used - 1, count
        for own in range(1, trees[tree + 1].rule - first):
            old = rules[first + own]
            parent, side, value = numbers[old.parent], old.side, old.value
            if parent < 0 or value > -region[side ^ 1] or not old.live:
                parent = -1
            elif value > region[side]:
                paid = paths[parent, 0]
                if priced:
                    paid += surcharge(kind, rates, side, value)
                    paid -= surcharge(kind, rates, side, old.before)
                if paid <= spare:
                    new = rules[used]
                    new.value, new.before, new.price = value, old.before, old.price
                    new.parent, new.side, new.live = parent, side, False
                    number = used - base
                    paths[number, 0], paths[number, 1] = paid, paths[parent, 1] + old.price
                    paths[number, 2] = paths[parent, 2] * (value <= rates[side, 0])
                    parent, used = number, used + 1
                else:
                    parent = -1
            numbers[own] = parent
        rival, worth = trees[tree].rival, 0.0
        for leaf in range(trees[tree].leaf, trees[tree + 1].leaf):
            number, gain = numbers[leaves[leaf].rule], leaves[leaf].gain
            if number == 0:
                sums[rival, 0] += gain
            elif number > 0:
                leaves[count].gain, leaves[count].rule, count = gain, number, count + 1
                rules[base + number].live = True
                worth = max(worth, gain - paths[number, 1])
                sums[rival, 2] += gain * paths[number, 2]
        if count == start:
            used = base + 1
            continue
        for at in range(used - 1, base, -1):
            if rules[at].live and rules[at].parent:
                rules[base + rules[at].parent].live = True
        sums[rival, 1] += leaves[start].gain
        trees[out].worth, trees[out].rival = worth, rival
        out += 1
        trees[out].rule, trees[out].leaf = used, count
    return out
