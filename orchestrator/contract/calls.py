"""One trial, many calls: from a decision to the simulator's calls, and back to one verdict.

A trial is one instance with its decision. It has a row for each period, and a row takes a call of
the simulator for each scenario. All tables are long, so no column's name has to be taken apart.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from orchestrator.data.features import MESSAGE, OUTCOME, answered
from orchestrator.errors import InputError

INSTANCE = "instance"  # numbers the trials of a table in which each has several rows
PERIOD = "period"  # numbers the rows of a trial, from 0
SCENARIO = "scenario"  # the simulator's input that numbers the scenarios, from 0

Role: TypeAlias = Literal["decision", "instance"]


@dataclass(frozen=True)
class Input:
    """One number of a problem."""

    name: str
    role: Role
    low: float = -np.inf
    high: float = np.inf
    integer: bool = False
    simulated: bool = True
    """Whether the simulator gets it."""


def require_whole(rows: pd.DataFrame, inputs: Iterable[Input]) -> None:
    for name in (item.name for item in inputs if item.integer):
        for row, value in rows[name][rows[name] % 1 != 0].items():
            raise InputError(f"row {row + 1}: {name} is {value:g}, not a whole number")


@dataclass(frozen=True)
class CallPlan:
    """What it takes to check one decision on the simulator."""

    inputs: tuple[Input, ...]
    periods: int = 1
    scenarios: tuple[str, ...] = ()
    """Their names, as output files show them."""
    cost_outputs: tuple[str, ...] = ()
    """The outputs that the objective names. They are those of the first scenario."""
    schedules: bool = False
    """Whether a trial is a table of any length, so that only ``INSTANCE`` tells where it ends."""

    @property
    def simulated(self) -> list[str]:
        """The columns of a decision that the simulator reads."""
        return [item.name for item in self.inputs if item.simulated]

    @property
    def calls_per_row(self) -> int:
        return max(len(self.scenarios), 1)

    @property
    def calls_per_trial(self) -> int:
        return self.periods * self.calls_per_row

    def trials(self, rows: pd.DataFrame) -> np.ndarray:
        """The number of each row's trial, from 0.

        >>> CallPlan((), periods=2).trials(pd.DataFrame(index=range(4)))
        array([0, 0, 1, 1])
        """
        if self.schedules:
            return pd.factorize(rows[INSTANCE])[0]
        return np.arange(len(rows)) // self.periods

    def numbered(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With each row's instance and period in front, where an instance has several."""
        if self.periods == 1:
            return rows
        instance, period = np.divmod(np.arange(len(rows)), self.periods)
        place = pd.DataFrame({INSTANCE: instance, PERIOD: period}, index=rows.index)
        return pd.concat([place, rows.drop(columns=place.columns, errors="ignore")], axis=1)

    def require_whole_trials(self, rows: pd.DataFrame) -> None:
        """Of a user's table, whose column ``period`` may count from 0 or from 1."""
        if self.periods > 1 and PERIOD in rows and len(rows):
            counted = rows[PERIOD].to_numpy()
            due = np.arange(len(rows)) % self.periods + (counted[0] == 1)
            for row in np.flatnonzero(counted != due):
                raise InputError(
                    f"row {row + 1}: period is {counted[row]:g}, and {due[row]} is due. An "
                    f"instance is {self.periods} rows in order."
                )
        if left := len(rows) % self.periods:
            raise InputError(f"the last instance has {left} of its {self.periods} rows")

    def column(self, output: str, scenario: int) -> str:
        """The name of an output under one scenario, in a checked row and in a limit's name."""
        return f"{output} ({self.scenarios[scenario]})" if self.scenarios else output

    def by_scenario(self, labels: pd.DataFrame) -> pd.DataFrame:
        """Each call's outputs under the names that its scenario gives them."""
        if not self.scenarios:
            return labels
        costs, parts = self._outputs(labels.reset_index(drop=True))
        wide = [part.reindex(range(len(labels))).set_axis(labels.index) for part in (costs, *parts)]
        return pd.concat([labels[self.simulated], *wide], axis=1)

    def expand(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The simulator's inputs for each call. The index is the position of the call's row."""
        points = rows[self.simulated].reset_index(drop=True)
        if not self.scenarios:
            return points
        numbers = np.tile(np.arange(float(len(self.scenarios))), len(points))
        return points.loc[points.index.repeat(len(self.scenarios))].assign(**{SCENARIO: numbers})

    def reduce(self, labels: pd.DataFrame, accepted: np.ndarray) -> pd.DataFrame:
        """For each row: its outputs, its outcome, and whether every one of its calls passed.

        ``labels`` has the index that ``expand`` gave, and ``accepted`` has shape (calls,).
        """
        if not self.scenarios:
            return labels.assign(verified=accepted)
        costs, parts = self._outputs(labels)
        # A row's outcome is that of its first call that crashed, if any did.
        crashes_first = np.argsort(answered(labels), kind="stable")
        outcomes = labels.filter([OUTCOME, MESSAGE]).iloc[crashes_first]
        outcomes = outcomes[~outcomes.index.duplicated()].sort_index()
        verified = pd.Series(accepted, labels.index).groupby(level=0).all()
        return pd.concat([*parts, costs, outcomes], axis=1).assign(verified=verified)

    def _outputs(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """The cost's outputs, and those of each scenario's calls under its names for them."""
        others = [*self.simulated, SCENARIO, OUTCOME, MESSAGE]
        outputs, parts = labels.drop(columns=others, errors="ignore"), []
        for number in range(len(self.scenarios)):
            names = [self.column(name, number) for name in outputs]
            parts.append(outputs[labels[SCENARIO] == number].set_axis(names, axis=1))
        return outputs[labels[SCENARIO] == 0].reindex(columns=self.cost_outputs), parts


def side_by_side(rows: pd.DataFrame, periods: int) -> np.ndarray:
    """A long table's values, with shape (trials, periods · columns)."""
    return rows.to_numpy(dtype=float).reshape(len(rows) // periods, periods * rows.shape[1])


def take_trials(rows: pd.DataFrame, periods: int, numbers: np.ndarray) -> pd.DataFrame:
    """The rows of these trials, in this order."""
    places = (numbers[:, None] * periods + np.arange(periods)).ravel()
    return rows.iloc[places].reset_index(drop=True)
