"""The DC power flow as linear factors. A branch's susceptance is 1 / (x · tap)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from orchestrator.errors import InputError

from .model import Network

_NOISE = 1e-11  # factors below this are rounding errors of an exact zero
_BLOCK = 64  # solved at a time


@dataclass(frozen=True, eq=False)
class DcFlow:
    """Flows in MW from each branch's start to its end: ``ptdf @ injections + offset_mw``."""

    ptdf: np.ndarray
    """Branches by buses. The slack bus takes up the balance."""
    offset_mw: np.ndarray
    """The flows that phase shifts and shunt conductances cause."""
    shunt_mw: float
    """What the shunts draw, which generation must cover besides the loads."""


class DcFactors:
    """The DC flow as a sparse LU factorisation, from which any factors are worked out on demand.

    Each separate grid's first slack bus takes up its balance.
    """

    def __init__(self, network: Network) -> None:
        branches, self.network = network.branches, network
        self._free = np.flatnonzero(np.arange(len(network.buses)) != network.references())
        reactance = branches.impedance_pu.imag * branches.tap
        for name in branches.name[reactance == 0]:
            raise InputError(
                f"{network.name}: branch {name} has no reactance, which a DC flow needs"
            )
        self._incidence = network.incidence[:, self._free]
        self._weighted = sparse.diags_array(1 / reactance) @ self._incidence
        shifted = -np.radians(branches.shift_deg) / reactance * network.base_mva
        drawn = network.buses.shunt_pu.real * network.base_mva
        caused = self._flows((network.incidence.T @ shifted + drawn)[self._free])
        self.offset_mw = shifted - _cleaned(caused)
        self.shunt_mw = float(drawn.sum())
        self.splits = network.bridges()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}

    def flows_mw(self, injection_mw: np.ndarray) -> np.ndarray:
        """The flows for injections by bus, or for each row of them."""
        return self._flows(injection_mw[..., self._free].T).T + self.offset_mw

    def ptdf(
        self, branches: np.ndarray, buses: np.ndarray, order: Literal["C", "F"] = "C"
    ) -> np.ndarray:
        """These branches by these buses: the flow for each MW that a bus sends to the slack."""
        factors = np.empty((len(branches), len(buses)), order=order)
        for first in range(0, len(branches), _BLOCK):
            chosen = self._weighted[branches[first : first + _BLOCK]]
            rows = np.zeros((chosen.shape[0], len(self.network.buses)))
            rows[:, self._free] = self._lu.solve(chosen.T.toarray()).T
            factors[first : first + _BLOCK] = _cleaned(rows[:, buses])
        return factors

    def weighted_ptdf(self, weights: np.ndarray) -> np.ndarray:
        """``weights @ ptdf`` for all branches and buses, by one solve."""
        row = np.zeros(len(self.network.buses))
        row[self._free] = self._lu.solve(self._weighted.T @ weights)
        return _cleaned(row)

    def outage_factors(self, outages: np.ndarray) -> np.ndarray:
        """Outages by branches, as ``outage_factors`` gives them."""
        transfer = self._flows(self._incidence[outages].T.toarray()).T
        return _shares(transfer, outages, self.splits[outages])

    def _flows(self, injection: np.ndarray) -> np.ndarray:
        return self._weighted @ self._lu.solve(injection)

    @cached_property
    def _lu(self) -> SuperLU:
        """It cannot be pickled, so each process makes its own."""
        try:
            return splu(sparse.csc_array(self._incidence.T @ self._weighted))
        except RuntimeError:
            message = f"{self.network.name}: the reactances cancel, so no DC flow exists"
            raise InputError(message) from None


def dc_flow(network: Network) -> DcFlow:
    """All factors at once, which takes branches × buses of memory."""
    factors = DcFactors(network)
    ptdf = factors.ptdf(np.arange(len(network.branches)), np.arange(len(network.buses)))
    return DcFlow(ptdf, factors.offset_mw, factors.shunt_mw)


def outage_factors(
    network: Network, flow: DcFlow, outages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each lost branch's flow that each branch takes on, and which losses island.

    The first array is outages by branches. An outage that splits the grid has a row of zeros:
    its flow has nowhere to go, and must be brought to zero by other means.
    """
    splits = network.bridges()[outages]
    start, end = network.branches.start[outages], network.branches.end[outages]
    return _shares((flow.ptdf[:, start] - flow.ptdf[:, end]).T, outages, splits), splits


def _shares(transfer: np.ndarray, outages: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """From the flows of 1 MW sent between the ends of each lost branch."""
    own = (np.arange(len(outages)), outages)
    factors = transfer / np.where(splits, np.inf, 1 - transfer[own])[:, None]
    factors[own] = np.where(splits, 0, -1)
    return np.ascontiguousarray(_cleaned(factors))


def _cleaned(values: np.ndarray) -> np.ndarray:
    values[np.abs(values) < _NOISE] = 0
    return values
