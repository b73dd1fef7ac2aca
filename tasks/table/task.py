"""The table task."""

from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Decider
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import WEIGHT, Trained
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings
from orchestrator.task import Features, Findings, InputError, Lab, Target, Task, TaskSettings

from .findings import findings
from .model import Nearest
from .settings import TableSettings
from .simulator import read_labelled


class Table(Task):
    """Learns from given rows. Its decisions are the surrogate's word alone."""

    Settings: ClassVar[type[TaskSettings]] = TableSettings
    defaults: ClassVar[dict[str, dict[str, str]]] = {"learn": {"model": "forest"}}
    simulator = None

    def __init__(self, settings: TableSettings) -> None:
        self.target = Target(f"{settings.label} is {settings.accept}")
        table = None
        if settings.path is not None:
            table, accepted, settings = read_labelled(settings)
        self.settings, self.instance_columns = settings, tuple(settings.bounds)
        # In training rows, these names mean something to the loop.
        columns = tuple(
            f"{name} (feature)" if name in (WEIGHT, OUTCOME, MESSAGE) else name
            for name in self.instance_columns
        )
        count = len(columns)
        self.features = Features(columns, self.instance_columns, np.eye(count), np.zeros(count))
        self._rows = None
        if table is not None:
            self._rows = table.set_axis(list(columns), axis="columns")
            self._rows[self.target.column] = accepted

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        """All rows, whatever the count."""
        if self._rows is None:
            raise InputError("task.path is required")
        yield from ()
        return self._rows

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        assert constraint is not None
        return Nearest(self.settings, constraint, margin, solve)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        assert trained is not None
        return findings(self.settings, lab, trained, margin)
