"""The contract between the loop and a task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from orchestrator.contract.calls import CallPlan, Input
from orchestrator.contract.findings import Findings
from orchestrator.contract.held_out import HeldOut
from orchestrator.contract.lab import Lab
from orchestrator.contract.problem import Constraint, Decider, Problem
from orchestrator.contract.simulator import Simulator
from orchestrator.data.features import Features, Target, answered
from orchestrator.errors import InputError
from orchestrator.learning.constraint import NO_HINGES, Cuts, Hinges
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking, Strategy
from orchestrator.sections import SolveSettings, Study, TaskSettings
from orchestrator.surrogates.pieces import Inputs, Planes, Quantity


class Task:
    """A domain: its simulator, its optimisation problem and its instances.

    A task is a picklable object, built from its ``Settings``. It defines the members that make
    sense for it, and gets the stages that they allow: see ``Capabilities``. A class that does not
    derive from this one gets the same defaults.

    Code that needs the simulator is a generator: ``labels = yield points``. It gets back the
    simulator's inputs, outputs and ``outcome``, row for row, from the cache or from the workers.
    """

    Settings: ClassVar[type[TaskSettings]] = TaskSettings
    """The model of the study's section ``task``."""
    defaults: ClassVar[Any] = {}
    """For a study's other sections: a mapping, or a function from the study as written to one."""
    simulator: Simulator | None = None
    """None for a task that only has labelled rows."""
    simulator_keys: ClassVar[tuple[str, ...] | None] = None
    """The settings whose files are the simulator's; by default all."""
    target: Target = Target("")
    """The output that tells whether a point is accepted, or the number that is to be learnt."""
    instance_columns: tuple[str, ...] = ()
    """The columns of a table of instances. Without any, there is one decision to make."""
    maximises: bool = False
    """Whether the user's objective is a gain. The ``cost`` is then its negative."""
    strategy_name: str = ""
    """What ``check`` calls the task's own way to learn or to search, if it has one."""

    def __init__(self, settings: Any) -> None:
        """Raise InputError for settings that make no sense."""

    def check(self) -> None:
        """Raise InputError for a study that cannot succeed. It runs before any simulation."""

    # Deciding

    def decider(self, constraint: Any, margin: float, solve: SolveSettings) -> Decider:
        """Build the model once. ``constraint`` is a ``Constraint``, or None if none is learnt."""
        raise InputError(f"the task {type(self).__name__} makes no decisions")

    def problem(self) -> Problem:
        """A fresh model, in which each of the simulator's decisions is a plain variable."""
        raise NotImplementedError

    def as_decided(self, constraint: Constraint) -> Constraint:
        """The constraint as decisions keep it, for any other model that embeds it."""
        return constraint

    # Instances

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Independent draws from the distribution that the certificate speaks of."""
        raise NotImplementedError

    def unseen(self, count: int, attempt: int, rng: np.random.Generator) -> pd.DataFrame:
        """Instances to judge a finished policy on. Of ``held_out`` there may be too few.

        Those come in random order, indexed by their place in it, and more begin with the same.
        """
        return self.instances(count, rng)

    held_out: HeldOut | None = None
    """Where ``instances`` come from a history: its latest, which only ``unseen`` gives."""

    @property
    def instance_ranges(self) -> Mapping[str, tuple[float, float]]:
        """What a certificate covers. For a column that is left out, many draws tell."""
        ends = zip(self.ranges.low.tolist(), self.ranges.high.tolist(), strict=True)
        known = dict(zip(self.ranges.names, ends, strict=True))
        known |= {i.name: (i.low, i.high) for i in self.call_plan.inputs if np.isfinite(i.low)}
        return {name: known[name] for name in self.instance_columns if name in known}

    def outline(self) -> list[str]:
        """For ``check`` to print: where the instances come from."""
        return []

    def draw_instances(self, count: int, rng: np.random.Generator) -> list[pd.DataFrame]:
        """In place of ``instances``, where each is a table that is decided whole: a schedule.

        The decider gets one table at a time. ``verify`` may get several, numbered by ``instance``.
        """
        raise NotImplementedError

    def split_instances(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """The schedules' instances in a user's table, as consecutive runs of its rows."""
        raise NotImplementedError

    # Checking a decision

    @cached_property
    def call_plan(self) -> CallPlan:
        """The calls that check a decision; by default one, with the simulator's inputs."""
        names = self.simulator.inputs if self.simulator else ()
        given = set(self.instance_columns)
        inputs = tuple(Input(name, "instance" if name in given else "decision") for name in names)
        return CallPlan(inputs, schedules=capabilities(self).schedules)

    def as_simulated(self, checked: pd.DataFrame) -> pd.DataFrame:
        """Checked rows, with what the simulator measured in place of a predicted ``cost``."""
        return checked

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """In place of ``call_plan``: the given rows, with ``verified`` and ``outcome`` added."""
        raise NotImplementedError

    def reference(self, instances: pd.DataFrame) -> np.ndarray:
        """The exact optimal cost of each instance, or NaN where it has no acceptable decision."""
        raise NotImplementedError

    def blame(self, instances: pd.DataFrame) -> str:
        """For a user: why these instances have no acceptable decision."""
        return ""

    # For method: classifier

    features: Features = Features.identity(())
    """What the surrogate reads."""
    hinges: Hinges = NO_HINGES
    """The terms that ``broken_rules`` may use beside the features' columns."""

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        """About ``count`` labelled rows. Rows with equal features stay on one side of a split."""
        raise NotImplementedError

    def repair(self, points: pd.DataFrame) -> pd.DataFrame:
        """Make mixtures of valid points valid, for example by rounding integer inputs."""
        return points

    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        """In place of the common refinement: a strategy with the result as ``state.trained``."""
        raise NotImplementedError

    proves_rules: bool = False
    """Whether refinement takes ``broken_rules``, and so simulates nothing but decisions."""

    def broken_rules(self, point: np.ndarray) -> Cuts:
        """Convex rules that reject this point, of shape (columns,), and no acceptable one."""
        raise NotImplementedError

    # For method: emulator, which also needs ``problem``, ``instances`` and ``decider``

    ranges: Inputs = Inputs((), np.empty(0), np.empty(0))
    """The simulated columns of a decision, and their ranges."""

    def limits(self, columns: Sequence[str]) -> list[Quantity]:
        """What must hold of the simulator's measurements, given the columns that it returned."""
        raise NotImplementedError

    def rejected(self, labels: pd.DataFrame) -> np.ndarray:
        """Which calls fail by a yes or no, whatever was measured."""
        return ~answered(labels)

    def earlier(self) -> pd.DataFrame:
        """Labels that cost nothing, as they were simulated before."""
        return pd.DataFrame(columns=list(self.ranges.names), dtype=float)

    # For method: tangents, on a simulator that is smooth but for taking the worst of its parts

    quantities: tuple[Quantity, ...] = ()
    """The limits and the costs, with scales over which they may be expected to vary."""
    confined: np.ndarray = np.empty(0, dtype=bool)
    """Which of ``ranges`` are decisions that a policy should keep near the optima's."""

    def tangents(self, point: np.ndarray, floors: np.ndarray, most: int) -> Planes:
        """At a scaled point, those of each quantity's ``most`` highest parts above its floor."""
        raise NotImplementedError

    def landmarks(self) -> pd.DataFrame:
        """A typical instance, and then extreme ones that a policy should still decide well."""
        raise NotImplementedError

    def starts(self, instance: pd.Series) -> pd.DataFrame:
        """Points for this instance that the simulator may be able to measure, the best first."""
        raise NotImplementedError

    def obstacles(self, solve: SolveSettings) -> str:
        """For a user: why some landmarks have no acceptable decision, and what to change."""
        return ""

    # For equations, where no emulator has named the limits

    def protected(self, limit: Quantity, point: np.ndarray, slopes: np.ndarray) -> Quantity:
        """A learnt limit with the name and the case that it has at a decision near it.

        The point and the slopes of its excess have the shape (inputs,), and the user's units.
        """
        return limit

    # Publishing

    def findings(self, lab: Lab, trained: Any, margin: float) -> Findings:
        """The task's own experiments. ``trained`` is ``Learnt``, or None if nothing is learnt."""
        return Findings()

    @staticmethod
    def store(settings: Any, folder: Path) -> None:
        """Add files of the task's own to a policy's folder."""

    @classmethod
    def restored(cls, settings: Any, folder: Path) -> Self:
        """The task of a stored policy, from what ``store`` wrote."""
        return cls(settings)


