"""Walks down the trees: the vote on a box, and the leaves that a search must consider."""

from typing import NamedTuple

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import (
    VOLUME,
    Space,
    after,
    cheapest,
    compiled,
    everywhere,
    side_length,
    tighten,
)


class Leaves(NamedTuple):
    """Leaves by rival and tree, the best of each tree first, each with the rules that lead to it.

    Leaf ``i`` needs ``side[e]`` to be at least ``value[e]`` for ``first[i] <= e < first[i + 1]``.
    """

    group: np.ndarray  # rival · trees + tree
    gain: np.ndarray
    first: np.ndarray
    side: np.ndarray
    value: np.ndarray


@compiled
def lead(votes: Votes, space: Space, box: np.ndarray, stack: np.ndarray) -> tuple[float, int]:
    """By how much a box's vote exceeds the need, against the closest rival; and the nodes seen."""
    least, seen = np.inf, 0
    for rival in range(len(votes.need)):
        total = -votes.need[rival]
        for root in votes.roots:
            node, pending, worst = root, 0, np.inf
            while True:
                seen += 1
                j, cut = votes.feature[node], votes.threshold[node]
                if j < 0:
                    worst = min(worst, votes.gain[rival, node])
                    if pending == 0 or worst == 0:
                        break
                    pending -= 1
                    node = stack[pending]
                elif box[1, j] <= cut - space.clearance[j]:
                    node = votes.left[node]
                elif box[0, j] > cut + space.clearance[j]:
                    node = votes.right[node]
                elif space.any_leaf:
                    stack[pending], node = votes.right[node], votes.left[node]
                    pending += 1
                else:
                    worst = 0.0
                    break
            total += worst
        least = min(least, total)
    return least, seen


@compiled
def widen(votes: Votes, space: Space, box: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """The box grown until it meets a rule that counts, so that its vote does not fall."""
    wide = np.empty_like(box)
    for j in range(len(space.span)):
        wide[0, j], wide[1, j] = space.low[j], space.high[j]
    for root in votes.roots:
        # A tree that gains nothing sets no limit, so the first pass only looks.
        counts = True
        for limiting in range(2):
            stack[0], pending = root, 1
            while pending and counts:
                pending -= 1
                node = stack[pending]
                j, cut = votes.feature[node], votes.threshold[node]
                if j < 0:
                    counts = False
                    for rival in range(len(votes.need)):
                        counts |= votes.gain[rival, node] > 0
                    continue
                below, above = cut - space.clearance[j], cut + space.clearance[j]
                if box[1, j] <= below:
                    stack[pending] = votes.left[node]
                    if limiting:
                        wide[1, j] = min(wide[1, j], np.floor(below) if space.whole[j] else below)
                elif box[0, j] > above:
                    stack[pending] = votes.right[node]
                    if limiting:
                        wide[0, j] = max(wide[0, j], after(above, space.whole[j]))
                else:
                    counts = space.any_leaf
                    stack[pending], stack[pending + 1] = votes.left[node], votes.right[node]
                    pending += 1
                pending += 1
    return wide


@compiled
def rule(votes: Votes, space: Space, node: int, right: bool, limit: float) -> tuple[int, float]:
    """The side and the value that put a position's box wholly on one side of a split."""
    j, cut = np.int64(votes.feature[node]), votes.threshold[node]
    if right:
        return 2 * j, after(cut + space.clearance[j], space.whole[j])
    top = cut - space.clearance[j] - side_length(space, j, limit)
    i = j + len(space.span) if space.kind == VOLUME else j
    return 2 * i + 1, -np.floor(top) if space.whole[j] else -top


def affordable_leaves(votes: Votes, space: Space, limit: float, depth: int) -> Leaves:
    """The leaves that gain something and hold a position within the limit."""
    leaves, rules = 1 << 14, 1 << 17
    while True:
        found = Leaves(
            np.empty(leaves, np.int32),
            np.empty(leaves),
            np.zeros(leaves + 1, np.int64),
            np.empty(rules, np.int32),
            np.empty(rules),
        )
        count, used = _collect(votes, space, limit, depth, found)
        if count <= leaves and used <= rules:
            break
        leaves, rules = count, used
    order = np.lexsort((-found.gain[:count], found.group[:count]))
    sizes = np.diff(found.first[: count + 1])[order]
    first = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
    moved = np.repeat(found.first[order] - first[:-1], sizes) + np.arange(used)
    return Leaves(
        found.group[order], found.gain[order], first, found.side[moved], found.value[moved]
    )


@compiled
def _collect(votes: Votes, space: Space, limit: float, depth: int, out: Leaves) -> tuple[int, int]:
    """Fill ``out`` as far as it has room, and count the leaves and rules."""
    x, start = np.empty(len(space.origin)), everywhere(space, limit)
    nodes, regions = np.empty(depth + 2, np.int64), np.empty((depth + 2, len(start)))
    count, used, trees = 0, 0, len(votes.roots)
    for tree in range(trees if tighten(space, start, limit, x) >= 0 else 0):
        nodes[0], pending = votes.roots[tree], 1
        for s in range(len(start)):
            regions[0, s] = start[s]
        while pending:
            pending -= 1
            node, region = nodes[pending], regions[pending]
            least = cheapest(space, region, x)
            if least > limit or least == np.inf:
                continue
            if votes.feature[node] >= 0:
                for s in range(len(start)):
                    regions[pending + 1, s] = region[s]
                for right in range(2):
                    side, value = rule(votes, space, node, right == 1, limit)
                    regions[pending, side] = max(regions[pending, side], value)
                    nodes[pending] = votes.right[node] if right else votes.left[node]
                    pending += 1
                continue
            for rival in range(len(votes.need)):
                if votes.gain[rival, node] > 0:
                    for s in range(len(start)):
                        if region[s] > start[s]:
                            if used < len(out.side):
                                out.side[used], out.value[used] = s, region[s]
                            used += 1
                    if count < len(out.gain):
                        out.group[count] = rival * trees + tree
                        out.gain[count], out.first[count + 1] = votes.gain[rival, node], used
                    count += 1
    return count, used
