"""One day's scheduling problem, as the strategies see it: each hour is a partition.

A plan's columns are the generators' states, their outputs, and the storage units' powers.
"""

from typing import Any

import numpy as np
import pandas as pd

from orchestrator.strategies.partitioned import Space
from orchestrator.strategies.partitioned.problem import DECIMALS
from orchestrator.task import Features

from ..settings import HOURS
from ..simulator.feeder import Feeder
from ..simulator.limits import TOLERANCE, MicrogridSimulator
from ..simulator.profiles import Profile
from .milp import build_model


class Day:
    """Implements ``orchestrator.strategies.partitioned.Partitioned``."""

    partitions = HOURS

    def __init__(self, feeder: Feeder, profile: Profile) -> None:
        self.feeder, self.profile, self.settings = feeder, profile, feeder.settings
        self.simulator = MicrogridSimulator(feeder, profile)
        self.demand_mw = (
            feeder.network.buses.load_mw.sum() * profile.load_factor
            - feeder.pv_mva.sum() * profile.pv_factor
            - feeder.wind_mva.sum() * profile.wind_factor
        )
        stores, rules, count = self.settings.storage, self.settings.rules, len(feeder.max_mw)
        self._efficiency = np.array([store.efficiency for store in stores])
        self._capacity_mwh = np.array([store.capacity_mwh for store in stores])
        self._initial_mwh = np.array([store.initial_mwh for store in stores])
        self._prices = np.array([unit.cost_per_mwh for unit in self.settings.generators])
        idle = np.isin(np.arange(len(stores)) + 1, rules.idle_storage)
        self._power_mw = feeder.storage_mw * ~idle * (rules.max_charging_starts != 0)
        self.space = Space(
            self.simulator.inputs[1:],
            np.r_[np.zeros(2 * count), -self._power_mw],
            np.r_[np.ones(count), feeder.max_mw, self._power_mw],
            np.arange(2 * count + len(stores)) < count,
        )

    @property
    def features(self) -> Features:
        """The variables, and the capacity of the running generators."""
        names = self.space.names
        capacity = np.zeros(len(names))
        capacity[self.space.binary] = self.feeder.max_mw
        matrix = np.vstack([np.eye(len(names)), capacity])
        return Features(names, (*names, "committed_mw"), matrix, np.zeros(len(matrix)))

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """States, outputs and storage powers."""
        count = len(self._prices)
        return rows[:, :count], rows[:, count : 2 * count], rows[:, 2 * count :]

    def formulate(self) -> tuple[Any, list[list[Any]]]:
        return build_model(self.settings, self.profile, self.demand_mw)

    def repair(self, rows: np.ndarray) -> np.ndarray:
        on, output, storage = self.split(rows)
        output = on * np.clip(output, self.feeder.min_mw, self.feeder.max_mw)
        return np.hstack([on, output, np.clip(storage, -self._power_mw, self._power_mw)]) + 0.0

    def exchange_mw(self, plan: np.ndarray) -> np.ndarray:
        """Bought from the main grid; negative where sold."""
        _, output, storage = self.split(plan)
        return self.demand_mw - output.sum(axis=1) - storage.sum(axis=1)

    def energy_mwh(self, plan: np.ndarray) -> np.ndarray:
        """In each storage unit at the end of each hour."""
        power = self.split(plan)[2]
        return self._initial_mwh - np.where(power < 0, self._efficiency * power, power).cumsum(0)

    def costs(self, plan: np.ndarray) -> np.ndarray:
        exchange = self.exchange_mw(plan)
        price = np.where(exchange > 0, self.profile.buy_price, self.profile.sell_price)
        return price * exchange + self.split(plan)[1] @ self._prices

    def broken_rules(self, plan: np.ndarray) -> dict[str, np.ndarray]:
        """By how much a repaired plan misses each of the MILP's constraints, hour by hour."""
        rules, (on, output, storage) = self.settings.rules, self.split(plan)
        energy = self.energy_mwh(plan)
        outside = np.maximum(-energy, energy - self._capacity_mwh)
        outside[-1] = np.abs(energy[-1] - self._initial_mwh)
        missed = {
            "exchange limit": np.abs(self.exchange_mw(plan)) - self.settings.exchange_limit_mw,
            "storage energy": outside.max(axis=1, initial=0),
            "must-run output": np.zeros(HOURS),
        }
        for rule in rules.must_run:
            at, unit = list(rule.hours), rule.generator - 1
            least = max(rule.min_mw, self.feeder.min_mw[unit])
            missed["must-run output"][at] += np.maximum(least - output[at, unit], 1 - on[at, unit])
        if rules.reserve:
            missed["reserve"] = self.demand_mw - on @ self.feeder.max_mw - storage.sum(axis=1)
        if rules.max_charging_starts is not None:
            missed["charging starts"] = _surplus_starts(storage, rules.max_charging_starts)
        return {name: np.where(by > TOLERANCE, by, 0.0) for name, by in missed.items()}

    def breaches(self, plan: np.ndarray) -> np.ndarray:
        return np.sum(list(self.broken_rules(plan).values()), axis=0)

    def points(self, partitions: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        values = np.column_stack([partitions, rows])
        return pd.DataFrame(values, columns=list(self.simulator.inputs))

    def judge(self, labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        names = ("violation", "min_voltage_pu", "max_voltage_pu", "max_dg_loading", "min_dg_mw")
        violation, lowest, highest, loading, least_mw = (labels[n].to_numpy(float) for n in names)
        under, over = self.settings.min_voltage_pu - lowest, highest - self.settings.max_voltage_pu
        excess = np.column_stack([under, over, loading - 1, -least_mw])
        return np.where(violation <= TOLERANCE, 0.0, violation), excess

    def encode(self, plan: np.ndarray) -> np.ndarray:
        """Equations 26 and 27: outputs as shares of their range, and storage by its level."""
        on, output, _ = self.split(plan)
        share = (output - self.feeder.min_mw) / (self.feeder.max_mw - self.feeder.min_mw)
        return np.hstack([on, share, self.energy_mwh(plan) / self._capacity_mwh]).clip(0, 1)

    def decode(self, code: np.ndarray) -> np.ndarray:
        on, share, level = self.split(code)
        output = self.feeder.min_mw + share * (self.feeder.max_mw - self.feeder.min_mw)
        ends = self._initial_mwh[None]
        fall = -np.diff(np.vstack([ends, level[:-1] * self._capacity_mwh, ends]), axis=0)
        power = np.where(fall < 0, fall / self._efficiency, fall)
        return self.repair(np.hstack([on, output, power]).round(DECIMALS))

    def table(self, plan: np.ndarray) -> pd.DataFrame:
        table = self.profile.table()
        table[list(self.space.names)] = plan
        states = self.space.names[: len(self._prices)]
        levels = {f"storage_{at + 1}_mwh": e for at, e in enumerate(self.energy_mwh(plan).T)}
        return table.astype(dict.fromkeys(states, int)).assign(
            **{name: energy.round(DECIMALS - 1) + 0.0 for name, energy in levels.items()},
            exchange_mw=self.exchange_mw(plan),
            cost=self.costs(plan),
        )


def _surplus_starts(storage_mw: np.ndarray, allowed: int) -> np.ndarray:
    """1 for each turn to charging beyond those allowed. An idle hour keeps the mode before it."""
    surplus = np.zeros(HOURS)
    for power in storage_mw.T:
        active = np.flatnonzero(np.abs(power) > TOLERANCE)
        starts = active[np.diff((power[active] < 0).astype(int), prepend=0) > 0]
        surplus[starts[allowed:]] += 1
    return surplus
