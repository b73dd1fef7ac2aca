"""The reactive power of the generators that hold a bus's voltage: its limits and its shares."""

import numpy as np

from .arrays import Cases
from .model import Network
from .regulation import regulated_buses

_ROUNDING_PU = 1e-7


class ReactiveRanges:
    """An injection is taken to include the case's own ``output_mvar``; the rest of it is load.

    A capability curve counts at the case's own output.
    """

    def __init__(self, network: Network) -> None:
        self._units = units = network.generators
        self._holds = holds = ~np.isnan(units.voltage_pu)
        self._at, self._count = units.bus[holds], len(network.buses)
        self._target = regulated_buses(network)
        self._own = self._by_bus(units.output_mvar[holds])
        limited = (self._by_bus(np.ones(len(self._at))) > 0) & ~network.buses.slack
        self._ends = [end[holds] for end in units.reactive_range_mvar(units.output_mw)]
        low, high = map(self._by_bus, self._ends)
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

    def release(self, cases: Cases, asked: Cases, magnitude_pu: np.ndarray) -> np.ndarray:
        """Let a bus at a limit hold its set-point again, if that takes it away from the limit.

        ``asked`` is from before any switch. Gives the rows that changed.
        """
        at_top = (cases.injection - asked.injection).imag > self._high_pu - _ROUNDING_PU
        over = magnitude_pu[:, self._target] - asked.setpoint
        back = np.isnan(cases.setpoint) & (np.where(at_top, over, -over) > _ROUNDING_PU)
        back &= self._low_pu < self._high_pu
        cases.injection[back], cases.setpoint[back] = asked.injection[back], asked.setpoint[back]
        return back.any(axis=1)

    def outputs_mvar(self, added_mvar: np.ndarray, output_mw: np.ndarray) -> np.ndarray:
        """By generator, from what each bus adds to its injection."""
        units, at = self._units, self._at
        total = (added_mvar + self._own)[:, at]
        low, high = self._ends
        # A missing limit becomes one that the bus's total cannot reach.
        finite = np.nan_to_num(np.abs([low, high]), posinf=0).sum(axis=0)
        ample = np.abs(total) + self._by_bus(finite)[at]
        low, high = np.maximum(low, -ample), np.minimum(high, ample)
        width = high - low + 1e-12  # units with no range share equally
        share = width / self._by_bus(width)[:, at]
        output = np.zeros((len(total), len(units))) + units.reactive_mvar(output_mw)
        output[:, self._holds] = low + share * (total - self._by_bus(low)[:, at])
        return output

    def _by_bus(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((*values.shape[:-1], self._count))
        np.add.at(sums.T, self._at, values.T)
        return sums
