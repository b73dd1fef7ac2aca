"""The loop's services, for a task's own experiments."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Constraint
from orchestrator.data.features import Features
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking, Strategy, Trace, Workers
from orchestrator.sections import LearnSettings, Study

T = TypeVar("T")
S = TypeVar("S")


class Lab(Workers, Protocol):
    """The loop's services, for a task's own experiments."""

    @property
    def study(self) -> Study: ...

    @property
    def certified(self) -> pd.DataFrame | None:
        """For schedules: the checked rows of the certification, numbered by ``instance``."""

    def rng(self, *purpose: str | int) -> np.random.Generator: ...

    def label(self, points: pd.DataFrame) -> pd.DataFrame: ...

    def ahead(self, points: pd.DataFrame) -> None:
        """Start on points whose labels will be asked for later, as ``yield Ahead(points)`` does."""

    def ask(self, asking: Asking[T]) -> T:
        """Run a generator to its end, labelling what it yields."""

    def run(self, strategies: Sequence[Strategy[S]]) -> list[Trace[S]]:
        """Run strategies side by side, from their checkpoints, and track every iteration."""

    def learn(
        self, name: str, rows: pd.DataFrame, features: Features, settings: LearnSettings
    ) -> Trained:
        """Split, tune and fit a further surrogate of the task's target, as the loop does."""

    def decide(
        self, constraint: Constraint, margin: float, instances: pd.DataFrame
    ) -> pd.DataFrame:
        """Decide instances on the workers, and verify the decisions."""

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a value, built like a strategy's state, or reuse it from an identical run."""
