"""The strategies by name, and what a plan looks like once the simulator has seen it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_seed
from orchestrator.data.tables import conform
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import Strategy
from orchestrator.runtime.engine import Course, InlineEngine
from orchestrator.sections import SolveSettings
from orchestrator.strategies.partitioned import Ledger, ModeCuts, PartitionTrees, SensitivityCuts
from orchestrator.task import InputError

from ..settings import HOURS, Method
from ..simulator.limits import LIMITS, TOLERANCE
from ..simulator.profiles import named_hours, read_profile, split_days
from .day import Day

FIRST_FEASIBLE = "simulations_to_first_feasible"


def strategy(
    day: Day, method: Method, solve: SolveSettings, seed: int, run: int = 1
) -> Strategy[Any]:
    settings = day.settings
    if method == "best":
        return ModeCuts(day, settings.best, solve, method)
    if method == "sensitivity":
        return SensitivityCuts(day, settings.sensitivity, solve, method)
    name = method if run == 1 else f"{method} {run}"
    return PartitionTrees(day, settings.tree, solve, derive_seed(seed, method, run), name)


def run_here(day: Day, method: Strategy[Any]) -> Ledger:
    """Run a strategy to its end in this process, without the label cache."""
    course = Course(method, method.start(), lambda _: None)
    InlineEngine().drive([course], lambda points: label_directly(day.simulator, points))
    return course.state.ledger


@dataclass(frozen=True)
class Scheduler:
    usual: Day
    method: Method
    solve: SolveSettings

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        """The hours in the order given. Without a feasible schedule, ``fails`` tells why."""
        tables, days = split_days(instances), []
        for number, table in enumerate(tables):
            try:
                days.append(Day(self.usual.feeder, read_profile(table, self.usual.profile)))
            except InputError as error:
                rows = f"rows {number * HOURS + 1} to {(number + 1) * HOURS}: "
                raise InputError(f"{rows * (len(tables) > 1)}{error}") from error
        return pd.concat(map(self._schedule, days, tables), ignore_index=True)

    def _schedule(self, day: Day, given: pd.DataFrame) -> pd.DataFrame:
        ledger = run_here(day, strategy(day, self.method, self.solve, 0))
        plan = plan_of(day, ledger)
        table = day.table(plan).assign(status="feasible", fails="")
        if not ledger.feasible:
            found = failures(day, plan)
            logging.getLogger(__name__).warning(
                "no feasible schedule was found. The nearest fails on: %s",
                describe(found) or "nothing, but the search did not reach it",
            )
            table[table.columns.difference(list(day.profile.table()))] = np.nan
            table = table.assign(status="no_solution", fails=failures_by_hour(found))
        table["simulations"] = np.bincount([int(row[0]) for row in ledger.rows], minlength=HOURS)
        table[FIRST_FEASIBLE] = ledger.improvements[0].simulations if ledger.feasible else np.nan
        return table.iloc[conform(given, ["hour"])["hour"].to_numpy(dtype=int)]


def verified_table(day: Day, plan: np.ndarray, labels: pd.DataFrame) -> pd.DataFrame:
    """An hour is verified if the simulator accepts it and it meets the MILP's constraints."""
    accepted = labels["feasible"].to_numpy(dtype=bool, na_value=False) & answered(labels)
    outputs = labels.drop(columns=list(day.simulator.inputs)).reset_index(drop=True)
    table = pd.concat([day.table(plan), outputs], axis=1)
    return table.assign(verified=accepted & (day.breaches(plan) == 0))


def plan_of(day: Day, ledger: Ledger) -> np.ndarray:
    """The ledger's plan. Where even the MILP had none: all generators share the demand."""
    if ledger.plan is not None:
        return ledger.plan
    most = day.feeder.max_mw
    output = np.outer(day.demand_mw, most / most.sum())
    idle = np.zeros((HOURS, len(day.settings.storage)))
    return day.repair(np.hstack([np.ones(output.shape), output, idle]))


@dataclass(frozen=True)
class Failure:
    """A limit that a plan breaks."""

    limit: str
    hours: tuple[int, ...]
    scenarios: tuple[str, ...] = ()
    """Empty for a constraint of the MILP."""


def violations(day: Day, plan: np.ndarray) -> np.ndarray:
    """Hours × scenarios × ``LIMITS``."""
    return day.simulator.violations(day.simulator.flows(day.points(np.arange(HOURS), plan)))


def failures(day: Day, plan: np.ndarray) -> list[Failure]:
    sizes = violations(day, plan)
    broken = (sizes > 0) & (sizes.sum(axis=(1, 2), keepdims=True) > TOLERANCE)
    scenarios = np.array(day.feeder.scenarios)
    found = [
        Failure(limit, _hours(at.any(axis=1)), tuple(scenarios[at.any(axis=0)].tolist()))
        for limit, at in zip(LIMITS, np.moveaxis(broken, 2, 0), strict=True)
    ]
    found += [Failure(rule, _hours(missed)) for rule, missed in day.broken_rules(plan).items()]
    return [failure for failure in found if failure.hours]


def describe(found: Sequence[Failure]) -> str:
    """
    >>> describe([Failure("undervoltage", (8, 9, 10)), Failure("reserve", (9,))])
    'undervoltage in hours 8 to 10; reserve in hour 9'
    """
    return "; ".join(f"{f.limit} in {named_hours(np.array(f.hours))}" for f in found)


def failures_by_hour(found: Sequence[Failure]) -> list[str]:
    return [", ".join(f.limit for f in found if hour in f.hours) for hour in range(HOURS)]


def _hours(flags: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(flags).tolist())
