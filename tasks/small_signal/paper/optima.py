"""Baselines: the cheapest dispatch under the simulator's own equations, by local search."""

from dataclasses import dataclass

import numpy as np

from ..simulator.modes import least_damping
from ..simulator.security import TOLERANCE
from ..simulator.system import INTACT, System

_STEP_MW = 1e-3  # of the forward differences
_DAMPING_UNIT = 100  # percent weighs about as much as MW and Mvar


@dataclass(frozen=True)
class Optima:
    """SLSQP on the power flows. The problem is not convex, so no optimum is proved global."""

    system: System
    min_damping: float
    starts: np.ndarray
    """Secure dispatches. Each search starts from the cheapest."""
    start_slack_mw: np.ndarray

    def find(self, prices: np.ndarray) -> np.ndarray:
        """Three dispatches: within the intact limits, within all static limits, and secure."""
        system, none = self.system, INTACT[:0]
        start = self.starts[np.argmin(self.start_slack_mw * prices[0] + self.starts @ prices[1:])]
        intact = self._search(prices, start, INTACT, none)
        secure = static = self._search(prices, start, system.cases, none)
        # Eigenvalues are dear, so a case's damping joins the constraints only once it has failed.
        watched = none
        while len(failing := np.setdiff1d(self._undamped(secure), watched)):
            watched = np.union1d(watched, failing)
            secure = self._search(prices, start, system.cases, watched)
        return np.array([intact, static, secure])

    def _undamped(self, dispatch: np.ndarray) -> np.ndarray:
        flows = self.system.solve(dispatch[None], self.system.cases)
        return np.flatnonzero(least_damping(self.system, flows) < self.min_damping)

    def _search(
        self, prices: np.ndarray, start: np.ndarray, cases: np.ndarray, watched: np.ndarray
    ) -> np.ndarray:
        """The cheapest point that the search met within the limits, at worst its start."""
        from scipy.optimize import minimize

        least, best = np.inf, start
        known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The cost and each headroom, and their gradients."""
            nonlocal least, best
            if (key := x.tobytes()) not in known:
                points = np.vstack([x, x + _STEP_MW * np.eye(len(x))])
                values = self._evaluate(prices, points, cases, watched)
                known[key] = values[0], (values[1:] - values[0]).T / _STEP_MW
                if values[0, 0] < least and values[0, 1:].min() >= -TOLERANCE / 4:
                    least, best = values[0, 0], x.copy()
            return known[key]

        minimize(
            lambda x: at(x)[0][0],
            start,
            jac=lambda x: at(x)[1][0].copy(),
            bounds=self.system.bounds_mw.T,
            constraints={
                "type": "ineq",
                "fun": lambda x: at(x)[0][1:],
                "jac": lambda x: at(x)[1][1:],
            },
            method="SLSQP",
            options={"ftol": 1e-7, "maxiter": 60},
        )
        return best.clip(*self.system.bounds_mw)

    def _evaluate(
        self, prices: np.ndarray, points: np.ndarray, cases: np.ndarray, watched: np.ndarray
    ) -> np.ndarray:
        system, count = self.system, len(points)
        flows = system.solve(points, cases)
        cost = flows.output_mva[:: len(cases), 0].real * prices[0] + points @ prices[1:]
        # Half the tolerance is spare, since a held voltage may lie exactly on its limit.
        room = [np.minimum(system.headroom(flows) + TOLERANCE / 2, 1e6).reshape(count, -1)]
        chosen = flows[np.isin(flows.case, watched)]
        converged = np.isfinite(chosen.voltage_pu).all(axis=1)
        damping = np.full(len(converged), np.nan)
        damping[converged] = least_damping(system, chosen[converged])
        room.append(_DAMPING_UNIT * (damping - self.min_damping - TOLERANCE).reshape(count, -1))
        values = np.column_stack([cost, *room])
        values[np.isnan(values).any(axis=1)] = np.r_[1e9, np.full(values.shape[1] - 1, -1e3)]
        return values
