"""What a task is told of the result, and what it adds to the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from orchestrator.learning.training import Trained
from orchestrator.sections import TaskSettings
from orchestrator.surrogates.pieces import LearnedLimits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Measured:
    """Limits that were learnt from measurements, and the labels behind them."""

    constraint: LearnedLimits
    train: pd.DataFrame


Learnt: TypeAlias = Trained | Measured


@dataclass(frozen=True)
class Section:
    """A part of the report. All text is plain, never markup."""

    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: pd.DataFrame | None = None
    entries: Sequence[tuple[str, str]] = ()
    """Each is a heading, and a line such as an equation that is too long for a table."""
    files: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Tables that go beside the report, by the name of their file."""


@dataclass(frozen=True)
class Findings:
    """What a task adds to the evidence of the common loop."""

    results: Mapping[str, Any] = field(default_factory=dict)
    """JSON values for ``results`` in the summary. Numbers also become MLflow metrics."""
    sections: Sequence[Section] = ()
    decisions: pd.DataFrame | None = None
    """Replaces the certification's decisions in the output folder."""
    met: bool = True
    """False where the task missed a target of its own, which gives exit status 3."""
    verdict: str = ""
    """A sentence or two, after the certificate's."""
    cost_gap_percent: float | None = None
    """Replaces the gap that the certification measured."""
    policy_settings: TaskSettings | None = None
    """Replaces the task's settings in the policy, to leave out a file that only training needs."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Where nothing is certified, the ends of each instance column for the policy's `in_range`."""
