"""The contract between the loop and a task. Everything that a task needs is importable from here.

A task is a picklable object built from its settings. It has the members of ``Task`` and of as many
of the other protocols as make sense; the loop runs the stages that these allow:

    Learns             sample, label, learn
    Decides            a policy that can decide
    + Draws            refine, calibrate the margin, certify
    + Measures         all of that from measurements, within a budget of simulations
    HasReference       the cost gap
    Verifies, Refines  replace the common check of a decision, and the common refinement
    Repairs            keeps the points that refinement makes up valid
    Reports            the task's own experiments, results and figures

Code that needs the simulator is a generator (``Asking``): ``labels = yield points``. It gets back
the simulator's inputs, outputs and ``outcome``, row for row, from the cache or from the workers.

A task's class may have ``defaults`` for a study's other sections: a mapping, or a function from the
study as it was written to such a mapping.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

from orchestrator.config import (
    InputFile,
    LearnSettings,
    Settings,
    SolveSettings,
    Study,
    TaskSettings,
)
from orchestrator.constraint import LearnedConstraint
from orchestrator.data.features import Features, Target, answered
from orchestrator.deciding.decider import problem_decider
from orchestrator.deciding.problem import Decider, Problem, decided
from orchestrator.errors import InputError
from orchestrator.evidence import Findings, Section
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Quantity
from orchestrator.training import Trained

__all__ = [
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
Item = TypeVar("Item")

Constraint: TypeAlias = LearnedConstraint | LearnedLimits
Asking: TypeAlias = Generator[pd.DataFrame, pd.DataFrame, T]


class Simulator(Protocol):
    """Numbers in, typed outputs out. A row's result must not depend on the rest of its batch.

    One whose calls are slow to start may have ``rows_per_call``, the batch size that it prefers.
    """

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def outputs(self) -> Mapping[str, type]:
        """Each output column's type: bool, int, float or str."""

    @property
    def fingerprint(self) -> str:
        """Changes with anything that changes a label: the equations' version, settings, files."""

    def check(self, points: pd.DataFrame) -> None:
        """Raise InputError for a user's point that makes no sense, naming row ``index + 1``."""

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        """The outputs, row for row, with ``outcome`` and ``message`` columns if any row failed."""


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
        """Build the model once. ``constraint`` is a ``Constraint``, or None if nothing is learnt."""


@runtime_checkable
class Draws(Protocol):
    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Independent draws, one a row, from the distribution that the certificate speaks of."""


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


class Workers(Protocol):
    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        """``function(shared, item)`` for each item, in order. ``shared`` is sent only once."""


@dataclass(frozen=True)
class Step(Generic[S]):
    """The end of one iteration of a strategy."""

    state: S
    metrics: Mapping[str, float]
    done: bool
    best: pd.DataFrame | None = None
    """The best confirmed decisions so far, with a ``cost`` column. Those with the least sum, over
    all strategies, are kept in the output folder for a run that is stopped."""


class Strategy(Protocol[S]):
    """An iterative method. The runtime hosts it in an actor and saves each iteration's state.

    A state is built from dataclasses, tuples, lists, dicts, JSON values, arrays and DataFrames.
    An iteration may be repeated after a fault, so it depends on the state and its labels alone.
    """

    @property
    def name(self) -> str:
        """Unique within a study: it names the checkpoint and the MLflow run."""

    def start(self) -> S: ...

    def iterate(self, state: S, workers: Workers) -> Asking[Step[S]]:
        """One iteration. The actor holds no core, so heavy work goes through ``workers``."""


@dataclass(frozen=True)
class Trace(Generic[S]):
    """A strategy's last state, and the metrics of each of its iterations."""

    state: S
    history: tuple[Mapping[str, float], ...]


class Lab(Workers, Protocol):
    """The loop's services, for a task's own experiments."""

    @property
    def study(self) -> Study: ...

    def rng(self, *purpose: str | int) -> np.random.Generator: ...

    def label(self, points: pd.DataFrame) -> pd.DataFrame: ...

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
