"""What the loop asks of a method."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from orchestrator.certifying.certificate import Certificate
from orchestrator.certifying.checks import Checked
from orchestrator.contract.findings import Learnt
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task
from orchestrator.lab.lab import StudyLab
from orchestrator.report.evidence import LimitsEvidence, MarginTrial
from orchestrator.sections import Study
from orchestrator.surrogates.pieces import LearnedLimits


class Teacher(Protocol):
    """Learnt limits as functions of scaled points, with their margins, for equations to follow."""

    @property
    def limits(self) -> LearnedLimits:
        """The quantities and their margins, and one piece whose planes of the cost can stay."""

    @property
    def aim(self) -> float:
        """The share of failures that a policy should stay below."""

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Shape (points, quantities). A limit holds, with its margin, where it is at most 0."""

    def slopes(self, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Row i is the gradient of ``quantities[i]`` at point i."""

    def failure_rate(self, points: np.ndarray) -> float:
        """The expected share of failed trials among these decisions, which have a row a period."""


@dataclass(frozen=True)
class Candidate:
    """A policy that awaits its certification, and what the report says of how it was found."""

    learnt: Learnt | None
    margin: float
    metrics: Mapping[str, float] = field(default_factory=dict)
    rounds: Sequence[Mapping[str, float]] = ()
    trials: Sequence[MarginTrial] = ()
    limits: LimitsEvidence | None = None
    teacher: Teacher | None = None
    """Where the method knows more than its constraint holds."""

    @property
    def constraint(self) -> Constraint | None:
        return self.learnt.constraint if self.learnt else None


@dataclass(frozen=True)
class Miss:
    """An attempt at the certificate that missed its target."""

    certificate: Certificate
    checked: Checked


Candidates: TypeAlias = Generator[Candidate, Miss, None]


class Method(Protocol):
    """A method is a module with these two functions."""

    def plan(self, study: Study, task: Task) -> int | None:
        """The simulations that learning will take, if that is known ahead.

        It raises InputError if the method cannot run this study.
        """

    def candidates(self, lab: StudyLab) -> Candidates:
        """One for each attempt. The generator is sent each miss, and may give up."""
