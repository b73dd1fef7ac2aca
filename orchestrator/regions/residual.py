"""What is left of a forest within a region: the rules that are still open, and their leaves.

Each depth of a search has its own copy, and all copies lie end to end in two arrays. Deep in a
search a tree has only a few rules, so loops run across the trees, and avoid branches on the data.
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

# Side `side` must reach `value`; the rules above it asked for `before`, and for `facing` at the
# other end of a box. Within a rival's part of a copy, rules count from 1 and follow their parents,
# and 0 stands for any root. `slot` is the rule's bin. Unsigned indices spare numba a test.
RULE = np.dtype(
    {
        "names": ["value", "before", "facing", "price", "parent", "tree", "side", "slot"],
        "formats": ["f8", "f8", "f8", "f8", "u4", "u4", "u4", "u4"],
    },
    align=True,
)
LEAF = np.dtype([("gain", "f8"), ("rule", "u4"), ("tree", "u4")])  # a tree's best comes first
# Of the path to a rule: its cost and price, the number of its last open rule in the copy, whether
# it is possible, whether a leaf needs it, and whether it holds at the cheapest position.
PATH = np.dtype(
    {
        "names": ["cost", "price", "number", "possible", "needed", "holds"],
        "formats": ["f8", "f8", "u4", "?", "?", "?"],
    },
    align=True,
)
# Of a rival: the gain of the settled trees; and of the open ones their number, their gain at the
# cheapest position, and the sum of their best gains and of those squared.
TALLY = np.dtype([(name, "f8") for name in ("settled", "trees", "cheapest", "most", "squares")])

_COPIES = 16  # room for this many of the first; untouched memory costs nothing


class Residual(NamedTuple):
    parts: np.ndarray  # rivals × 4: where its rules, then its leaves, begin and end at first
    rules: np.ndarray
    leaves: np.ndarray


def affordable(votes: Votes, space: Space, limit: float, largest_tree: int) -> Residual:
    """The leaves that gain something and hold a position within the limit."""
    rivals, nodes = votes.gain.shape
    parts = np.zeros((rivals, 4), np.int64)
    room = Residual(parts, np.empty(rivals * nodes, RULE), np.empty(rivals * nodes, LEAF))
    # Prices move for a run of trees at a time, and boosting would put all strong ones into one.
    roots = np.random.default_rng(0).permutation(votes.roots)
    _collect(votes._replace(roots=roots), space, limit, largest_tree, room)
    leaves = room.leaves[: parts[-1, 3]]
    owners = np.repeat(np.arange(rivals), parts[:, 3] - parts[:, 2])
    order = np.lexsort((-leaves["gain"], leaves["tree"], owners))
    return Residual(parts, room.rules[: parts[-1, 1]], leaves[order])


def with_room(residual: Residual) -> Residual:
    """A copy with room behind it for those of a search."""
    roomy = [np.empty(_COPIES * len(part) + 50_000, part.dtype) for part in residual[1:]]
    for target, part in zip(roomy, residual[1:], strict=True):
        target.view(np.uint8)[: part.nbytes] = part.view(np.uint8)
    return Residual(residual.parts, *roomy)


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
def surcharge(rates: np.ndarray, side: int, value: float) -> float:
    """What raising a side adds to the cost of a point."""
    way = value - rates[side, 0]
    return rates[side, 1] + way * (rates[side, 2] + way * rates[side, 3]) if way > 0 else 0.0


@inlined
def _faced(side: int, sides: int) -> int:
    """The side that narrows a box from its other end."""
    return (side + sides // 2) % sides ^ 1


@inlined
def _toll(
    kind: int, rates: np.ndarray, side: int, before: float, value: float, facing: float
) -> float:
    """What a rule adds to the cost of those above it."""
    if kind != VOLUME:
        return surcharge(rates, side, value) - surcharge(rates, side, before)
    narrowed = max(facing - rates[_faced(side, len(rates)), 0], 0.0) - rates[side, 0]
    was = 1 - (narrowed + max(before, rates[side, 0])) * rates[side, 2]
    left = 1 - (narrowed + max(value, rates[side, 0])) * rates[side, 2]
    return rates[side, 1] * math.log(max(was, 1e-300) / max(left, 1e-300))


@compiled
def _collect(votes: Votes, space: Space, limit: float, largest_tree: int, out: Residual) -> None:
    x, region = np.zeros(len(space.origin)), everywhere(space, limit)
    spare, rates = tighten(space, region, limit, x), np.zeros((len(region), 4))
    if spare < 0:
        return
    tariff(space, x, rates)
    (parts, rules, leaves), kind = out, space.kind
    # For each depth of the path: its node, the children tried, its side, and its rule's number.
    path, costs = np.zeros((largest_tree + 1, 4), np.int64), np.zeros((largest_tree + 1, 4))
    used, count = 0, 0
    for turn in range(len(parts) * len(votes.roots)):
        rival, tree = turn // len(votes.roots), turn % len(votes.roots)
        if tree == 0:
            parts[rival, 0], parts[rival, 2] = used, count
        path[0, 0], path[0, 1], depth, written = votes.roots[tree], 0, 0, 0
        while depth >= 0:
            node, tried = path[depth, 0], path[depth, 1]
            if votes.nodes[node].feature >= 0 and tried < 2:
                path[depth, 1] += 1
                side, value = rule(votes, space, node, tried == 1, limit)
                before, facing = region[side], region[_faced(side, len(region))]
                value = max(value, before)
                paid = costs[depth, 2] + _toll(kind, rates, side, before, value, facing)
                if value <= -region[side ^ 1] and paid <= spare:
                    depth += 1
                    path[depth, 0] = votes.nodes[node].right if tried else votes.nodes[node].left
                    path[depth, 1], path[depth, 2], region[side] = 0, side, value
                    costs[depth, 0], costs[depth, 1], costs[depth, 2] = value, before, paid
                    costs[depth, 3] = facing
                continue
            if tried == 0 and votes.gain[rival, node] > 0:
                for step in range(written + 1, depth + 1):
                    path[step, 3] = path[step - 1, 3]
                    if costs[step, 0] > costs[step, 1]:
                        new = rules[used]
                        new.value, new.before, new.price = costs[step, 0], costs[step, 1], 0.0
                        new.parent, new.side, new.tree = path[step, 3], path[step, 2], tree
                        new.facing = costs[step, 3]
                        used += 1
                        path[step, 3] = used - parts[rival, 0]
                leaves[count].gain, leaves[count].rule = votes.gain[rival, node], path[depth, 3]
                leaves[count].tree, count, written = tree, count + 1, depth
            if depth:
                region[path[depth, 2]] = costs[depth, 1]
            depth -= 1
            written = min(written, depth)
        parts[rival, 1], parts[rival, 3] = used, count


@inner
def mark(
    forest: Residual,
    part: np.ndarray,
    kind: int,
    region: np.ndarray,
    rates: np.ndarray,
    spare: float,
    paths: np.ndarray,
) -> None:
    """Find the rules of a part that lead to a leaf which is possible within the region."""
    rules, leaves = forest.rules[part[0] : part[1]], forest.leaves[part[2] : part[3]]
    own, priced = paths[1:], spare < np.inf and kind != LINF and kind != CUBE
    paths[0].cost, paths[0].possible = 0.0, True
    for at in range(len(rules)):
        one, path = rules[at], own[at]
        path.possible = paths[one.parent].possible & (one.value <= -region[one.side ^ np.uint32(1)])
        path.needed = False
        if priced and path.possible:
            toll = _toll(kind, rates, one.side, one.before, one.value, one.facing)
            path.cost = paths[one.parent].cost + toll
            path.possible = path.cost <= spare
    for at in range(len(leaves)):
        path = paths[leaves[at].rule]
        path.needed = path.possible
    for at in range(len(rules) - 1, -1, -1):
        paths[rules[np.uint32(at)].parent].needed |= own[np.uint32(at)].needed


@inner
def restrict(
    forest: Residual,
    part: np.ndarray,
    copy: np.ndarray,
    region: np.ndarray,
    rates: np.ndarray,
    paths: np.ndarray,
    worth: np.ndarray,
    tally: np.record,
) -> None:
    """Copy what is marked and still open to where ``copy`` begins, and set where it ends.

    ``worth`` gets each tree's best gain after prices.
    """
    rules, leaves = forest.rules[part[0] : part[1]], forest.leaves[part[2] : part[3]]
    new_rules, new_leaves, own = forest.rules[copy[0] :], forest.leaves[copy[2] :], paths[1:]
    paths[0].number, paths[0].price, paths[0].holds = 0, 0.0, True
    used = count = np.uint64(0)
    for at in range(len(rules)):
        one, path, new = rules[at], own[at], new_rules[used]
        above, kept = paths[one.parent], path.needed & (one.value > region[one.side])
        new.value, new.before, new.facing, new.price = one.value, one.before, one.facing, one.price
        new.parent, new.tree, new.side = above.number, one.tree, one.side
        used += np.uint64(kept)
        path.number = max(above.number, used * np.uint64(kept))
        path.price = above.price + one.price * kept
        path.holds = above.holds & (one.value <= rates[one.side, 0])
    for tree in range(len(worth)):
        worth[tree] = 0.0
    settled, trees, cheapest, most, squares, next_tree = 0.0, 0, 0.0, 0.0, 0.0, 0
    for at in range(len(leaves)):
        leaf, new = leaves[at], new_leaves[count]
        path, gain = paths[leaf.rule], leaf.gain
        kept = path.possible & (path.number > 0)
        first = kept & (leaf.tree >= next_tree)
        new.gain, new.rule, new.tree = gain, path.number, leaf.tree
        count, next_tree = count + np.uint64(kept), max(next_tree, (leaf.tree + 1) * kept)
        worth[leaf.tree] = max(worth[leaf.tree], (gain - path.price) * kept)
        settled += gain * (path.possible ^ kept)
        cheapest += gain * (kept & path.holds)
        trees, most, squares = trees + first, most + gain * first, squares + gain * gain * first
    tally.settled, tally.trees, tally.cheapest = settled, trees, cheapest
    tally.most, tally.squares = most, squares
    copy[1], copy[3] = copy[0] + np.int64(used), copy[2] + np.int64(count)
