"""The DC power flow as linear factors. A branch's susceptance is 1 / (x · tap)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from orchestrator.errors import InputError

from .model import Network

_NOISE = 1e-11  # factors below this are rounding errors of an exact zero


@dataclass(frozen=True, eq=False)
class DcFlow:
    """Flows in MW from each branch's start to its end: ``ptdf @ injections + offset_mw``."""

    ptdf: np.ndarray
    """Branches by buses. The slack bus takes up the balance."""
    offset_mw: np.ndarray
    """The flows that phase shifts and shunt conductances cause."""
    shunt_mw: float
    """What the shunts draw, which generation must cover besides the loads."""


def dc_flow(network: Network) -> DcFlow:
    branches, count = network.branches, len(network.buses)
    if network.islands().any():
        raise InputError(f"{network.name} has several separate grids; give each a file of its own")
    reactance = branches.impedance_pu.imag * branches.tap
    if not reactance.all():
        name = branches.name[reactance == 0][0]
        raise InputError(f"{network.name}: branch {name} has no reactance, which a DC flow needs")
    incidence = network.incidence
    weighted = sparse.diags_array(1 / reactance) @ incidence
    free = np.delete(np.arange(count), network.slack)
    try:
        factors = splu(sparse.csc_array((incidence.T @ weighted)[free][:, free]))
    except RuntimeError:
        raise InputError(f"{network.name}: the reactances cancel, so no DC flow exists") from None
    ptdf = np.zeros((len(branches), count))
    ptdf[:, free] = factors.solve(weighted[:, free].T.toarray()).T
    ptdf[np.abs(ptdf) < _NOISE] = 0
    shifted = -np.radians(branches.shift_deg) / reactance * network.base_mva
    drawn = network.buses.shunt_pu.real * network.base_mva
    return DcFlow(ptdf, shifted - ptdf @ (incidence.T @ shifted + drawn), float(drawn.sum()))


def outage_factors(
    network: Network, flow: DcFlow, outages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each lost branch's flow that each branch takes on, and which losses island.

    The first array is outages by branches. An outage that splits the grid has a row of zeros:
    its flow has nowhere to go, and must be brought to zero by other means.
    """
    splits = np.array([network.islands([lost]).any() for lost in outages], dtype=bool)
    start, end = network.branches.start[outages], network.branches.end[outages]
    transfer = (flow.ptdf[:, start] - flow.ptdf[:, end]).T
    own = (np.arange(len(outages)), outages)
    factors = transfer / np.where(splits, np.inf, 1 - transfer[own])[:, None]
    factors[own] = np.where(splits, 0, -1)
    factors[np.abs(factors) < _NOISE] = 0
    return np.ascontiguousarray(factors), splits
