"""The voltages from which Newton's method may start."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from .arrays import Cases
from .model import Network

Start = tuple[np.ndarray, np.ndarray]
"""Angles and magnitudes by bus: a row for each chosen power flow, or one for all."""
Rows = np.ndarray | slice


class Starts:
    def __init__(self, network: Network) -> None:
        branches, buses, references = network.branches, network.buses, network.references()
        self._buses = buses
        self._free = np.flatnonzero(~buses.slack & (np.arange(len(buses)) != references))
        shift, incidence = np.radians(branches.shift_deg), network.incidence

        def system(weights: np.ndarray, angle: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
            """The change of the free angles that balances flows of weight · (Δθ − shift)."""
            weighted = incidence.T @ sparse.diags_array(weights)
            laplacian = sparse.csc_array(weighted @ incidence)[self._free][:, self._free]
            return laplacian, (weighted @ (shift - incidence @ angle))[self._free]

        angle = np.radians(np.where(buses.slack, buses.angle_deg, buses.angle_deg[references]))
        weights = 1 / np.abs(branches.impedance_pu)
        if shift.any():
            angle[self._free] += spsolve(*system(weights, angle))
        self.flat_angle = angle
        # |z| in place of x, so that a purely resistive branch has a weight too.
        weights *= np.where(branches.impedance_pu.imag < 0, -1, 1) / branches.tap
        self._laplacian, self._unbalanced = system(weights, angle)
        weighted = incidence.T @ sparse.diags_array(1 / np.abs(branches.impedance_pu))
        self._stiffness = sparse.csr_array(weighted @ incidence)
        self._stepped = weighted @ np.log(branches.tap)

    @property
    def fallbacks(self) -> list[Callable[[Cases, Rows], Start]]:
        stored = [] if self._buses.start_pu is None else [self.stored]
        return [*stored, self.dc, self.unloaded]

    def flat(self, _: Cases, __: Rows) -> Start:
        """The slack's angle, turned by the phase shifts on the way to each bus."""
        return self.flat_angle, np.ones(len(self._buses))

    def stored(self, _: Cases, __: Rows) -> Start:
        return np.radians(self._buses.angle_deg), np.array(self._buses.start_pu, dtype=float)

    def dc(self, cases: Cases, rows: Rows) -> Start:
        """The angles of the intact grid's DC flow, and the mean of the held magnitudes."""
        power = cases.injection[rows].real - self._buses.shunt_pu.real
        # A surplus is more likely lost all over the grid than drawn by the slack.
        drawn, surplus = np.maximum(-power, 0), np.maximum(power.sum(axis=1, keepdims=True), 0)
        power -= drawn * surplus / np.maximum(drawn.sum(axis=1, keepdims=True), surplus + 1e-12)
        angle, held = np.tile(self.flat_angle, (len(power), 1)), cases.setpoint[rows]
        try:
            factors = splu(self._laplacian)
        except RuntimeError:  # the reactances cancel, so there is no DC flow
            return angle, np.ones_like(angle)
        angle[:, self._free] += factors.solve((power[:, self._free] + self._unbalanced).T).T
        mean = 1 + np.nansum(held - 1, axis=1) / np.maximum(np.isfinite(held).sum(axis=1), 1)
        return angle, np.broadcast_to(mean[:, None], angle.shape)

    def unloaded(self, cases: Cases, rows: Rows) -> Start:
        """The DC flow's angles, and the magnitudes that set-points and taps give without load.

        Equal magnitudes across a tap on a tiny impedance mean a current that no step recovers from.
        """
        magnitude = cases.setpoint[rows].copy()
        patterns, which = np.unique(np.isnan(magnitude), axis=0, return_inverse=True)
        for number, free in enumerate(patterns):
            logarithm = np.log(np.where(free, 1.0, magnitude[which == number]))
            # A weak pull towards 1 pu settles a grid in which nothing is held.
            matrix = self._stiffness[free][:, free] + 1e-6 * sparse.eye_array(free.sum())
            pull = (self._stepped - logarithm @ self._stiffness)[:, free]
            logarithm[:, free] = splu(sparse.csc_array(matrix)).solve(pull.T).T
            magnitude[which == number] = np.exp(logarithm)
        return self.dc(cases, rows)[0], magnitude
