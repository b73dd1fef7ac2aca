"""Exact derivatives of a solved AC power flow, by the adjoint of its Jacobian."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .ac import AcFlow, AcSolution
from .ends import BranchEnds
from .model import load_rise

_BLOCK = 64  # gradients solved for at a time, which keeps them in the processor's cache


class Sensitivity:
    """How the readings of a power flow follow what it was given, all per unit.

    The readings are each bus's voltage magnitude, then its injected P, then its Q, then the
    apparent power at each branch's start, at each one's end, and the angle across each. A
    voltage-dependent load counts with its power at 1 pu.

    Given are each bus's P, then its Q or, where it is ``held``, its voltage, and last the voltage
    of each bus in ``flow.plants.held``, whose plants count as not held. A slack's P has no effect.
    """

    def __init__(self, flow: AcFlow, held: np.ndarray) -> None:
        branches, buses, plants = flow.network.branches, flow.network.buses, flow.plants
        count, each = len(buses), np.arange(len(buses))
        self._flow, self._ends = flow, BranchEnds(branches, count)
        near = self._ends.near
        self._shunt, self._slack = buses.shunt_pu, np.flatnonzero(buses.slack)
        self.count = 3 * count + 3 * len(branches)
        """Of readings."""
        # The state is the angles, the magnitudes, and the Mvar of each group of plants. The buses'
        # angles are further readings, last.
        state = np.r_[self._ends.state.ravel(), count + each]
        at, ends = np.r_[np.tile(near, 4), each], np.tile(np.arange(len(near)), 4)
        across, angles = 3 * count + len(near) + np.arange(len(branches)), self.count + each
        rows = [each, count + at, 2 * count + at, 3 * count + ends, across, across, angles]
        columns = [count + each, state, state, state[: len(ends)], near, each]
        self._places = (np.concatenate(rows), np.concatenate(columns))
        self._shape = (self.count + count, 2 * count + len(plants.held))
        self._given = np.r_[
            np.where(buses.slack, angles, count + each),
            np.where(held & ~np.isin(each, plants.bus), each, 2 * count + each),
            plants.held,
        ]
        shared = (plants.share, (count + plants.bus, 2 * count + plants.group))
        self._shared = sparse.csr_array(shared, shape=(self._shape[1],) * 2)

    def readings(self, solution: AcSolution, load_mva: np.ndarray | None = None) -> np.ndarray:
        """A row for each power flow. ``load_mva`` is what it was solved with."""
        network, voltage = self._flow.network, solution.voltage_pu
        branches, size = network.branches, np.abs(voltage)
        power = solution.injection_mva + load_rise(network.buses.voltage_loads_mva(load_mva), size)
        powers = [power.real, power.imag, *map(np.abs, self._flow.branch_flows_mva(solution))]
        shift = np.radians(branches.shift_deg)
        across = voltage[:, branches.start] * voltage[:, branches.end].conj() * np.exp(-1j * shift)
        present = solution.outage[:, None] != np.arange(len(branches))
        angles = present * (np.angle(across) + shift)
        return np.hstack([size, *(part / network.base_mva for part in powers), angles])

    def gradients(
        self,
        voltage_pu: np.ndarray,
        outage: int,
        readings: np.ndarray | sparse.csr_array,
        load_mva: np.ndarray | None = None,
    ) -> np.ndarray:
        """A row for each of these readings, at one solution's complex voltages.

        ``readings`` are their numbers, or weighted sums of shape (rows, ``count``).
        """
        matrix = self._by_state(voltage_pu, outage, load_mva)
        wanted = readings @ matrix[: self.count] if sparse.issparse(readings) else matrix[readings]
        factors = splu((matrix[self._given] - self._shared).T)
        found = np.empty(wanted.shape)
        for first in range(0, len(found), _BLOCK):
            rows = slice(first, first + _BLOCK)
            found[rows] = factors.solve(wanted[rows].toarray().T).T
        found[:, self._slack] = 0
        return found

    def _by_state(
        self, voltage_pu: np.ndarray, outage: int, load_mva: np.ndarray | None
    ) -> sparse.csr_array:
        size, network = np.abs(voltage_pu), self._flow.network
        present = np.tile(np.arange(len(network.branches)) != outage, 2)
        flows = self._ends.at(voltage_pu, present)
        by_state = flows.gradients().ravel()
        drawn = 2 * size * self._shunt.conj()
        for power, part in enumerate(network.buses.voltage_loads_mva(load_mva).T):
            drawn += (power + 1) * size**power * part / network.base_mva
        injected = np.concatenate([by_state, drawn])
        direction = np.tile(np.exp(-1j * np.angle(flows.power)), 4)
        ones, sides = np.ones(len(size)), np.repeat([1.0, -1.0], len(network.branches)) * present
        values = [ones, injected.real, injected.imag, (direction * by_state).real, sides, ones]
        return sparse.csr_array((np.concatenate(values), self._places), shape=self._shape)
