"""The power flows of a feeder in every scenario, with islands under droop control.

In an island each running generator adds λ (Pmax − Pmin) to its set point, with one λ for the
island. Generators and inverters set their reactive power from their own bus's voltage.
"""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.task import InputError

from ...network import AcFlow, Droop, Network
from ...network.model import take
from ..settings import MicrogridSettings, Outage

_GENERATOR_CURVE = ((0.92, 1.08), (1.0, -1.0))
_INVERTER_CURVE = ((0.92, 0.96, 1.05, 1.08), (1.0, 0.0, 0.0, -1.0))
_LIT_PU = (0.85, 1.15)  # a part with a voltage outside this range is dark
_STEP_LIMITS_PU = (0.02,) * 10 + (0.002,) * 90  # full steps overshoot the droops' corners
_TOLERANCE_MVA = 1e-9


@dataclass(frozen=True, eq=False)
class Flows:
    """Rows × scenarios × buses, or × generators."""

    voltage_pu: np.ndarray
    """0 where the bus is dark."""
    output_mva: np.ndarray
    """Complex. NaN where the generator is off or dark."""


@dataclass(frozen=True, eq=False)
class _Part:
    """Buses that stay connected under an outage."""

    buses: np.ndarray
    flow: AcFlow
    setpoint_pu: np.ndarray
    island: bool


class Feeder:
    def __init__(self, network: Network, settings: MicrogridSettings) -> None:
        if len(own := network.generators.name[~network.buses.slack[network.generators.bus]]):
            raise InputError(
                f"{network.name} has a generator of its own, {own[0]}. Remove it there, and list "
                "it under task.generators."
            )
        self.network, self.settings = network, settings
        units = settings.generators
        self.min_mw = np.array([unit.min_mw for unit in units])
        self.max_mw = np.array([unit.max_mw for unit in units])
        self.rating_mva = np.array([unit.rating_mva or unit.max_mw for unit in units])
        self._max_mvar = np.array([u.max_mw if u.max_mvar is None else u.max_mvar for u in units])
        self.storage_mw = np.array([unit.power_mw for unit in settings.storage])
        self.pv_mva = np.array([plant.rating_mva for plant in settings.pv])
        self.wind_mva = np.array([plant.rating_mva for plant in settings.wind])
        self._inverter_mva = np.r_[self.storage_mw, self.pv_mva, self.wind_mva]
        self._generator_bus = self._sites("generators")
        self._inverter_bus = np.r_[self._sites("storage"), self._sites("pv"), self._sites("wind")]
        self._parts = [self._split(name, outage) for name, outage in settings.outages.items()]
        self.scenarios = tuple(f"{o}, {d}" for o in settings.outages for d in settings.deviations)

    def solve(
        self, factors: np.ndarray, on: np.ndarray, output_mw: np.ndarray, storage_mw: np.ndarray
    ) -> Flows:
        """Each array has a row for each hour. ``factors`` holds those of load, PV and wind."""
        rows, buses = len(factors), self.network.buses
        deviations = [
            (d.load, d.renewables, d.renewables) for d in self.settings.deviations.values()
        ]
        load, pv, wind = (factors[:, None] * deviations).reshape(-1, 3).T
        on, output_mw, storage_mw = (
            np.repeat(values, len(deviations), axis=0) for values in (on, output_mw, storage_mw)
        )
        inverter_mw = np.hstack(
            [storage_mw, np.outer(pv, self.pv_mva), np.outer(wind, self.wind_mva)]
        )
        room_mvar = np.sqrt(np.maximum(self._inverter_mva**2 - inverter_mw**2, 0))
        injection = np.outer(-load, buses.load_mw + 1j * buses.load_mvar)
        np.add.at(injection.T, self._generator_bus, output_mw.T)
        np.add.at(injection.T, self._inverter_bus, inverter_mw.T)
        gain_mw = on * (self.max_mw - self.min_mw)
        participation = np.zeros(injection.shape)
        np.add.at(participation.T, self._generator_bus, gain_mw.T)

        voltage = np.zeros((len(self._parts), *injection.shape))
        output = np.full((len(self._parts), *on.shape), np.nan, dtype=complex)
        for outage, parts in enumerate(self._parts):
            for part in parts:
                units = np.flatnonzero(part.buses[self._generator_bus])
                live = np.flatnonzero(on[:, units].any(axis=1) | (not part.island))
                if not len(live):
                    continue
                solution = part.flow.solve(
                    injection[live][:, part.buses],
                    setpoint_pu=part.setpoint_pu,
                    participation_mw=participation[live][:, part.buses] if part.island else None,
                    droops=self._droops(part, on[live], room_mvar[live]),
                    tolerance_mva=_TOLERANCE_MVA,
                    step_limits_pu=_STEP_LIMITS_PU,
                )
                size = np.abs(solution.voltage_pu)
                lit = ((size >= _LIT_PU[0]) & (size <= _LIT_PU[1])).all(axis=1)
                voltage[outage][np.ix_(live[lit], part.buses)] = size[lit]
                at = np.ix_(live[lit], units)
                active = output_mw[at] + solution.shared[lit, None] * gain_mw[at]
                power = active + 1j * solution.droop_mvar[lit, : len(units)]
                output[outage][at] = np.where(on[at], power, np.nan)

        def by_scenario(values: np.ndarray) -> np.ndarray:
            shape = (len(values), rows, len(deviations), values.shape[-1])
            return values.reshape(shape).swapaxes(0, 1).reshape(rows, len(self.scenarios), shape[3])

        return Flows(by_scenario(voltage), by_scenario(output))

    def _droops(self, part: _Part, on: np.ndarray, room_mvar: np.ndarray) -> list[Droop]:
        """The part's generators, then its inverters."""
        position = np.cumsum(part.buses) - 1
        generators = [
            Droop(position[bus], *_GENERATOR_CURVE, on[:, unit] * self._max_mvar[unit])
            for unit, bus in enumerate(self._generator_bus)
            if part.buses[bus]
        ]
        return generators + [
            Droop(position[bus], *_INVERTER_CURVE, self._inverter_mva[unit], room_mvar[:, unit])
            for unit, bus in enumerate(self._inverter_bus)
            if part.buses[bus]
        ]

    def _sites(self, key: str) -> np.ndarray:
        try:
            return np.array([self.network.bus(u.bus) for u in getattr(self.settings, key)], int)
        except InputError as error:
            raise InputError(f"task.{key}: {error}") from error

    def _split(self, name: str, outage: Outage) -> list[_Part]:
        try:
            lost = [at for branch in outage.branches for at in self.network.find_branches(branch)]
        except InputError as error:
            raise InputError(f"task.outages.{name}: {error}") from error
        network = self.network
        left = take(network.branches, ~np.isin(np.arange(len(network.branches)), lost))
        network = replace(network, branches=left)
        parts, number = [], network.islands()
        for buses in (number == part for part in np.unique(number)):
            flow = AcFlow(network.part(buses))
            island = outage.main_grid or not network.buses.slack[buses].any()
            setpoint = np.full(buses.sum(), np.nan) if island else flow.setpoint_pu
            parts.append(_Part(buses, flow, setpoint, island))
        return parts
