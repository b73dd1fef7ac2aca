"""What a surrogate reads and what it predicts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

OUTCOME = "outcome"  # of a simulation: "ok", "error" or "timeout"
MESSAGE = "message"  # the simulator's own words, where the outcome is not "ok"


def answered(labels: pd.DataFrame) -> np.ndarray:
    """Which rows the simulator finished. A crash or time-out is neither secure nor insecure."""
    if OUTCOME not in labels:
        return np.ones(len(labels), dtype=bool)
    return (labels[OUTCOME] == "ok").to_numpy(dtype=bool)


def elements(columns: Iterable[str], output: str) -> list[str]:
    """An output's columns: one for each element of a list or a mapping, or else its own.

    >>> elements(["v[0]", "v[bus_7]", "v_max"], "v"), elements(["v"], "v"), elements(["x"], "v")
    (['v[0]', 'v[bus_7]'], ['v'], [])
    """
    own = [name for name in columns if output_of(name) == output]
    return [name for name in own if name != output] or own


def output_of(column: str) -> str:
    """The output that a column belongs to."""
    return column.partition("[")[0] if column.endswith("]") else column


@dataclass(frozen=True)
class Features:
    """``matrix @ columns + offset``: one definition for both training and the MILP."""

    columns: tuple[str, ...]
    names: tuple[str, ...]
    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def identity(cls, columns: Sequence[str]) -> Self:
        """The columns themselves."""
        return cls(tuple(columns), tuple(columns), np.eye(len(columns)), np.zeros(len(columns)))

    def values(self, rows: pd.DataFrame) -> np.ndarray:
        """The features of each row of a table."""
        return rows[list(self.columns)].to_numpy(dtype=float) @ self.matrix.T + self.offset

    def expressions(self, variables: Mapping[str, Any]) -> list[Any]:
        """The features in terms of a model's variable, expression or number for each column."""
        terms = [variables[column] for column in self.columns]
        return [_affine(row, terms, at) for row, at in zip(self.matrix, self.offset, strict=True)]


def _affine(weights: np.ndarray, terms: Sequence[Any], offset: float) -> Any:
    from pyomo.environ import quicksum

    used = np.flatnonzero(weights).tolist()
    if len(used) == 1 and weights[used[0]] == 1 and offset == 0:
        return terms[used[0]]
    return quicksum((float(weights[i]) * terms[i] for i in used), float(offset))


@dataclass(frozen=True)
class Target:
    """The simulator output to learn: whether it equals ``accept``, or with None its value."""

    column: str
    accept: bool | int | float | str | None = True

    @property
    def regression(self) -> bool:
        return self.accept is None

    def accepted(self, labels: pd.DataFrame) -> np.ndarray:
        """Which rows the simulator confirms."""
        equal = (labels[self.column] == self.accept).to_numpy(dtype=bool, na_value=False)
        return equal & answered(labels)

    def values(self, labels: pd.DataFrame) -> np.ndarray:
        """What a learner fits: floats for a regression, otherwise True where accepted."""
        if self.regression:
            return labels[self.column].to_numpy(dtype=float)
        return self.accepted(labels)
