"""About how many MW each labelled dispatch is inside the secure region; negative outside.

A yes or no says on which side of the boundary a row lies. The simulator's margins also say how far
from it, which places the boundary with far fewer rows and gives the logit a unit.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_NEIGHBOURS = 16
_LEAST_SLOPE = 1e-4  # of the damping ratio, for each MW
_FAR_MW = 1e3


def clearance_mw(rows: pd.DataFrame, inputs: Sequence[str], min_damping: float) -> np.ndarray:
    """Each margin divided by its slope, and the least of them. Its sign is that of ``secure``."""
    clearance = rows["static_margin_mw"].to_numpy(dtype=float, na_value=np.nan, copy=True)
    known = np.isfinite(clearance)
    if "min_damping" in rows and known.sum() > _NEIGHBOURS:
        damping = rows["min_damping"][known].to_numpy(dtype=float)
        slope = _local_slopes(rows[list(inputs)][known].to_numpy(dtype=float), damping)
        clearance[known] = np.minimum(clearance[known], (damping - min_damping) / slope)
    unexplained = ~rows["secure"].to_numpy(dtype=bool) & ~(clearance < 0)
    return np.where(unexplained, -_FAR_MW, clearance.clip(-_FAR_MW, _FAR_MW))


def _local_slopes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The steepness of a plane through each point's neighbours. Modes differ in it fiftyfold."""
    from scipy.spatial import KDTree

    nearest = KDTree(points).query(points, _NEIGHBOURS)[1]
    steps, changes = points[nearest] - points[:, None], values[nearest] - values[:, None]
    across = steps.swapaxes(1, 2)
    gradient = np.linalg.solve(
        across @ steps + 1e-6 * np.eye(points.shape[1]), across @ changes[:, :, None]
    )
    return np.maximum(np.linalg.norm(gradient, axis=(1, 2)), _LEAST_SLOPE)
