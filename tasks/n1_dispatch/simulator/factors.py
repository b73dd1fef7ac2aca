"""The load and outage factors of a dispatch problem, of which at most a block is in memory."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...network import DcFactors

_BLOCK_ENTRIES = 2**21  # 16 MB


class LoadFactors:
    """Kept branches by loads: the flow for each MW that a load draws from the slack bus.

    ``matrix`` is None where it would exceed a block. The sparse LU then gives each product.
    """

    def __init__(self, flow: DcFactors, kept: np.ndarray, buses: np.ndarray) -> None:
        self._flow, self._kept, self._buses = flow, kept, buses
        self.matrix = -flow.ptdf(kept, buses) if len(kept) * len(buses) <= _BLOCK_ENTRIES else None

    def dense(self) -> np.ndarray:
        return -self._flow.ptdf(self._kept, self._buses) if self.matrix is None else self.matrix

    def flows(self, loads: np.ndarray) -> np.ndarray:
        """For one row of loads, or for each."""
        if self.matrix is not None:
            return loads @ self.matrix.T
        flow, rows = self._flow, np.atleast_2d(loads)
        flows, injection = np.empty((len(rows), len(self._kept))), np.zeros(len(flow.network.buses))
        for at, row in enumerate(rows):  # singly, so that no rounding depends on the batch
            injection[self._buses] = -row
            flows[at] = (flow.flows_mw(injection) - flow.offset_mw)[self._kept]
        return flows if loads.ndim > 1 else flows[0]

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """What each load adds to a weighted sum of the flows."""
        if self.matrix is not None:
            return weights @ self.matrix
        every = np.bincount(self._kept, weights, len(self._flow.network.branches))
        return -self._flow.weighted_ptdf(every)[self._buses]

    def columns(self) -> Iterator[np.ndarray]:
        """Each load's factors in turn."""
        if self.matrix is not None:
            return iter(self.matrix.T)
        loads = np.arange(len(self._buses))
        return (self.flows(1.0 * (loads == load)) for load in loads)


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
