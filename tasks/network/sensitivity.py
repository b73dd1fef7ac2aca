"""Exact derivatives of a solved AC power flow, by the adjoint of its Jacobian."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .ac import AcFlow


class Sensitivity:
    """How the readings of a power flow follow what it was given, all per unit.

    The readings are each bus's voltage magnitude, then its injected P, then its Q, then the
    apparent power at each branch's start, and at each one's end. Given are each bus's P, and then
    its Q or, where it is ``held``, its voltage. The P of a slack bus has no effect.
    """

    def __init__(self, flow: AcFlow, held: np.ndarray) -> None:
        branches, buses = flow.network.branches, flow.network.buses
        count, y, each = len(buses), flow.branch_admittances_pu, np.arange(len(buses))
        self._near = near = np.concatenate([branches.start, branches.end])
        self._far = far = np.concatenate([branches.end, branches.start])
        self._own, self._across = np.r_[y[:, 0], y[:, 3]], np.r_[y[:, 1], y[:, 2]]
        self._shunt, self._slack = buses.shunt_pu, np.flatnonzero(buses.slack)
        # The state is the angles and then the magnitudes. The angles are further readings, last.
        state = np.concatenate([near, far, count + near, count + far, count + each])
        at, ends = np.r_[np.tile(near, 4), each], np.tile(np.arange(len(near)), 4)
        angles = 3 * count + len(near) + each
        self._rows = np.concatenate([each, count + at, 2 * count + at, 3 * count + ends, angles])
        self._columns = np.concatenate([count + each, state, state, state[: len(ends)], each])
        self._shape = (4 * count + len(near), 2 * count)
        self._given = np.r_[
            np.where(buses.slack, angles, count + each), np.where(held, each, 2 * count + each)
        ]

    def gradients(self, voltage_pu: np.ndarray, outage: int, readings: np.ndarray) -> np.ndarray:
        """A row for each of these readings, at one solution's complex voltages."""
        near, far, size = self._near, self._far, np.abs(voltage_pu)
        present = np.tile(np.arange(len(near) // 2) != outage, 2)
        # The power into a branch's end is S = |V|² conj(y_own) + V conj(y_across V_far).
        own = present * size[near] ** 2 * self._own.conj()
        across = present * voltage_pu[near] * (self._across * voltage_pu[far]).conj()
        by_state = np.concatenate(
            [1j * across, -1j * across, (2 * own + across) / size[near], across / size[far]]
        )
        injected = np.concatenate([by_state, 2 * size * self._shunt.conj()])
        direction = np.tile(np.exp(-1j * np.angle(own + across)), 4)
        ones = np.ones(len(size))
        values = [ones, injected.real, injected.imag, (direction * by_state).real, ones]
        matrix = sparse.csr_array(
            (np.concatenate(values), (self._rows, self._columns)), shape=self._shape
        )
        found = splu(matrix[self._given].T).solve(matrix[readings].toarray().T).T
        found[:, self._slack] = 0
        return found
