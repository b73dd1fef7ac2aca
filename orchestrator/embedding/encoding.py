"""The variables and rows of a formulation, gathered as arrays and handed to Pyomo in one go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression


@dataclass(frozen=True, eq=False)
class Score:
    """``weights @ columns + constant``, which lies between ``low`` and ``high``."""

    columns: np.ndarray
    weights: np.ndarray
    constant: float
    low: float
    high: float


class Intervals(NamedTuple):
    """The intervals of one ``z`` among which ``columns`` choose: see ``solver.hints.Partition``."""

    feature: int
    start: np.ndarray
    end: np.ndarray
    columns: np.ndarray
    cumulative: bool = False


class Encoding:
    """Columns are numbered in order of creation. The first are the inputs, as shares of range."""

    def __init__(self, n_features: int) -> None:
        self._groups: dict[str, list[int]] = {}
        self._columns: list[tuple[float, float, bool]] = []
        self._rows: list[tuple[list[int], list[float], float, float]] = []
        self.z = self.variables("z", n_features)
        self.intervals: list[Intervals] = []
        self.choice: tuple[Any, np.ndarray] | None = None  # of trees: the boxes, and their columns

    @property
    def binaries(self) -> int:
        return sum(binary for _, _, binary in self._columns)

    def variables(
        self, name: str, count: int, low: Any = 0.0, high: Any = 1.0, binary: bool = False
    ) -> np.ndarray:
        """New columns, which join the Pyomo variable ``name``."""
        columns = np.arange(len(self._columns), len(self._columns) + count)
        ends = (np.broadcast_to(np.asarray(end, float), count).tolist() for end in (low, high))
        self._columns.extend(zip(*ends, [binary] * count, strict=True))
        self._groups.setdefault(name, []).extend(columns.tolist())
        return columns

    def row(
        self,
        columns: Sequence[Any] | np.ndarray,
        weights: Sequence[Any] | np.ndarray | float = 1.0,
        low: float = -math.inf,
        high: float = math.inf,
    ) -> None:
        """``low <= weights @ columns <= high``."""
        values = np.asarray(weights, dtype=float)
        listed = values.tolist() if values.ndim else [float(values)] * len(columns)
        self._rows.append(
            (np.asarray(columns, dtype=int).tolist(), listed, float(low), float(high))
        )

    def forbid(self) -> None:
        """Make the model infeasible, in a way that every solver interface passes on."""
        self.row(self.variables("impossible", 1), low=2)

    def to_block(self) -> tuple[Any, list[Any]]:
        """A Pyomo block, and the variable of each column."""
        block = pyo.Block(concrete=True)
        variables: list[Any] = [None] * len(self._columns)
        for name, columns in self._groups.items():
            component = pyo.Var(range(len(columns)))
            block.add_component(name, component)
            for column, variable in zip(columns, component.values(), strict=True):
                low, high, binary = self._columns[column]
                if binary:
                    variable.domain = pyo.Binary
                variable.lower, variable.upper = low, high
                variables[column] = variable
        block.rows = pyo.ConstraintList()
        for columns, weights, low, high in self._rows:
            body = linear([variables[column] for column in columns], weights)
            if not body.nargs():
                body = linear(variables[:1], [1.0])  # z is in [0, 1]: always or never true
                low, high = (0, math.inf) if low <= 0 <= high else (2, math.inf)
            block.rows.add((body, low) if low == high else (low, body, high))
        return block, variables


def linear(variables: Sequence[Any], weights: Sequence[float]) -> Any:
    """``Σ weight · variable``, without the cost of Pyomo's operators."""
    pairs = zip(weights, variables, strict=True)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs if pair[0]])
