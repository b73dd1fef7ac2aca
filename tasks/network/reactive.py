"""The reactive power of the generators that hold a bus's voltage: its limits and its shares."""

import numpy as np

from .arrays import Cases
from .model import Network


class ReactiveRanges:
    """An injection is taken to include the case's own ``output_mvar``; the rest of it is load."""

    def __init__(self, network: Network) -> None:
        self._units = units = network.generators
        self._holds = holds = ~np.isnan(units.voltage_pu)
        self._at, self._count = units.bus[holds], len(network.buses)
        self._own = self._by_bus(units.output_mvar[holds])
        limited = (self._by_bus(np.ones(len(self._at))) > 0) & ~network.buses.slack
        low, high = (self._by_bus(end[holds]) for end in (units.min_mvar, units.max_mvar))
        self._low_pu = np.where(limited, low - self._own, -np.inf) / network.base_mva
        self._high_pu = np.where(limited, high - self._own, np.inf) / network.base_mva

    def switch(
        self, cases: Cases, added_pu: np.ndarray, solved: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Turn each held bus beyond its limit into a PQ bus at it. Gives the rows that changed."""
        allowed = np.clip(added_pu, self._low_pu, self._high_pu)
        beyond = np.abs(added_pu - allowed) > tolerance
        beyond &= solved[:, None] & ~np.isnan(cases.setpoint)
        cases.injection[beyond] += 1j * allowed[beyond]
        cases.setpoint[beyond] = np.nan
        return beyond.any(axis=1)

    def outputs_mvar(self, added_mvar: np.ndarray) -> np.ndarray:
        """By generator, from what each bus adds to its injection."""
        units, at = self._units, self._at
        total = (added_mvar + self._own)[:, at]
        low, high = units.min_mvar[self._holds], units.max_mvar[self._holds]
        # A missing limit becomes one that the bus's total cannot reach.
        finite = np.nan_to_num(np.abs([low, high]), posinf=0).sum(axis=0)
        ample = np.abs(total) + self._by_bus(finite)[at]
        low, high = np.maximum(low, -ample), np.minimum(high, ample)
        width = high - low + 1e-12  # units with no range share equally
        share = width / self._by_bus(width)[:, at]
        output = np.tile(units.output_mvar.astype(float), (len(total), 1))
        output[:, self._holds] = low + share * (total - self._by_bus(low)[:, at])
        return output

    def _by_bus(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((*values.shape[:-1], self._count))
        np.add.at(sums.T, self._at, values.T)
        return sums
