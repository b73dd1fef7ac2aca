"""The disjunction over leaves in big-M form.

From Cremer et al., "Sample-Derived Disjunctive Rules for Secure Power System Operation".
With inputs z in [0, 1], leaf l's box [a, e] and its binary b:

    Σ_l b_l = 1                             for each tree
    z_j >= a_lj · b_l                       for each lower rule of each leaf
    z_j <= e_lj + (1 - e_lj) · (1 - b_l)    for each upper rule

Each M is the distance from the rule to the input's bound, the least that is valid.
"""

import numpy as np

from orchestrator.embedding.boxes import Boxes
from orchestrator.embedding.encoding import Encoding


def big_m(encoding: Encoding, boxes: Boxes) -> np.ndarray:
    """The column that is 1 where the point is in each leaf."""
    chosen = encoding.variables("leaf", len(boxes.leaves), binary=True)
    for members in boxes.by_tree():
        encoding.row(chosen[members], low=1, high=1)
    start, end = boxes.shares()
    for leaf, feature in np.argwhere(start > 0):
        encoding.row([encoding.z[feature], chosen[leaf]], [1, -start[leaf, feature]], low=0)
    for leaf, feature in np.argwhere(end < 1):
        encoding.row([encoding.z[feature], chosen[leaf]], [1, 1 - end[leaf, feature]], high=1)
    return chosen
