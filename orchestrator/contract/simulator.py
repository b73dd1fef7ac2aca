"""What the loop asks of a simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

RECORD = "_record"  # all that a simulator returned for a point, as JSON


class Simulator(Protocol):
    """Numbers in, typed outputs out. A row's result must not depend on the rest of its batch.

    It may also have any field of ``Traits`` as an attribute.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns of a point."""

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


class ElementsChanged(InputError):
    """An output's elements differ between two points."""


class Reading(Protocol):
    """Turns records into the columns that a study names. It remembers each output's elements."""

    @property
    def settled(self) -> bool:
        """Whether every output has been seen, so that the columns are final."""

    def usable(self, record: str) -> bool:
        """Whether a record holds what the study needs."""

    def frame(self, records: Sequence[str | None]) -> pd.DataFrame: ...


class Recorder(Protocol):
    """Of a simulator whose columns are known only from its answers, which are stored whole."""

    @property
    def declared(self) -> Mapping[str, type]:
        """The outputs under which typed columns may have been stored."""

    def record(self, points: pd.DataFrame) -> pd.DataFrame:
        """As ``simulate``, with the one output ``RECORD``."""

    def reading(self) -> Reading:
        """A reader that has seen no record yet."""


@dataclass(frozen=True)
class Restatement:
    """A simulator's points by what they stand for. Simulators that agree in it share labels."""

    fingerprint: str
    inputs: tuple[str, ...]
    points: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Traits:
    """The optional attributes of a simulator, with their defaults."""

    rows_per_call: int = 1
    """The batch size that it prefers, if its calls are slow to start."""
    resources: Mapping[str, float] = field(default_factory=dict)
    """What one call needs on Ray; by default a core."""
    restatement: Restatement | None = None
    """For one with an input that stands for others, to share more labels."""
    recorder: Recorder | None = None
    """For one whose whole answers are stored."""


def traits(simulator: Simulator) -> Traits:
    """The one place that asks a simulator what it has."""
    return Traits(
        **{name: getattr(simulator, name, usual) for name, usual in vars(Traits()).items()}
    )
