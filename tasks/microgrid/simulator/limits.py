"""Whether one hour's set points keep the grid's limits in every scenario."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.simulator import Restatement
from orchestrator.storage.home import digest
from orchestrator.task import InputError

from ..settings import HOURS
from .feeder import Feeder, Flows
from .profiles import Profile

VERSION = 1
TOLERANCE = 1e-6
LIMITS = ("blackout", "undervoltage", "overvoltage", "generator overload", "reverse power")

_ROUNDING = 1e-6  # by which a user's set point may miss its range
_PHYSICS = {"pv", "wind", "min_voltage_pu", "max_voltage_pu"}


@dataclass(frozen=True, eq=False)
class MicrogridSimulator:
    feeder: Feeder
    profile: Profile

    outputs: ClassVar[dict[str, type]] = {
        "feasible": bool,
        "violation": float,
        "min_voltage_pu": float,
        "max_voltage_pu": float,
        "max_dg_loading": float,
        "min_dg_mw": float,
        "blackouts": int,
    }

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        units = range(1, len(self.feeder.max_mw) + 1)
        return (
            "hour",
            *(f"dg_{unit}_on" for unit in units),
            *(f"dg_{unit}_mw" for unit in units),
            *(f"storage_{unit + 1}_mw" for unit in range(len(self.feeder.storage_mw))),
        )

    @property
    def fingerprint(self) -> str:
        return self._digest(self._factors.tolist())

    @property
    def restatement(self) -> Restatement:
        """An hour only stands for its forecasts, so another profile keeps the labels."""

        def points(values: np.ndarray) -> np.ndarray:
            return np.hstack([self._factors[values[:, 0].astype(int)], values[:, 1:]])

        inputs = ("load_factor", "pv_factor", "wind_factor", *self.inputs[1:])
        return Restatement(self._digest(list(self.outputs)), inputs, points)

    def check(self, points: pd.DataFrame) -> None:
        feeder, values = self.feeder, points[list(self.inputs)].to_numpy(dtype=float)
        hour, on, _, _ = self._split(values)
        storage = np.tile(feeder.storage_mw, (len(values), 1))
        low = np.column_stack([0 * hour, 0 * on, on * feeder.min_mw, -storage])
        high = np.column_stack([0 * hour + HOURS - 1, 0 * on + 1, on * feeder.max_mw, storage])
        whole = np.arange(values.shape[1]) <= on.shape[1]
        wrong = (values < low - _ROUNDING) | (values > high + _ROUNDING)
        for row, column in np.argwhere(wrong | (whole & (values != values.round()))):
            allowed = f"from {low[row, column]:g} to {high[row, column]:g}"
            if whole[column]:
                allowed = f"a whole number {allowed}"
            elif not high[row, column]:
                allowed = "0 while the generator is off"
            raise InputError(
                f"row {points.index[row] + 1}: {self.inputs[column]} is "
                f"{values[row, column]:g}, and must be {allowed}"
            )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        flows = self.flows(points)
        violation = self.violations(flows).sum(axis=(1, 2))
        loading = np.abs(flows.output_mva) / self.feeder.rating_mva
        return pd.DataFrame(
            {
                "feasible": violation <= TOLERANCE,
                "violation": violation,
                "min_voltage_pu": flows.voltage_pu.min(axis=(1, 2)),
                "max_voltage_pu": flows.voltage_pu.max(axis=(1, 2)),
                "max_dg_loading": np.nan_to_num(np.fmax.reduce(loading, axis=(1, 2))),
                "min_dg_mw": np.nan_to_num(np.fmin.reduce(flows.output_mva.real, axis=(1, 2))),
                "blackouts": (flows.voltage_pu == 0).any(axis=2).sum(axis=1),
            }
        )

    def flows(self, points: pd.DataFrame) -> Flows:
        hour, on, output_mw, storage_mw = self._split(points[list(self.inputs)].to_numpy(float))
        return self.feeder.solve(self._factors[hour.astype(int)], on > 0.5, output_mw, storage_mw)

    def violations(self, flows: Flows) -> np.ndarray:
        """Rows × scenarios × ``LIMITS``, in per unit and summed over buses or generators."""
        settings, voltage = self.feeder.settings, flows.voltage_pu
        share = np.nan_to_num(flows.output_mva / self.feeder.rating_mva)
        under = settings.min_voltage_pu - voltage
        excesses = (
            under * (voltage == 0),
            under * (voltage > 0),
            voltage - settings.max_voltage_pu,
            np.abs(share) - 1,
            -share.real,
        )
        return np.stack([np.maximum(excess, 0).sum(axis=2) for excess in excesses], axis=2)

    @cached_property
    def _factors(self) -> np.ndarray:
        day = self.profile
        return np.column_stack([day.load_factor, day.pv_factor, day.wind_factor])

    def _digest(self, also: object) -> str:
        """Prices, rules and strategies change no label, so they are left out."""
        settings = self.feeder.settings
        return digest(
            VERSION,
            self.feeder.network.fingerprint,
            also,
            settings.model_dump(include=_PHYSICS),
            [unit.model_dump(exclude={"cost_per_mwh"}) for unit in settings.generators],
            [(unit.bus, unit.power_mw) for unit in settings.storage],
            [s.model_dump() for s in (*settings.outages.values(), *settings.deviations.values())],
        )

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        count = len(self.feeder.max_mw)
        return [values[:, 0], *np.split(values[:, 1:], [count, 2 * count], axis=1)]
