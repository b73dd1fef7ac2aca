"""Walks down the trees: the vote on a box, and the leaves that a search must consider."""

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import VOLUME, Space, after, compiled, inlined, side_length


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
                j, cut = votes.nodes[node].feature, votes.nodes[node].cut
                if j < 0:
                    worst = min(worst, votes.gain[rival, node])
                    if pending == 0 or worst == 0:
                        break
                    pending -= 1
                    node = stack[pending]
                elif box[1, j] <= cut - space.clearance[j]:
                    node = votes.nodes[node].left
                elif box[0, j] > cut + space.clearance[j]:
                    node = votes.nodes[node].right
                elif space.any_leaf:
                    stack[pending], node = votes.nodes[node].right, votes.nodes[node].left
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
    wide = np.zeros((2, len(space.span)))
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
                j, cut = votes.nodes[node].feature, votes.nodes[node].cut
                if j < 0:
                    counts = False
                    for rival in range(len(votes.need)):
                        counts |= votes.gain[rival, node] > 0
                    continue
                below, above = cut - space.clearance[j], cut + space.clearance[j]
                if box[1, j] <= below:
                    stack[pending] = votes.nodes[node].left
                    if limiting:
                        wide[1, j] = min(wide[1, j], np.floor(below) if space.whole[j] else below)
                elif box[0, j] > above:
                    stack[pending] = votes.nodes[node].right
                    if limiting:
                        wide[0, j] = max(wide[0, j], after(above, space.whole[j]))
                else:
                    counts = space.any_leaf
                    stack[pending], stack[pending + 1] = (
                        votes.nodes[node].left,
                        votes.nodes[node].right,
                    )
                    pending += 1
                pending += 1
    return wide


@inlined
def rule(votes: Votes, space: Space, node: int, right: bool, limit: float) -> tuple[int, float]:
    """The side and the value that put a position's box wholly on one side of a split."""
    j, cut = int(votes.nodes[node].feature), votes.nodes[node].cut
    if right:
        return 2 * j, after(cut + space.clearance[j], space.whole[j])
    top = cut - space.clearance[j] - side_length(space, j, limit)
    i = j + len(space.span) if space.kind == VOLUME else j
    return 2 * i + 1, -np.floor(top) if space.whole[j] else -top
