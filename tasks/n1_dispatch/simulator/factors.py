"""The outage factors of a dispatch problem, held a block at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...network import DcFactors

_BLOCK_ENTRIES = 2**21  # 16 MB


class OutageFactors:
    """Outages by kept branches: the share of the lost branch's flow that each one takes on.

    Only the latest block is in memory. On a grid of up to about 1,400 branches that is all of them.
    """

    def __init__(self, flow: DcFactors, outages: np.ndarray, kept: np.ndarray) -> None:
        self._flow, self._outages, self._kept = flow, outages, kept
        self._size = max(1, _BLOCK_ENTRIES // max(1, len(flow.network.branches)))
        self._latest = (0, self._rows(0, self._size))

    def __getitem__(self, outage: int) -> np.ndarray:
        first, rows = self._latest
        if first <= outage < first + len(rows):
            return rows[outage - first]
        return self._rows(outage, 1)[0]

    def of(self, outages: Sequence[int]) -> "OutageFactors":
        """For some of the outages alone."""
        return OutageFactors(self._flow, self._outages[list(outages)], self._kept)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's outages and their factors. There is one even without outages."""
        for first in range(0, max(1, len(self._outages)), self._size):
            if (latest := self._latest)[0] != first:
                latest = self._latest = (first, self._rows(first, self._size))
            yield slice(first, first + self._size), latest[1]

    def _rows(self, first: int, count: int) -> np.ndarray:
        factors = self._flow.outage_factors(self._outages[first : first + count])
        return np.ascontiguousarray(factors[:, self._kept])
