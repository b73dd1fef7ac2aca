"""Keys under which each call of a certification is simulated, and stored, on its own."""

import numpy as np
import pandas as pd

from orchestrator.data.seeds import derive_seed
from orchestrator.labelling.store import point_keys


class Replicates:
    """A simulator may be noisy, so one answer must not count for two trials, nor an answer that
    learning has seen for any. The n-th call at a point has the same key whenever the same ``draw``
    is checked again, however its calls are batched."""

    def __init__(self, draw: str) -> None:
        self._draw = [derive_seed(half, draw) for half in (0, 1)]
        self._asked = np.empty(0, dtype=np.uint64)

    def keys(self, plain: np.ndarray) -> np.ndarray:
        """For the points with these keys, if they are the next to be asked for."""
        ends = [np.searchsorted(self._asked, plain, side) for side in ("left", "right")]
        number = ends[1] - ends[0] + pd.Series(plain).groupby(plain).cumcount().to_numpy()
        marks = np.column_stack([np.tile(self._draw, (len(plain), 1)), number])
        return plain ^ point_keys(marks.astype(float))

    def count(self, plain: np.ndarray) -> None:
        self._asked = np.sort(np.append(self._asked, plain), kind="stable")
