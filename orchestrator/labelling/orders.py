"""Points that were asked for together, and what has become of each."""

from collections import Counter, deque
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.data.features import MESSAGE, OUTCOME

# What a row is: without a label yet, found in the store, simulated, or beyond the run's budget.
WAITING, CACHED, NEW, FAILED, REFUSED = range(5)

_PIECES = 8  # of a lost batch. Each cut costs a new worker, so it goes further than halves.


def rows_of(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Column by column in memory, as pandas and Arrow keep them, so that nothing is transposed."""
    return values.T.take(rows, axis=1).T


class Order:
    """``rows`` are those of ``values`` that it stands for. They are distinct points."""

    def __init__(self, values: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> None:
        self.values, self.keys, self.rows = values, keys, rows
        self.state = np.full(len(values), WAITING, dtype=np.int8)
        self.counted = np.zeros(len(values), dtype=bool)
        self.claim: ExitStack | None = None
        """Held from the look into the store until the last label is there."""
        self.left, self.to_simulate = rows[:0], 0
        self.again: deque[np.ndarray] = deque()
        self.last_message = ""
        self._losses: Counter[int] = Counter()
        self._tables: list[pa.Table] = []
        self._where, self._length = np.zeros(len(values), dtype=np.int64), 0

    @property
    def complete(self) -> bool:
        return not (self.state[self.rows] == WAITING).any()

    def fill(self, rows: np.ndarray, labels: pa.Table, state: int) -> None:
        self._where[rows] = self._length + np.arange(len(rows))
        self._tables.append(labels)
        self._length += len(rows)
        self.state[rows] = state
        failed = pc.not_equal(labels[OUTCOME], "ok").to_numpy(zero_copy_only=False)
        if failed.any():
            self.state[rows[failed]] = FAILED
            self.last_message = str(labels[MESSAGE][int(np.flatnonzero(failed)[-1])])

    def retry(self, batch: np.ndarray, attempts: int) -> bool:
        """Queue the pieces of a lost batch, unless it is one point that has had its attempts."""
        self._losses[batch[0]] += len(batch) == 1
        if self._losses[batch[0]] >= attempts:
            return False
        self.again.extendleft(np.array_split(batch, min(_PIECES, len(batch))))
        return True

    def labels(self, rows: np.ndarray) -> pa.Table:
        return pa.concat_tables(self._tables).take(self._where[rows])
