"""The contract between the loop and a task. Everything that a task needs is importable from here.

A task is a picklable object built from its settings. It has the members of ``Task`` and of as many
of the other protocols as make sense; the loop runs the stages that these allow:

    Learns             sample, label, learn
    Decides            a policy that can decide
    + Draws            refine, calibrate the margin, certify
    + Measures         all of that from measurements, within a budget of simulations
    + Schedules        certify, where an instance is a table that is decided whole
    HasReference       the cost gap
    Verifies, Refines  replace the common check of a decision, and the common refinement
    Repairs            keeps the points that refinement makes up valid
    Reports            the task's own experiments, results and figures

Code that needs the simulator is a generator (``Asking``): ``labels = yield points``. It gets back
the simulator's inputs, outputs and ``outcome``, row for row, from the cache or from the workers.

A task may have ``check()``, which raises InputError for a study that cannot succeed, and
``blame(instances)``, which says why instances have no decision.

A task's class may have ``defaults`` for a study's other sections: a mapping, or a function from the
study as it was written to such a mapping. With ``store(settings, folder)`` it adds files of its own
to a policy, and ``restored(settings, folder)`` builds the task from those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

from orchestrator.data.features import Features, Target, answered
from orchestrator.deciding.decider import Constraint, problem_decider
from orchestrator.deciding.problem import Decider, Problem, decided
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import Simulator
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.report.evidence import Findings, Section
from orchestrator.runtime.asking import Ahead, Asking, Step, Strategy, Trace, Workers
from orchestrator.settings.sections import (
    InputFile,
    LearnSettings,
    Settings,
    SolveSettings,
    Study,
    TaskSettings,
)
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Quantity

__all__ = [
    "Ahead",
    "Asking",
    "Constraint",
    "Decider",
    "Decides",
    "Draws",
    "Features",
    "Findings",
    "HasReference",
    "InputError",
    "InputFile",
    "Inputs",
    "Lab",
    "LearnedConstraint",
    "LearnedLimits",
    "Learns",
    "Measured",
    "Measures",
    "Problem",
    "Quantity",
    "Refines",
    "Repairs",
    "Reports",
    "Schedules",
    "Section",
    "Settings",
    "Simulator",
    "SolveSettings",
    "Step",
    "Strategy",
    "Target",
    "Task",
    "TaskSettings",
    "Trace",
    "Trained",
    "Verifies",
    "Workers",
    "answered",
    "decided",
    "problem_decider",
]

T = TypeVar("T")
S = TypeVar("S")


class Task(Protocol):
    """What every task has. Its class is called with an instance of its ``Settings``."""

    Settings: ClassVar[type[TaskSettings]]

    @property
    def simulator(self) -> Simulator | None: ...


@runtime_checkable
class Learns(Protocol):
    @property
    def features(self) -> Features: ...

    @property
    def target(self) -> Target: ...

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        """About ``count`` labelled rows. Rows with equal features stay on one side of a split."""


@runtime_checkable
class Measures(Protocol):
    """A task that draws instances and decides them, and that can run on a budget of simulations.

    Its ``decider`` is then given ``LearnedLimits``, which ``problem_decider`` takes too.
    """

    @property
    def ranges(self) -> Inputs: ...

    def problem(self) -> Problem:
        """A fresh model, in which each of the simulator's decisions is a plain variable."""

    def limits(self, columns: Sequence[str]) -> list[Quantity]:
        """What must hold of the simulator's measurements, given the columns that it returned."""

    def rejected(self, labels: pd.DataFrame) -> np.ndarray:
        """Where a yes or no fails, whatever was measured."""

    def earlier(self) -> pd.DataFrame:
        """Labels that cost nothing, as they were simulated before. There may be none."""


@dataclass(frozen=True)
class Measured:
    """What ``findings`` gets in place of ``Trained`` when a study runs on a budget."""

    constraint: LearnedLimits
    train: pd.DataFrame


@runtime_checkable
class Decides(Protocol):
    @property
    def instance_columns(self) -> tuple[str, ...]:
        """The columns of a table of instances."""

    def decider(self, constraint: Any, margin: float, solve: SolveSettings) -> Decider:
        """Build the model once. ``constraint`` is a ``Constraint``, or None if none is learnt."""


@runtime_checkable
class Draws(Protocol):
    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Independent draws, one a row, from the distribution that the certificate speaks of."""


@runtime_checkable
class Schedules(Protocol):
    """In place of ``Draws``, where an instance is a table with a row for each of its periods.

    The decider gets one table at a time, and no margin. ``verify`` may get several schedules,
    numbered by a column ``instance``.
    """

    def draw_instances(self, count: int, rng: np.random.Generator) -> list[pd.DataFrame]:
        """Independent draws from the distribution that the certificate speaks of."""

    def split_instances(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """The instances in a user's table, as consecutive runs of its rows."""


@runtime_checkable
class HasReference(Protocol):
    def reference(self, instances: pd.DataFrame) -> np.ndarray:
        """The exact optimal cost of each instance, or NaN where it has no acceptable decision."""


@runtime_checkable
class Repairs(Protocol):
    def repair(self, points: pd.DataFrame) -> pd.DataFrame:
        """Make mixtures of valid points valid, for example by rounding integer inputs."""


@runtime_checkable
class Verifies(Protocol):
    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """The given rows, all of which have a decision, with ``verified`` and ``outcome`` added.

        For a decision that takes several simulations, or whose ``cost`` the simulator corrects.
        """


class Lab(Workers, Protocol):
    """The loop's services, for a task's own experiments."""

    @property
    def study(self) -> Study: ...

    @property
    def certified(self) -> pd.DataFrame | None:
        """For ``Schedules``: the checked rows of the certification, numbered by ``instance``."""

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
        """Decide one-row instances on the workers, and verify the decisions."""

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a value, built like a strategy's state, or reuse it from an identical run."""


@runtime_checkable
class Refines(Protocol):
    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        """A strategy of that name whose state has the improved surrogate as ``state.trained``."""


@runtime_checkable
class Reports(Protocol):
    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        """Runs last, with the surrogate and margin that the policy will hold."""
