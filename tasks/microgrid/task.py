"""The microgrid task."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Decider
from orchestrator.data.tables import read_table
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings, Study
from orchestrator.task import Findings, InputError, Lab, Task, TaskSettings

from ..network import load_network
from .model import methods
from .model.day import Day
from .paper.findings import findings
from .settings import MicrogridSettings
from .simulator.feeder import Feeder
from .simulator.profiles import OCTOBER_WEEKDAY, REQUIRED, read_profile, split_days

_STRATEGY_NAMES = {
    "best": "mode cuts",
    "sensitivity": "sensitivity cuts",
    "tree": "partition trees",
}


class Microgrid(Task):
    """Spiegel and Strasser's study. An instance is one day's profile, and its decision a schedule.

    Nothing is learned ahead: each day is scheduled with the simulator in the loop.
    """

    Settings: ClassVar[type[TaskSettings]] = MicrogridSettings
    instance_columns = REQUIRED

    @staticmethod
    def defaults(written: Study) -> dict[str, Any]:
        """Each day is a search, so one's own day, and the slow trees, are certified on request."""
        task = written.task
        assert isinstance(task, MicrogridSettings)
        usual = "unseen" in task.model_fields_set and not task.profile and task.strategy != "tree"
        return {
            "solve": {"gap": 1e-4, "time_limit_s": 300},
            "certify": {"instances": 60 if usual else 0, "max_failure_rate": 0.05},
        }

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
        self.strategy_name = _STRATEGY_NAMES[settings.strategy]

    def draw_instances(self, count: int, rng: np.random.Generator) -> list[pd.DataFrame]:
        return [
            self.day.profile.varied(self.day.settings.unseen, rng).table() for _ in range(count)
        ]

    def split_instances(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        return split_days(rows)

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        return methods.Scheduler(self.day, self.day.settings.strategy, solve)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """A schedule is checked under its own day's profile, which the task's simulator lacks."""
        yield from ()
        return pd.concat(map(self._checked, split_days(decisions)))

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        return findings(lab, self)

    def _checked(self, decisions: pd.DataFrame) -> pd.DataFrame:
        day = Day(self.day.feeder, read_profile(decisions, self.day.profile))
        rows = decisions.sort_values("hour")
        plan = rows[list(day.space.names)].to_numpy(dtype=float)
        checked = methods.verified_table(day, plan, label_directly(day.simulator, rows))
        added = checked[checked.columns.difference(decisions.columns, sort=False)]
        return decisions.join(added.set_axis(rows.index))
