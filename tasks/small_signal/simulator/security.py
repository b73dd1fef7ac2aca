"""Labels a dispatch by its power flow and its modes, intact and after each outage."""

import hashlib
from collections.abc import Mapping
from itertools import compress

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

from ..settings import Outputs
from .modes import BANDS, damping_by_band, least_damping
from .system import Flows, System

_VERSION = 1
TOLERANCE = 1e-6  # of each limit's own unit
_ROUNDING_MW = 0.005  # of a figure written with two decimals
_BUSES_AT_ONCE = 100_000  # over all power flows of a batch; bounds the memory
_REACH = 1.5  # a limit gets a column if so many times its linear change would break it
_OUTPUTS = {
    "secure": bool,
    "static_ok": bool,
    "min_damping": float,
    "slack_mw": float,
    "losses_mw": float,
    "q_margin_mvar": float,
    "max_loading_pct": float,
    "static_margin_mw": float,
    "converged": bool,
}


class SmallSignalSimulator:
    """Secure: in every case the power flow is within its limits and every mode is damped enough.

    If one of the power flows diverges, the three flags are false and the numbers are NaN.
    """

    def __init__(self, system: System, min_damping: float, detail: Outputs = "all") -> None:
        self.system, self.min_damping, self.verdict_only = system, min_damping, detail == "verdict"
        self._steepness, self._within_reach = _survey(system)
        self._margins = self._margin_names() if detail == "margins" else []

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.system.inputs

    @property
    def outputs(self) -> Mapping[str, type]:
        whole = {k: v for k, v in _OUTPUTS.items() if k != "min_damping" or not self.verdict_only}
        return whole | dict.fromkeys(self._margins, float)

    @property
    def fingerprint(self) -> str:
        s = self.system
        arrays = (s.voltage_pu, s.mw, s.mvar, s.bus_pu, s.limit_mva, s.outages)
        content = (
            *(_VERSION, s.flow.network.fingerprint, s.frequency_hz, self.min_damping),
            *(machine.model_dump() for machine in s.machines),
            *(array.tolist() for array in arrays),
        )
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def check(self, points: pd.DataFrame) -> None:
        dispatches, (low, high) = self._dispatches(points), self.system.bounds_mw
        for row, at in np.argwhere(~self._in_range(dispatches)):
            raise InputError(
                f"row {points.index[row] + 1}: {self.inputs[at]} is {dispatches[row, at]:.10g}, "
                f"outside its range of {low[at]:g} to {high[at]:g} MW"
            )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        """A row that ``check`` would refuse is not secure."""
        dispatches = self._dispatches(points)
        size = max(1, _BUSES_AT_ONCE // self.system.admittance_pu[:, 0].size)
        if not len(dispatches):
            return pd.DataFrame(columns=list(self.outputs)).astype(self.outputs)
        parts = [self._label(dispatches[i : i + size]) for i in range(0, len(dispatches), size)]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in self.outputs}
        return pd.DataFrame(columns, index=points.index)

    def _label(self, dispatches: np.ndarray) -> dict[str, np.ndarray]:
        system, count = self.system, len(dispatches)
        flows = system.solve(dispatches, system.cases)
        position = np.arange(len(flows.case)).reshape(count, -1)  # dispatches × cases

        def least(values: np.ndarray) -> np.ndarray:
            return values.reshape(count, -1).min(axis=1)  # NaN if a case diverged

        headroom = system.headroom(flows).reshape(count, -1) + TOLERANCE
        static_margin = least(headroom / self._steepness)
        converged = ~np.isnan(static_margin)
        static_ok = (static_margin >= 0) & self._in_range(dispatches).all(axis=1)
        damping = np.full((count, len(system.cases) * len(BANDS)), np.nan)
        if self.verdict_only:
            secure = self._damped(flows, position, static_ok)
        else:
            found = damping_by_band(system, flows[position[converged].ravel()])
            damping[converged] = found.reshape(-1, damping.shape[1])
            secure = static_ok & (least(damping) >= self.min_damping)
        slack = np.where(converged, flows.output_mva[position[:, 0], 0].real, np.nan)
        mvar = flows.output_mva.imag
        margins = np.hstack([headroom[:, self._within_reach], damping])
        margins[~converged] = np.nan
        return {
            "secure": secure,
            "static_ok": static_ok,
            "min_damping": least(damping),
            "slack_mw": slack,
            "losses_mw": slack + dispatches.sum(axis=1) - system.load_mw,
            "q_margin_mvar": least(np.minimum(mvar - system.mvar[0], system.mvar[1] - mvar)),
            "max_loading_pct": -100 * least(-flows.branch_mva / system.limit_mva),
            "static_margin_mw": static_margin,
            "converged": converged,
            **dict(zip(self._margins, margins.T, strict=False)),
        }

    @property
    def headroom_per_mw(self) -> dict[str, float]:
        """For each headroom that is returned, about how much a MW of dispatch changes it."""
        return dict(zip(self._margins, self._steepness[self._within_reach].tolist(), strict=False))

    def _margin_names(self) -> list[str]:
        cases, limits = self.system.case_names, self.system.limit_names
        static = [f"headroom[{limit} {case}]" for case in cases for limit in limits]
        modes = [f"damping[{band} {case}]" for case in cases for band in BANDS]
        return [*compress(static, self._within_reach), *modes]

    def _damped(self, flows: Flows, position: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Which of the candidates pass every case. One that fails a case meets no further ones."""
        passing = candidates.copy()
        for rows in position.T:
            passing[passing] = least_damping(self.system, flows[rows[passing]]) >= self.min_damping
        return passing

    def _dispatches(self, points: pd.DataFrame) -> np.ndarray:
        return points[list(self.inputs)].to_numpy(dtype=float)

    def _in_range(self, dispatches: np.ndarray) -> np.ndarray:
        low, high = self.system.bounds_mw
        return (dispatches >= low - _ROUNDING_MW) & (dispatches <= high + _ROUNDING_MW)


def _survey(system: System) -> tuple[np.ndarray, np.ndarray]:
    """For each headroom of each case: how much a MW changes it, and whether it might run out.

    Both are judged around the middle of the ranges. A limit that breaks after all still makes a
    dispatch insecure, and is then learnt as a yes or no.
    """
    middle, steps = system.bounds_mw.mean(axis=0), np.ptp(system.bounds_mw, axis=0) / 4
    points = np.vstack([middle, middle + np.diag(steps), middle - np.diag(steps)])
    headroom = system.headroom(system.solve(points, system.cases)).reshape(len(points), -1)
    headroom[np.isinf(headroom)] = 0
    changes = np.abs(headroom[1:] - headroom[0]).reshape(2, len(steps), -1).max(axis=0)
    slopes = changes / np.where(steps > 0, steps, 1)[:, None]
    clear = headroom[0] + TOLERANCE > _REACH * 2 * changes.sum(axis=0)
    return np.nan_to_num(np.linalg.norm(slopes, axis=0), nan=1.0) + 1e-12, ~clear
