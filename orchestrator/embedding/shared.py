"""One binary for each distinct threshold, shared by all trees.

After Mišić, "Optimization of Tree Ensembles". The thresholds t_1 < … < t_K of a feature cut its
range into cells [a_k, e_k], and b_k is 1 where x <= t_k. Leaf l has a continuous weight w_l:

    b_k <= b_(k+1)
    a_(K+1) - Σ_k (a_(k+1) - a_k) · b_k  <=  z  <=  e_(K+1) - Σ_k (e_(k+1) - e_k) · b_k
    Σ w_l = 1                                       for each tree
    Σ w_l over leaves wholly below t_k <= b_k       for each threshold of each tree
    Σ w_l over leaves wholly above t_k <= 1 - b_k

The last two sum over the whole tree, where Mišić sums over the two sides of one split, and the
link to z is the convex hull of the cells. Both tighten the relaxation.
"""

import numpy as np

from orchestrator.embedding.boxes import Boxes
from orchestrator.embedding.encoding import Encoding, Intervals


def shared(encoding: Encoding, boxes: Boxes) -> np.ndarray:
    """The column that is 1 where the point is in each leaf."""
    weights = encoding.variables("leaf", len(boxes.leaves))
    by_tree = boxes.by_tree()
    for members in by_tree:
        encoding.row(weights[members], low=1, high=1)
    for feature in range(boxes.trees.n_features):
        lower = np.where(
            np.isfinite(boxes.start[:, feature]), boxes.leaves.lower[:, feature], -np.inf
        )
        upper = np.where(np.isfinite(boxes.end[:, feature]), boxes.leaves.upper[:, feature], np.inf)
        cuts = np.unique(np.concatenate([lower, upper]))
        cuts = cuts[np.isfinite(cuts)]
        if not len(cuts):
            continue
        below = _cells(encoding, boxes, feature, cuts)
        first, last = np.searchsorted(cuts, lower, side="right"), np.searchsorted(cuts, upper)
        for members in by_tree:
            columns, firsts, lasts = weights[members], first[members], last[members]
            for cut in set(lasts.tolist()) - {len(cuts)}:
                side = columns[lasts <= cut]
                encoding.row([*side, below[cut]], [1] * len(side) + [-1], high=0)
            for cell in set(firsts.tolist()) - {0}:
                encoding.row([*columns[firsts >= cell], below[cell - 1]], high=1)
    return weights


def _cells(encoding: Encoding, boxes: Boxes, feature: int, cuts: np.ndarray) -> np.ndarray:
    """The binaries of one feature, ordered and tied to its value."""
    axis = boxes.domain[[feature]]
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])[:, None]
    start, end, alive = axis.inset(edges[:-1], edges[1:])
    below = encoding.variables("below", len(cuts), binary=True)
    for k in range(1, len(cuts)):
        encoding.row(below[k - 1 : k + 1], [-1, 1], low=0, high=np.inf if alive[k] else 0)
    if not alive[0]:
        encoding.row(below[:1], high=0)
    if not alive[-1]:
        encoding.row(below[-1:], low=1)
    columns = np.append(below, encoding.z[feature])
    starts, ends = axis.shares(start)[:, 0], axis.shares(end)[:, 0]
    encoding.row(columns, np.append(np.diff(starts), 1), low=starts[-1])
    encoding.row(columns, np.append(np.diff(ends), 1), high=ends[-1])
    encoding.intervals.append(Intervals(feature, starts, ends, below, cumulative=True))
    return below
