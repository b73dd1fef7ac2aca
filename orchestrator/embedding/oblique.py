"""A tree with oblique splits and linear leaves, in big-M and in hull form.

The model is that of Rajabdorri et al., "Data-driven Estimation of Under Frequency Load Shedding
after Outages in Small Power Systems".

Leaf l has a binary b_l, with Σ b_l = 1. A split's function s(z) lies in [L, U] over the inputs'
box, and a leaf's prediction is f_l(z). In big-M form:

    s(z) <= -gap + (U + gap) · (1 - Σ b_l over its left leaves)
    s(z) >=  gap + (L - gap) · (1 - Σ b_l over its right leaves)
    |y - f_l(z)| <= M_l · (1 - b_l),    M_l the most that another leaf's prediction can differ

In hull form each leaf has a copy 0 <= z_l <= b_l of the inputs, with z = Σ z_l. The rules on its
path hold for its copy, and y = Σ f_l(z_l), with every constant multiplied by b_l.
"""

from dataclasses import dataclass

import numpy as np

from orchestrator.embedding.domain import GAP, Domain
from orchestrator.embedding.encoding import Encoding, Score
from orchestrator.surrogates import LinearTree


@dataclass(frozen=True, eq=False)
class _Reach:
    """The nodes' functions of z, with their ranges, and the leaves that the bounds allow."""

    slope: np.ndarray
    level: np.ndarray
    low: np.ndarray
    high: np.ndarray
    gap: np.ndarray
    paths: dict[int, list[tuple[int, int]]]  # by leaf: (split, +1 for right or -1 for left)


def _reach(tree: LinearTree, domain: Domain) -> _Reach:
    slope, level = tree.weights * domain.span, tree.weights @ domain.low + tree.offsets
    low, high = level + np.minimum(slope, 0).sum(1), level + np.maximum(slope, 0).sum(1)
    paths: dict[int, list[tuple[int, int]]] = {0: []}
    for node in np.flatnonzero(tree.left >= 0).tolist():
        if (above := paths.pop(node, None)) is None:
            continue
        if high[node] <= 0 or low[node] > 0:
            paths[int(tree.left[node] if high[node] <= 0 else tree.right[node])] = above
        else:
            paths[int(tree.left[node])] = [*above, (node, -1)]
            paths[int(tree.right[node])] = [*above, (node, 1)]
    return _Reach(slope, level, low, high, domain.caution * GAP * (high - low), paths)


def oblique_big_m(encoding: Encoding, tree: LinearTree, domain: Domain) -> Score:
    reach = _reach(tree, domain)
    leaves = list(reach.paths)
    chosen = encoding.variables("leaf", len(leaves), binary=True)
    encoding.row(chosen, low=1, high=1)
    for split, side in sorted({turn for path in reach.paths.values() for turn in path}):
        below = chosen[[(split, side) in reach.paths[leaf] for leaf in leaves]]
        width = reach.high[split] - reach.low[split]
        worst = reach.low[split] if side > 0 else -reach.high[split]
        weights = np.append(side * reach.slope[split], [worst - reach.gap[split]] * len(below))
        limit = worst - side * reach.level[split]
        encoding.row([*encoding.z, *below], weights / width, low=limit / width)

    low, high = reach.low[leaves].min(), reach.high[leaves].max()
    width = (high - low) or 1.0
    slope, level = reach.slope[leaves] / width, (reach.level[leaves] - low) / width
    value = encoding.variables("prediction", 1)
    for own_slope, own_level in zip(slope, level, strict=True):
        columns = [*value, *encoding.z, *chosen]
        most = level - own_level + np.maximum(slope - own_slope, 0).sum(1)
        least = level - own_level + np.minimum(slope - own_slope, 0).sum(1)
        encoding.row(columns, [1, *-own_slope, *-most], high=own_level)
        encoding.row(columns, [1, *-own_slope, *-least], low=own_level)
    return Score(value, np.array([width]), low, low, high)


def oblique_hull(encoding: Encoding, tree: LinearTree, domain: Domain) -> Score:
    reach = _reach(tree, domain)
    leaves = list(reach.paths)
    chosen = encoding.variables("leaf", len(leaves), binary=True)
    copies = encoding.variables("copy", len(leaves) * tree.n_features).reshape(len(leaves), -1)
    encoding.row(chosen, low=1, high=1)
    for z, parts in zip(encoding.z, copies.T, strict=True):
        encoding.row([z, *parts], [-1] + [1] * len(parts), low=0, high=0)
    for leaf, b, copy in zip(leaves, chosen, copies, strict=True):
        for part in copy:
            encoding.row([part, b], [1, -1], high=0)
        for split, side in reach.paths[leaf]:
            weights = [*(side * reach.slope[split]), side * reach.level[split] - reach.gap[split]]
            encoding.row([*copy, b], weights / (reach.high[split] - reach.low[split]), low=0)
    low, high = reach.low[leaves].min(), reach.high[leaves].max()
    value = np.append(reach.slope[leaves], reach.level[leaves] - low)
    return Score(np.append(copies, chosen), value, low, low, high)
