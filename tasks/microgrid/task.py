"""The microgrid task."""

import logging
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.data.tables import conform, read_table
from orchestrator.labelling.simulation import label_directly
from orchestrator.task import (
    Asking,
    Decider,
    Findings,
    InputError,
    Lab,
    LearnedConstraint,
    SolveSettings,
    TaskSettings,
    Trained,
)

from ..network import load_network
from .model import methods
from .model.day import Day
from .paper.findings import compare
from .settings import MicrogridSettings
from .simulator.feeder import Feeder
from .simulator.profiles import OCTOBER_WEEKDAY, REQUIRED, read_profile


class Microgrid:
    """Spiegel and Strasser's study. An instance is one day's profile, and its decision a schedule.

    Nothing is learned ahead: each day is scheduled with the simulator in the loop.
    """

    Settings: ClassVar[type[TaskSettings]] = MicrogridSettings
    defaults: ClassVar[dict[str, dict[str, float]]] = {"solve": {"gap": 1e-4, "time_limit_s": 300}}
    instance_columns = REQUIRED

    def __init__(self, settings: MicrogridSettings) -> None:
        profile = OCTOBER_WEEKDAY
        if settings.profile is not None:
            table = read_table(settings.profile, REQUIRED)
            try:
                profile = read_profile(table, profile)
            except InputError as error:
                raise InputError(f"{settings.profile}: {error}") from error
        self.day = Day(Feeder(load_network(settings.network), settings), profile)
        self.simulator = self.day.simulator

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        return _Scheduler(self.day, solve)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """A schedule is checked under its own day's profile, which the task's simulator lacks."""
        yield from ()
        day = Day(self.day.feeder, read_profile(decisions, self.day.profile))
        rows = decisions.sort_values("hour")
        plan = rows[list(day.space.names)].to_numpy(dtype=float)
        checked = methods.verified_table(day, plan, label_directly(day.simulator, rows))
        added = checked[checked.columns.difference(decisions.columns, sort=False)]
        return decisions.join(added.set_axis(rows.index))

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        return compare(lab, self.day)


@dataclass(frozen=True)
class _Scheduler:
    usual: Day
    solve: SolveSettings

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        """The hours in the order given. Without a feasible schedule, ``fails`` tells why."""
        day = Day(self.usual.feeder, read_profile(instances, self.usual.profile))
        ledger = methods.run_here(day, methods.strategy(day, day.settings.strategy, self.solve, 0))
        plan = methods.plan_of(day, ledger)
        table = day.table(plan).assign(status="feasible", fails="")
        if not ledger.feasible:
            found = methods.failures(day, plan)
            logging.getLogger(__name__).warning(
                "no feasible schedule was found. The nearest fails on: %s",
                methods.describe(found) or "nothing, but the search did not reach it",
            )
            table[table.columns.difference(list(day.profile.table()))] = np.nan
            table = table.assign(status="no_solution", fails=methods.failures_by_hour(found))
        hours = conform(instances, ["hour"])["hour"].to_numpy(dtype=int)
        return table.iloc[hours].reset_index(drop=True)
