"""The AC dispatch task."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Measured
from orchestrator.contract.problem import Constraint, Decider
from orchestrator.data.features import answered
from orchestrator.errors import InputError
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits, Planes
from orchestrator.task import (
    Findings,
    Lab,
    Problem,
    Quantity,
    Target,
    Task,
    TaskSettings,
    problem_decider,
)

from ...network import Network, load_network, store_network, stored_network
from ...network.ac import INTACT
from ...network.model import NO_CURVE, case_name
from ..model import WholeDispatch, dispatch_problem
from ..optimum import optimal_inputs
from ..paper import compare_with_optima
from ..settings import AcSettings
from ..simulator import SLACK, AcSimulator, build_system, without_weak_plants
from .obstacles import obstacles

_FORMAT_FILE, _FORMAT = "ac_dispatch.json", 2
_MOST_BUSES = 5000  # planes are dense, so memory grows with the square of this
_MOST_BUSES_IN_OUTAGES = 10**6  # buses times outages; a simulation then takes about a second
_WITH_LOSSES = 1.02  # times the load, as a first guess at the generation
_FLAT_START_PU = 1.03  # every set-point of a flat start


class AcDispatch(Task):
    """The preventive security-constrained AC optimal power flow, as one linear program."""

    Settings: ClassVar[type[TaskSettings]] = AcSettings
    simulator: AcSimulator
    target = Target("secure")
    defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "budget": {"simulations": 2000},
        "certify": {"attempts": 2},
        "solve": {"batch": 250},
    }

    def __init__(self, settings: AcSettings, network: Network | None = None) -> None:
        self.settings = settings
        self._network = network or without_weak_plants(
            load_network(settings.network, settings.freeze_devices)
        )
        self.system = build_system(self._network, settings)
        self.simulator = AcSimulator(self.system)
        self.ranges, self.instance_columns = self.system.inputs, self.system.loads
        self.quantities = self.simulator.quantities
        self.confined = self.simulator.setpoints  # the flows are far from linear in these

    @staticmethod
    def store(settings: AcSettings, folder: Path) -> None:
        store_network(settings.network, folder)
        (folder / _FORMAT_FILE).write_text(json.dumps({"format": _FORMAT}), encoding="utf-8")

    @classmethod
    def restored(cls, settings: AcSettings, folder: Path) -> Self:
        network = stored_network(settings.network, folder, settings.freeze_devices)
        return cls(
            settings,
            (without_weak_plants if (folder / _FORMAT_FILE).is_file() else _format_1)(network),
        )

    def check(self) -> None:
        for cause in (*self._network.unmodelled, *self._network.unmodelled_ac):
            raise InputError(cause)
        buses, outages = len(self._network.buses), len(self.system.outages)
        if buses > _MOST_BUSES:
            raise InputError(
                f"{self._network.name} has {buses:,} buses, and ac_dispatch takes {_MOST_BUSES:,}"
            )
        if buses * outages > _MOST_BUSES_IN_OUTAGES:
            raise InputError(
                f"task.outages: there are {outages:,}, and a study of {buses:,} buses takes "
                f"{_MOST_BUSES_IN_OUTAGES // buses:,}. List those that matter, or set it to none"
            )

    def changed(self, **settings: Any) -> Self:
        """The same grid under other settings."""
        return type(self)(self.settings.model_copy(update=settings), self._network)

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        return self._loads(self.settings.loads.factors(count, len(self.system.loaded), rng))

    def landmarks(self) -> pd.DataFrame:
        low, high = self.settings.loads.low, self.settings.loads.high
        return self._loads(
            np.outer([(low + high) / 2, low, high], np.ones(len(self.system.loaded)))
        )

    def starts(self, instance: pd.Series) -> pd.DataFrame:
        """The intact grid's optimum, if the search finds one. Then come the units at one share of
        their ranges, or near the file's outputs; each with flat voltages, and with the file's."""
        system, units = self.system, self.system.network.generators
        loads = instance[list(system.loads)].to_numpy(dtype=float)
        demand, optimum = (
            _WITH_LOSSES * loads[: len(system.loaded)].sum(),
            optimal_inputs(system, loads),
        )
        rows = [] if optimum is None else [optimum]
        flat = np.full(len(system.holders), _FLAT_START_PU)
        for output in (units.min_mw, np.clip(units.output_mw, units.min_mw, units.max_mw)):
            short = demand - output.sum()
            room = (units.max_mw if short > 0 else units.min_mw) - output
            output = output + room * min(short / (room.sum() or np.inf), 1.0)
            for voltage in (flat, units.voltage_pu[system.holders]):
                rows.append(
                    np.r_[output[system.units], voltage, units.output_mvar[system.reactive], loads]
                )
        within = np.clip(rows, self.ranges.low, self.ranges.high)
        return pd.DataFrame(within, columns=list(self.ranges.names))

    def tangents(self, point: np.ndarray, floors: np.ndarray, most: int) -> Planes:
        return self.simulator.tangents(point, floors, most)

    def obstacles(self, solve: SolveSettings) -> str:
        return obstacles(self, solve)

    def protected(self, limit: Quantity, point: np.ndarray, slopes: np.ndarray) -> Quantity:
        if limit not in self.quantities or not len(self.system.outages):
            return limit
        worst = self.simulator.worst_outages((point - self.ranges.centre) / self.ranges.radius)
        lost, names = worst[self.quantities.index(limit)], self.system.network.branches.name
        return replace(limit, case=case_name(None if lost == INTACT else names[lost]))

    def problem(self) -> Problem:
        return dispatch_problem(self.simulator, self.settings.cost_segments)

    def limits(self, columns: Sequence[str]) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.kind == "limit"]

    def rejected(self, labels: pd.DataFrame) -> np.ndarray:
        return ~(answered(labels) & labels["converged"].to_numpy(dtype=bool, na_value=False))

    def decider(
        self, constraint: Constraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        if isinstance(constraint, LearnedLimits) and constraint.inputs.names != self.ranges.names:
            raise InputError("this policy was learnt for other generators or loads. Run it again")
        decider = problem_decider(self.problem(), constraint, margin, solve)
        return WholeDispatch(decider, self.system)

    def as_simulated(self, checked: pd.DataFrame) -> pd.DataFrame:
        """The cost and the slack's output become the simulated ones, where there are any."""
        checked = checked.copy()
        slack = f"gen_{self.system.network.generators.name[self.system.slack]}_mw"
        for column, output in (("cost", "generation_cost"), (slack, SLACK)):
            if column in checked:
                checked[column] = checked[output].fillna(checked[column])
        return checked

    def findings(self, lab: Lab, trained: Measured, margin: float) -> Findings:
        return compare_with_optima(lab, self, trained.constraint, margin)

    def _loads(self, factors: np.ndarray) -> pd.DataFrame:
        values = self.system.nominal * np.tile(factors, 2)
        return pd.DataFrame(values, columns=list(self.instance_columns))


def _format_1(network: Network) -> Network:
    """A policy of that format decides no Mvar, and a set-point for every unit that can hold one."""
    units = network.generators
    fixed = np.isnan(units.voltage_pu) & (units.min_mvar < units.max_mvar)
    output = np.clip(units.output_mvar, units.min_mvar, units.max_mvar)
    low, high = (np.where(fixed, output, end) for end in (units.min_mvar, units.max_mvar))
    curve = units.curve
    if curve is not None:
        curve = np.where((units.tied & ~np.isnan(units.voltage_pu))[:, None, None], NO_CURVE, curve)
    return replace(network, generators=replace(units, min_mvar=low, max_mvar=high, curve=curve))
