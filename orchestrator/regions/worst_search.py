"""Depth-first search for boxes that may straddle splits, where a tree counts with its worst leaf.

Over a region of positions, a subtree is worth at most its better child among those that the box
can keep to, and its worse child where the box must touch both.
"""

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import Space, after, compiled, inner, tighten
from orchestrator.regions.walks import rule

_BINS = 32
# The columns of a walk's steps, and of their values.
_NODE, _LEFT, _RIGHT = range(3)
_AT_BEST, _HERE = range(2)


@compiled
def explore(
    votes: Votes,
    space: Space,
    largest_tree: int,
    regions: np.ndarray,
    limit: float,
    allowance: int,
    x: np.ndarray,
) -> tuple[bool, np.ndarray, int]:
    """As ``whole_leaves.explore``."""
    sides = regions.shape[1]
    stack, pending, work = np.zeros((len(regions) + 512, sides)), len(regions), 0
    for n in range(pending):
        for s in range(sides):
            stack[n, s] = regions[n, s]
    steps, worth = np.zeros((largest_tree, 3), np.int64), np.zeros((largest_tree, 2))
    at, blame, value = np.zeros(sides), np.zeros((sides, _BINS)), np.zeros((sides, _BINS))
    while pending and pending < len(stack) and work < allowance:
        region = stack[pending - 1]
        hopeless, accepted = tighten(space, region, limit, x) < 0, True
        for s in range(sides):
            at[s] = -x[s // 2] if s & 1 else x[s // 2]
            for b in range(_BINS):
                blame[s, b] = 0.0
        for rival in range(0 if hopeless else len(votes.need)):
            at_best, here = 0.0, 0.0
            for root in votes.roots:
                work += 4 * _judge(votes, space, limit, rival, root, region, at, steps, worth)
                at_best, here = at_best + worth[0, _AT_BEST], here + worth[0, _HERE]
                if worth[0, _AT_BEST] > worth[0, _HERE]:
                    _blame(votes, space, limit, region, at, steps, worth, blame, value)
            hopeless |= at_best <= votes.need[rival]
            accepted &= here > votes.need[rival]
        work += 20 * sides
        if hopeless:
            pending -= 1
            continue
        if accepted:
            return True, stack[:pending], work
        side, least = _median_of_heaviest(blame, value)
        for s in range(sides):
            stack[pending, s] = region[s]
        stack[pending, side], region[side ^ 1] = least, after(-least, False)
        pending += 1
    return False, stack[:pending], work


@inner
def _judge(
    votes: Votes,
    space: Space,
    limit: float,
    rival: int,
    root: int,
    region: np.ndarray,
    at: np.ndarray,
    steps: np.ndarray,
    worth: np.ndarray,
) -> int:
    """The worth of a tree's nodes, at best in the region and at the position ``at``."""
    steps[0, _NODE], step, count = root, 0, 1
    while step < count:
        node = steps[step, _NODE]
        steps[step, _LEFT] = steps[step, _RIGHT] = 0
        if votes.nodes[node].feature >= 0:
            for right in range(2):
                side, value = rule(votes, space, node, right == 0, limit)
                if value > region[side]:  # some boxes are not wholly in the other child
                    steps[count, _NODE] = (
                        votes.nodes[node].right if right else votes.nodes[node].left
                    )
                    steps[step, _LEFT + right] = count
                    count += 1
        step += 1
    for step in range(count - 1, -1, -1):
        node, left, right = steps[step, _NODE], steps[step, _LEFT], steps[step, _RIGHT]
        if left == 0 and right == 0:
            worth[step, _AT_BEST] = worth[step, _HERE] = votes.gain[rival, node]
            continue
        left, right = left if left else right, right if right else left
        at_best = min(worth[left, _AT_BEST], worth[right, _AT_BEST])
        here = min(worth[left, _HERE], worth[right, _HERE])
        for way in range(2):
            side, value = rule(votes, space, node, way == 1, limit)
            child = right if way else left
            if value <= -region[side ^ 1]:
                at_best = max(at_best, worth[child, _AT_BEST])
            if value <= at[side]:
                here = worth[child, _HERE]
        worth[step, _AT_BEST], worth[step, _HERE] = at_best, here
    return count


@inner
def _blame(
    votes: Votes,
    space: Space,
    limit: float,
    region: np.ndarray,
    at: np.ndarray,
    steps: np.ndarray,
    worth: np.ndarray,
    blame: np.ndarray,
    values: np.ndarray,
) -> None:
    """Follow the position to its worst leaf, and charge the open rules that lead to better ones."""
    step, floor = 0, worth[0, _HERE]
    while steps[step, _LEFT] or steps[step, _RIGHT]:
        node, left, right = steps[step, _NODE], steps[step, _LEFT], steps[step, _RIGHT]
        if not (left and right):
            step = left + right
            continue
        worse = left if worth[left, _HERE] <= worth[right, _HERE] else right
        for way in range(2):
            side, value = rule(votes, space, node, way == 1, limit)
            child = right if way else left
            if value <= at[side]:
                worse = child
            if value <= -region[side ^ 1]:
                share = (value - region[side]) / (-region[side ^ 1] - region[side])
                b = min(int(_BINS * share), _BINS - 1)
                charge = max(worth[child, _AT_BEST] - floor, 0.0) * (value > at[side])
                blame[side, b] += charge + 1e-9
                values[side, b] = value
        step = worse


@inner
def _median_of_heaviest(blame: np.ndarray, values: np.ndarray) -> tuple[int, float]:
    side, most = 0, 0.0
    for s in range(len(blame)):
        total = 0.0
        for b in range(_BINS):
            total += blame[s, b]
        if total > most:
            side, most = s, total
    b, total = 0, blame[side, 0]
    while total < most / 2:
        b += 1
        total += blame[side, b]
    return side, values[side, b]
