"""The masked path form.

Algorithm 1 of Spiegel and Strasser, "Hybrid Optimization Toward Proactive Resilient Microgrid
Scheduling".

A split with wanted leaves on both sides gets a binary o, which is 1 for left. A split with wanted
leaves on one side only is a plain rule. The mask v of a node counts the binaries above it that
point elsewhere, so it is 0 exactly on the chosen path:

    z_j <= e + (1 - e) · v      on entering a left child, whose leaves end at e
    z_j >= a - a · v            on entering a right child, whose leaves start at a

Where the leaves' values matter, leaf l also has a weight w_l >= 1 - v_l, with Σ w_l = 1.
"""

import numpy as np

from orchestrator.embedding.boxes import Boxes, is_classification_tree
from orchestrator.embedding.encoding import Encoding


def path(encoding: Encoding, boxes: Boxes) -> np.ndarray:
    """The column that is 1 where the point is in each leaf; none for a classification tree."""
    trees = boxes.trees
    weighted = not is_classification_tree(trees)
    weights = encoding.variables("leaf", len(boxes.leaves) if weighted else 0)
    start, end = boxes.shares()
    for root, members in zip(trees.roots, boxes.by_tree(), strict=True):
        if weighted:
            encoding.row(weights[members], low=1, high=1)
        # The mask is Σ sign · o, plus one for each negative sign.
        pending: list[tuple[int, np.ndarray, list[int], list[int]]] = [(root, members, [], [])]
        while pending:
            node, below, turns, signs = pending.pop()
            feature = trees.feature[node]
            if feature < 0:
                if weighted:
                    encoding.row([weights[below[0]], *turns], [1, *signs], low=1 - signs.count(-1))
                continue
            on_right = boxes.leaves.lower[below, feature] >= trees.threshold[node]
            fork = on_right.any() and not on_right.all()
            if fork:
                turns = [*turns, *encoding.variables("left", 1, binary=True)]
            columns = [encoding.z[feature], *turns]
            if len(side := below[~on_right]):
                mask = [*signs, -1] if fork else signs
                last = end[side, feature].max()
                if (m := 1 - last) > 0:
                    limit = last + m * mask.count(-1)
                    encoding.row(columns, [1, *(-m * sign for sign in mask)], high=limit)
                pending.append((trees.left[node], side, turns, mask))
            if len(side := below[on_right]):
                mask = [*signs, 1] if fork else signs
                if (m := start[side, feature].min()) > 0:
                    limit = m - m * mask.count(-1)
                    encoding.row(columns, [1, *(m * sign for sign in mask)], low=limit)
                pending.append((trees.right[node], side, turns, mask))
    return weights
