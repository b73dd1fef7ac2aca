"""How long the simulator takes: the size of the next batch, and how busy the workers were."""

import math
import time
from dataclasses import dataclass

BATCH_S = 0.4  # long beside the 2 ms that a task costs, and short enough to lose
_SHORTEST_BATCH_S = 0.01
_LARGEST_BATCH = 20_000
_ALONE_S = 0.04  # a point that takes so long is worth a task of its own,
_DRIVER_S = 0.005  # unless the driver, which spends this on each, could not feed all the workers
_GROWTH = 16  # times the largest batch so far, at most
_OVERRUN_S = 4 * BATCH_S  # a batch this long shows that slow points hide among the quick ones
_SHRINKING, _RECOVERY = 8, 1.05  # its rows over the new ceiling; the ceiling's rise with each batch
_TAIL = 8  # batches stop shrinking once this part of all rows is left


@dataclass(frozen=True)
class Utilisation:
    """Of the places for simulations, from the start of the first call to the end of the last."""

    places: int
    """Calls that can run at once: the workers, or the licences or resources if those are fewer."""
    busy_s: float
    span_s: float
    percent: float


class Pace:
    def __init__(self, rows_per_call: int) -> None:
        self.row_s = BATCH_S  # until measured: a batch is one row
        self._rows_per_call = rows_per_call
        self._last_size, self._ceiling = 1, float(_LARGEST_BATCH)
        self._busy_s, self._first, self._last, self._places = 0.0, math.inf, 0.0, 1

    def record(self, rows: int, seconds: float, warm: bool, places: int) -> None:
        """A batch has just ended. A worker's first one, with its imports, is not ``warm``."""
        self.row_s, self._last_size = seconds / rows, max(self._last_size, rows)
        if warm and seconds > _OVERRUN_S and places > 1:
            self._ceiling = max(min(self._ceiling, rows / _SHRINKING), 1)
        else:
            self._ceiling = min(_RECOVERY * self._ceiling, _LARGEST_BATCH)
        self._last = time.monotonic()
        self._first = min(self._first, self._last - seconds)
        self._busy_s, self._places = self._busy_s + seconds, max(self._places, places)

    def batch_size(self, left: int, total: int, places: int) -> int:
        """Grows from one row to the aimed time, and shrinks so that the workers end together."""
        row_s = max(self.row_s, 1e-9)
        shared_out = max(math.ceil(max(left, total / _TAIL) / places), _SHORTEST_BATCH_S / row_s)
        size = int(min(BATCH_S / row_s, shared_out, _GROWTH * self._last_size, self._ceiling))
        if places > 1 and row_s >= max(_ALONE_S, _DRIVER_S * places):
            size = 1
        # A program that is slow to start would otherwise never be given more than one row.
        return max(size, min(self._rows_per_call, math.ceil(total / places)))

    def utilisation(self) -> Utilisation | None:
        if not self._busy_s:
            return None
        span_s = self._last - self._first
        percent = min(100 * self._busy_s / (self._places * span_s), 100.0)
        return Utilisation(self._places, self._busy_s, span_s, percent)
