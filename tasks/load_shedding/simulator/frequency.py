"""Labels the loss of a unit with the load that the relays shed."""

import hashlib
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.task import InputError

from ..settings import LoadSheddingSettings, Relay
from .kernel import respond
from .system import Fleet

PAPER_FEATURES = ("inertia_mws", "gain_mw_per_pu", "lost_mw", "reserve_mw")
FEATURES = (*PAPER_FEATURES, "demand_mw")

_VERSION = 1
_ROUNDING_MW = 0.005  # of a figure written with two decimals
_DECIMALS = 9  # so that sums of the same terms in another order give equal features


class FrequencySimulator:
    """The frequency after one unit trips, with governors, output limits and shedding relays."""

    outputs: ClassVar[Mapping[str, type]] = dict.fromkeys(
        ("shed_mw", "nadir_hz", "final_hz", *PAPER_FEATURES), float
    )

    def __init__(
        self, fleet: Fleet, relays: tuple[Relay, ...], settings: LoadSheddingSettings
    ) -> None:
        self.fleet = fleet
        self.inputs = (*fleet.columns, "demand_mw", "lost_unit")
        self._nominal_hz, self._step_s = settings.nominal_hz, settings.step_s
        self._steps = round(settings.horizon_s / settings.step_s)
        self._breaker_steps = round(settings.breaker_s / settings.step_s)
        self._units = np.ascontiguousarray(
            np.column_stack([fleet.gain_mw_per_pu, fleet.governor, fleet.min_mw, fleet.max_mw])
        )
        shares = {relay.block: relay.demand_percent / 100 for relay in relays}
        self._shares = np.array(list(shares.values()))
        self._relays = np.array(
            [
                (
                    list(shares).index(relay.block),
                    relay.below_hz / settings.nominal_hz - 1,
                    relay.slope_hz_per_s / settings.nominal_hz,
                    round(relay.delay_s / settings.step_s) + 1,
                )
                for relay in relays
            ]
        )

    @property
    def fingerprint(self) -> str:
        head = (_VERSION, self._nominal_hz, self._step_s, self._steps, self._breaker_steps)
        parts = (self._units, self.fleet.inertia_mws, self._shares, self._relays)
        return hashlib.sha256(repr((head, [part.tolist() for part in parts])).encode()).hexdigest()

    def check(self, points: pd.DataFrame) -> None:
        """A dispatch that is short of reserve, or beyond the critical RoCoF, is valid."""
        fleet, values = self.fleet, points[list(self.inputs)].to_numpy(dtype=float)
        outputs, demand, lost = values[:, :-2], values[:, -2], values[:, -1]

        def refuse(row: int | np.integer, cause: str) -> None:
            raise InputError(f"row {points.index[row] + 1}: {cause}")

        for row, at in np.argwhere(~np.isfinite(values)):
            refuse(row, f"{self.inputs[at]} is not a number")
        beyond = np.maximum(fleet.min_mw - outputs, outputs - fleet.max_mw) > _ROUNDING_MW
        for row, at in np.argwhere((beyond & (outputs != 0)) | (outputs < 0)):
            refuse(
                row,
                f"{self.inputs[at]} is {outputs[row, at]:.10g}, outside the unit's limits of "
                f"{fleet.min_mw[at]:g} to {fleet.max_mw[at]:g} MW (0 means off)",
            )
        for row in np.flatnonzero(~np.isin(lost, np.arange(1, len(fleet) + 1))):
            refuse(row, f"lost_unit is {lost[row]:g}, not a whole number from 1 to {len(fleet)}")
        for row in np.flatnonzero(outputs[np.arange(len(lost)), lost.astype(int) - 1] == 0):
            refuse(row, f"lost_unit is {lost[row]:g}, but that unit is off, so it cannot be lost")
        running, supply = (outputs > 0).sum(axis=1), outputs.sum(axis=1)
        for row in np.flatnonzero(running < 2):
            refuse(row, f"unit {lost[row]:g} is the only one running; another must survive it")
        for row in np.flatnonzero(supply - demand > _ROUNDING_MW * (running + 1)):
            refuse(
                row,
                f"demand_mw is {demand[row]:g}, less than the {supply[row]:.6g} MW that the units "
                "generate. Demand is their output plus renewables",
            )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        return self._run(points, np.empty((0, 0, 2)))

    def trace(self, point: pd.DataFrame) -> pd.DataFrame:
        """The frequency and the shed load over time, for a table with one outage."""
        trace = np.zeros((1, self._steps + 1, 2))
        self._run(point.iloc[:1], trace)
        return pd.DataFrame(
            {
                "time_s": self._step_s * np.arange(self._steps + 1),
                "frequency_hz": self._nominal_hz * (1 + trace[0, :, 0]),
                "shed_mw": trace[0, :, 1],
            }
        )

    def _run(self, points: pd.DataFrame, trace: np.ndarray) -> pd.DataFrame:
        self.check(points)
        fleet, values = self.fleet, points[list(self.inputs)].to_numpy(dtype=float)
        survivors = np.array(values[:, :-2], order="C")
        lost = np.arange(len(values)), values[:, -1].astype(int) - 1
        lost_mw = survivors[lost]
        survivors[lost] = 0
        inertia, gain, reserve = (
            np.round(((survivors > 0) * each).sum(axis=1), _DECIMALS)
            for each in (fleet.inertia_mws, fleet.gain_mw_per_pu, fleet.max_mw - survivors)
        )
        blocks = np.outer(values[:, -2], self._shares)
        shed, lowest, last = respond(
            *(survivors, lost_mw, inertia, self._units, self._relays, blocks),
            *(self._breaker_steps, self._step_s, self._steps, trace),
        ).T
        nadir_hz, final_hz = self._nominal_hz * (1 + lowest), self._nominal_hz * (1 + last)
        columns = (shed, nadir_hz, final_hz, inertia, gain, lost_mw, reserve)
        return pd.DataFrame(dict(zip(self.outputs, columns, strict=True)), index=points.index)


def outages(fleet: Fleet, outputs_mw: np.ndarray, demand_mw: np.ndarray) -> pd.DataFrame:
    """The loss of each running unit of each dispatch, indexed by the dispatch's position."""
    dispatch, unit = np.nonzero(outputs_mw)
    points = pd.DataFrame(outputs_mw[dispatch], columns=fleet.columns, index=dispatch)
    return points.assign(demand_mw=demand_mw[dispatch], lost_unit=unit + 1.0)
