"""The microgrid task."""

from typing import ClassVar

import pandas as pd

from orchestrator.data.tables import read_table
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
from .paper.findings import findings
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
        return methods.Scheduler(self.day, solve)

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
        return findings(lab, self.day)