@dataclass(frozen=True)
class Capabilities:
    """What a task can do, by the members that it defines."""

    learns: bool
    """``sample``: a classifier or a regression can be trained."""
    measures: bool
    """``limits``: an emulator can be fitted, on a budget."""
    differentiates: bool
    """``tangents``: planes need no emulator."""
    draws: bool
    """``instances``: decisions can be refined, calibrated and certified."""
    schedules: bool
    """``draw_instances``: whole tables can be certified."""
    has_problem: bool
    """``problem``: a policy can be exported with its cost."""
    has_reference: bool
    """``reference``: the cost gap is known."""
    verifies: bool
    """``verify``: it checks decisions in its own way."""
    refines: bool
    """``refinement``: it refines in its own way."""
    reports: bool
    """``findings``: it has experiments or figures of its own."""


def capabilities(task: Task) -> Capabilities:
    """The one place that asks a task what it has."""

    def defines(member: str) -> bool:
        return member in vars(task) or getattr(type(task), member) is not getattr(Task, member)

    return Capabilities(
        learns=defines("sample"),
        measures=defines("limits"),
        differentiates=defines("tangents"),
        draws=defines("instances"),
        schedules=defines("draw_instances"),
        has_problem=defines("problem"),
        has_reference=defines("reference"),
        verifies=defines("verify"),
        refines=defines("refinement"),
        reports=defines("findings"),
    )


def simulator_of(task: Task) -> Simulator:
    if task.simulator is None:
        raise InputError("this task has no simulator, so nothing can be checked")
    return task.simulator


@cache
def with_defaults(own: type) -> type[Task]:
    """A task's class, with the members of ``Task`` that it leaves out."""
    if issubclass(own, Task):
        return own

    def reduced(task: Task) -> tuple[Any, ...]:
        return _blank, (own,), task.__getstate__()  # pickle cannot find this class by its name

    return type(own.__name__, (own, Task), {"__module__": own.__module__, "__reduce__": reduced})


def _blank(own: type) -> Task:
    return object.__new__(with_defaults(own))
