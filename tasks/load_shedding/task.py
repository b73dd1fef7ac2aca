"""The load-shedding task."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Decider
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings, Study
from orchestrator.task import Features, Findings, InputError, Lab, Target, Task, TaskSettings

from .model.commitments import check_hours
from .model.days import unseen_days
from .model.problem import Method
from .model.refits import Refits
from .model.sampling import scheduling_rows
from .model.scheduling import HOUR_COLUMNS, Scheduler, judged, label_outages, split_days
from .paper.findings import findings
from .settings import LoadSheddingSettings
from .simulator.frequency import FEATURES, FrequencySimulator
from .simulator.system import load_days, load_fleet, load_relays


class LoadShedding(Task):
    """Rajabdorri et al.'s estimate of the shedding after a trip, priced in a unit commitment."""

    Settings: ClassVar[type[TaskSettings]] = LoadSheddingSettings
    simulator: FrequencySimulator
    target = Target("shed_mw", None)
    features = Features.identity(FEATURES)
    instance_columns = HOUR_COLUMNS
    strategy_name = "regression, refitted on its schedules"

    @staticmethod
    def defaults(written: Study) -> dict[str, Any]:
        """HiGHS takes a minute for a day, so its schedules are certified only on request."""
        assert isinstance(written.task, LoadSheddingSettings)
        return {
            "data": {"samples": 30_000},
            "learn": {"model": "linear_tree", "trials": 12, "folds": 1},
            "refine": {"rounds": 8, "instances": 8},
            "certify": {"instances": 0 if written.task.solver == "milp" else 300},
            "solve": {"gap": 1e-4},
        }

    def __init__(self, settings: LoadSheddingSettings) -> None:
        self.settings = settings
        self.fleet = load_fleet(settings)
        self.simulator = FrequencySimulator(self.fleet, load_relays(settings), settings)
        self.days, self._days_source = load_days(settings)
        # Units that are only used for labelling need not be able to serve La Palma's days.
        if settings.days is not None:
            self._check_days()

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        self._check_days()
        return scheduling_rows(self.fleet, self.settings.dispatches, count, rng)

    def draw_instances(self, count: int, rng: np.random.Generator) -> list[pd.DataFrame]:
        return unseen_days(self.fleet, self.days, self.settings.unseen, count, rng)

    def split_instances(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        return split_days(rows)

    def refinement(self, study: Study, trained: Trained, name: str) -> Refits:
        price = self.settings.price_per_mw
        return Refits(name, self.fleet, self.settings, self.days, study, trained, price)

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        """An estimate has no safe side, as the reserve and the price pull apart: so no margin."""
        surrogate = constraint.surrogate if constraint else None
        return self.scheduler(Method(surrogate, self.settings.price_per_mw), solve)

    def scheduler(self, method: Method, solve: SolveSettings) -> Scheduler:
        screen = self.simulator if self.settings.screen else None
        return Scheduler(self.fleet, self.settings, method, solve, screen)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        labels = yield from label_outages(self.fleet, decisions)
        return judged(self.settings, decisions, labels)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        assert trained is not None
        return findings(lab, self, trained)

    def _check_days(self) -> None:
        try:
            check_hours(self.fleet, self.days, reserve=True)
        except InputError as error:
            raise InputError(f"{self._days_source}: {error}") from error
