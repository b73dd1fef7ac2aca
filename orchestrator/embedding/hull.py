"""The disjunction over leaves as its convex hull.

Balas's form gives each leaf l a copy z_l of the inputs, with a_l · b_l <= z_l <= e_l · b_l and
z = Σ z_l. For boxes the copies can be summed out, with no loss of strength:

    Σ_l b_l = 1
    Σ_l a_lj · b_l  <=  z_j  <=  Σ_l e_lj · b_l       for each feature j

So a tree takes two rows a feature, however many leaves it has.
"""

import numpy as np

from orchestrator.embedding.boxes import Boxes
from orchestrator.embedding.encoding import Encoding, Intervals


def hull(encoding: Encoding, boxes: Boxes) -> np.ndarray:
    """The column that is 1 where the point is in each leaf."""
    chosen = encoding.variables("leaf", len(boxes.leaves), binary=True)
    start, end = boxes.shares()
    for members in boxes.by_tree():
        encoding.row(chosen[members], low=1, high=1)
        for z, starts, ends in zip(encoding.z, start[members].T, end[members].T, strict=True):
            columns = np.append(chosen[members], z)
            if (ends - starts < 1).any():
                encoding.intervals.append(Intervals(z, starts, ends, chosen[members]))
            if (starts > 0).any():
                encoding.row(columns, np.append(-starts, 1), low=0)
            if (ends < 1).any():  # written with 1 - e, so that a leaf without a rule has no term
                encoding.row(columns, np.append(1 - ends, 1), high=1)
    return chosen
