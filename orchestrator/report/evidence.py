"""What a study found, as plain records for the summary, the report and the tracker."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import Certificate
from orchestrator.contract.findings import Section
from orchestrator.contract.task import Task
from orchestrator.labelling.pace import Utilisation
from orchestrator.sections import Param, Study
from orchestrator.surrogates.pieces import LearnedLimits

SUMMARY_FORMAT = 1


@dataclass(frozen=True)
class MarginTrial:
    """One margin, judged by its decisions on the calibration instances."""

    number: int
    margin: float
    params: Mapping[str, Param]
    instances: int
    unsolved: int
    violations: int
    mean_cost: float | None
    """Over the instances that have a decision."""
    cost_gap_percent: float | None
    """Against the task's exact reference, over the decisions that the simulator confirms."""
    test_error: float
    """Share of the test rows that the surrogate misclassifies."""
    chosen: bool = False

    @property
    def failure_rate(self) -> float:
        """The control error: the share of instances without a confirmed decision."""
        return (self.unsolved + self.violations) / self.instances


@dataclass(frozen=True)
class Size:
    """A policy of at most so many equations."""

    count: int
    cost: float
    """The estimated mean for an instance; NaN where no such policy was found."""
    chosen: bool = False


@dataclass(frozen=True)
class Safety:
    """What safety costs, on the emulator. Each cost is a change of the policy's mean, on the same
    instances."""

    aim: float
    """The share of failures that the policy's margins were set for."""
    target: float
    """The share that its certificate may show."""
    risks: Mapping[float, float]
    """The change of cost under margins for each of these shares."""
    unknowns: Mapping[str, float]
    """The change if each of these were known when deciding. A vector counts as one."""
    all_unknowns: float
    scale: float
    """The mean size of an instance's cost."""


@dataclass(frozen=True)
class LimitsEvidence:
    """What learning from measurements knows of its own result."""

    limits: LearnedLimits
    prices: np.ndarray
    """For each quantity, the mean cost of one more scale of it."""
    binding: np.ndarray
    """For each quantity, the share of decisions that lie on it."""
    errors: np.ndarray
    """For each quantity, the emulator's usual error at a decision, as a share of its scale."""
    kinked: tuple[str, ...]
    """Single outputs that behave like the worst of many values."""
    cost: float
    """The policy's mean cost on the emulator."""
    planes_percent: float
    """By how much the planes raise that, at equal margins."""
    unsolved: float
    """The estimated share of instances that the limits leave without a decision."""
    rounds: Sequence[Mapping[str, float]]
    spent: int
    budget: int
    periods: int
    accepted: int
    """Labels that the simulator accepted."""
    sizes: Sequence[Size] = ()
    """With equations: the chosen size and some others, on the same instances."""
    full_cost: float = np.nan
    """The mean cost of the full policy on those."""
    task: Task | None = None
    """It tells the decisions from the instances."""
    labels: pd.DataFrame | None = None
    """Those that were learnt from."""
    safety: Safety | None = None


@dataclass(frozen=True)
class Simulations:
    """Points that this run simulated, and points that it found in the label store."""

    new: int = 0
    cached: int = 0
    learning: int = 0
    """Of both, those before certification, which is what a budget counts."""
    certification: int = 0
    rechecked: int = 0
    """Further calls at stored points, to see whether the simulator still gives their labels."""
    promotion: int = 0
    """Of the new and the cached ones, those that judged the champion and its challenger."""


@dataclass(frozen=True)
class Summary:
    """The content of ``summary.json``."""

    study: str
    run_id: str | None
    met: bool
    verdict: str
    output: str
    simulations: Simulations
    margin: float | None
    surrogate: Mapping[str, float]
    certificate: Certificate | None
    cost_gap_percent: float | None
    seconds: Mapping[str, float]
    results: Mapping[str, Any]
    utilisation: Utilisation | None = None
    """None if nothing was simulated."""
    files: Mapping[str, str] = field(default_factory=dict)
    """A hash of each other file in the folder, which shows that a later run may replace it."""

    def to_dict(self) -> dict[str, Any]:
        return {"format": SUMMARY_FORMAT, **asdict(self)}


@dataclass(frozen=True)
class Evidence:
    """Everything that the report shows. A stage that did not run leaves its part empty."""

    study: Study
    summary: Summary
    trials: Sequence[MarginTrial] = ()
    refinement: Sequence[Mapping[str, float]] = ()
    """Each round's metrics. The common strategy gives ``failure_rate``, ``unsolved``,
    ``violations``, ``mean_cost``, ``rows`` and ``cuts``; a task's own may give others."""
    sections: Sequence[Section] = ()
    in_a_sweep: bool = False
