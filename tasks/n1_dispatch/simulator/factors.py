"""The load and outage factors of a dispatch problem, worked out a block at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...network import DcFactors

_BLOCK_ENTRIES = 2**21  # 16 MB
_KEPT_BLOCKS = 16  # of outage factors; working a block out takes ten times as long as a label's use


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

    Up to about 5,800 branches all blocks stay in memory, and on a larger grid only the latest.
    """

    def __init__(self, flow: DcFactors, outages: np.ndarray, kept: np.ndarray) -> None:
        self._flow, self._outages, self._kept = flow, outages, kept
        self._size = max(1, _BLOCK_ENTRIES // max(1, len(flow.network.branches)))
        self._blocks: dict[int, np.ndarray] = {}  # by their first outage

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_blocks": {}}

    def __getitem__(self, outage: int) -> np.ndarray:
        first = outage - outage % self._size
        if self.all_kept or first in self._blocks:
            return self._block(first)[outage - first]
        return self._rows(outage, 1)[0]

    @property
    def all_kept(self) -> bool:
        return len(self._outages) <= _KEPT_BLOCKS * self._size

    def of(self, outages: Sequence[int]) -> "OutageFactors":
        """For some of the outages alone."""
        return OutageFactors(self._flow, self._outages[list(outages)], self._kept)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's outages and their factors. There is one even without outages."""
        for first in range(0, max(1, len(self._outages)), self._size):
            yield slice(first, first + self._size), self._block(first)

    def _block(self, first: int) -> np.ndarray:
        if (rows := self._blocks.get(first)) is None:
            rows = self._rows(first, self._size)
            self._blocks = (self._blocks if self.all_kept else {}) | {first: rows}
        return rows

    def _rows(self, first: int, count: int) -> np.ndarray:
        factors = self._flow.outage_factors(self._outages[first : first + count])
        return np.ascontiguousarray(factors[:, self._kept])
