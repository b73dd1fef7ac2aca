"""What the loop asks of a method."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from orchestrator.certifying.certificate import Certificate
from orchestrator.certifying.checks import Checked
from orchestrator.contract.findings import Learnt
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task
from orchestrator.lab.lab import StudyLab
from orchestrator.report.evidence import LimitsEvidence, MarginTrial
from orchestrator.sections import Study


@dataclass(frozen=True)
class Candidate:
    """A policy that awaits its certification, and what the report says of how it was found."""

    learnt: Learnt | None
    margin: float
    metrics: Mapping[str, float] = field(default_factory=dict)
    rounds: Sequence[Mapping[str, float]] = ()
    trials: Sequence[MarginTrial] = ()
    limits: LimitsEvidence | None = None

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
