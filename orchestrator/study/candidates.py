"""What a way of learning hands to the certification."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from orchestrator.report.evidence import LimitsEvidence, MarginTrial
from orchestrator.study.certification import Certified
from orchestrator.task import Measured, Trained


@dataclass(frozen=True)
class Candidate:
    learnt: Trained | Measured
    margin: float
    metrics: Mapping[str, float]
    rounds: Sequence[Mapping[str, float]] = ()
    trials: Sequence[MarginTrial] = ()
    limits: LimitsEvidence | None = None


# One for each attempt. The generator is sent each attempt that missed, and may give up.
Candidates: TypeAlias = Generator[Candidate, Certified, None]
