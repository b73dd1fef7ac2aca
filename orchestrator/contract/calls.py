"""One trial, many calls: from a decision to the simulator's calls, and back to one verdict.

A trial is one instance with its decision and its outcome. It has a row for each period. A row
takes a call of the simulator for each scenario, and for each use of its envelopes that is tried.
Where the outcome is not known, several are tried. Tables are long, so no name is taken apart.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from orchestrator.data.features import MESSAGE, OUTCOME, answered
from orchestrator.errors import InputError
from orchestrator.surrogates.pieces import LearnedLimits, Quantity
from orchestrator.surrogates.probes import MOST_PROBES

INSTANCE = "instance"  # numbers the trials of a table in which each has several rows
PERIOD = "period"  # numbers the rows of a trial, from 0
SCENARIO = "scenario"  # the simulator's input that numbers the scenarios, from 0

Role: TypeAlias = Literal["decision", "instance", "unknown"]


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
    vector: str | None = None
    key: int | str | None = None
    """Its place in that vector: a number in a list, or a name in a mapping."""
    envelope_from: float | None = None
    """Of a decision that is a limit: anything from here up to the decided value may be used."""
    mean: float = 0.0
    sd: float | None = None
    """Of an unknown that is normal, and independent of all else."""

    @property
    def is_drawn(self) -> bool:
        """Whether a table of instances, from ranges, a function or a history, has its column."""
        return self.role != "decision" and self.sd is None


def packed(inputs: Iterable[Input], row: Mapping[str, Any]) -> dict[str, Any]:
    """A row with each vector as one list or mapping, as a simulator gets it.

    >>> packed([Input("x[0]", "decision", vector="x", key=0)], {"x[0]": 1.5, "y": 2})
    {'y': 2, 'x': [1.5]}
    """
    found = dict(row)
    for item in inputs:
        if item.vector and isinstance(item.key, int):
            found.setdefault(item.vector, []).append(found.pop(item.name))
        elif item.vector:
            found.setdefault(item.vector, {})[item.key] = found.pop(item.name)
    return found


def spread_out(
    inputs: Iterable[Input], given: Any, elements: Callable[[Any], Any] = lambda vector: vector
) -> dict[str, Any]:
    """The reverse, for a caller's mapping. ``elements`` makes a list's elements indexable."""
    found = {key: given[key] for key in given.keys()}  # noqa: SIM118
    sizes = Counter(item.vector for item in inputs)
    for item in inputs:
        if item.vector in given.keys() and item.name not in found:  # noqa: SIM118
            vector = given[item.vector]
            try:
                vector = elements(vector) if isinstance(item.key, int) else vector
                if len(vector) != sizes[item.vector]:
                    raise IndexError
                found[item.name] = vector[item.key]
            except (TypeError, LookupError):
                raise InputError(
                    f"{item.vector} must have {sizes[item.vector]} elements, one under {item.key!r}"
                ) from None
            found.pop(str(item.vector), None)
    return found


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
        return [item.name for item in self.inputs if item.simulated and item.role != "unknown"]

    @property
    def unknowns(self) -> list[str]:
        return [item.name for item in self.inputs if item.role == "unknown"]

    @property
    def envelopes(self) -> list[Input]:
        return [item for item in self.inputs if item.envelope_from is not None]

    @property
    def calls_per_row(self) -> int:
        """At most, where the outcome is known."""
        return max(len(self.scenarios), 1) * (MOST_PROBES if self.envelopes else 1)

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
        return pd.concat([labels[[*self.simulated, *self.unknowns]], *wide], axis=1)

    def searches(self, rows: pd.DataFrame) -> bool:
        """Whether the check of these rows has to look for their worst uses or outcomes."""
        return bool(self.envelopes) or not set(self.unknowns) <= set(rows.columns)

    def expand(self, rows: pd.DataFrame, limits: LearnedLimits | None = None) -> pd.DataFrame:
        """The simulator's inputs for each call. The index is the position of the call's row.

        A row's first call is the plain one, with full use of its envelopes.
        """
        rows = rows.reset_index(drop=True)
        parts = []
        for scenario in range(max(len(self.scenarios), 1)):
            if self.searches(rows):
                assert limits is not None
                points = self._searched(rows, limits, scenario)
            else:
                points = rows[[*self.simulated, *self.unknowns]]
            parts.append(points.assign(**{SCENARIO: float(scenario)}) if self.scenarios else points)
        return pd.concat(parts).sort_index(kind="stable")

    def _searched(self, rows: pd.DataFrame, limits: LearnedLimits, scenario: int) -> pd.DataFrame:
        assert limits.probes is not None
        scaled, recorded = limits.inputs.scaled(rows), set(self.unknowns) <= set(rows.columns)
        tightness = limits.excess(scaled) + limits.margins
        own = np.array([quantity.scenario == scenario for quantity in limits.quantities])
        places, uses, outcomes = limits.probes.to_try(scaled, tightness, own, recorded)
        points = rows.loc[places, self.simulated].astype(float)
        names = [item.name for item in self.envelopes]
        starts = np.array([item.envelope_from for item in self.envelopes], dtype=float)
        used = np.where(uses == 1, points[names], starts + uses * (points[names] - starts))
        points[names] = used
        if recorded:
            outcomes = rows.loc[places, self.unknowns].to_numpy(dtype=float)
        points = pd.concat([points, pd.DataFrame(outcomes, points.index, self.unknowns)], axis=1)
        return self.possible(points)

    def possible(self, points: pd.DataFrame) -> pd.DataFrame:
        """Made-up uses and outcomes, within their ranges and whole where they must be."""
        points = points.copy()
        for item in self.inputs:
            if item.role == "unknown":
                points[item.name] = points[item.name].clip(item.low, item.high)
            if item.integer and (item.role == "unknown" or item.envelope_from is not None):
                points[item.name] = points[item.name].round() + 0.0
        return points

    def reduce(
        self, labels: pd.DataFrame, accepted: np.ndarray, limits: Sequence[Quantity] = ()
    ) -> pd.DataFrame:
        """For each row: its outputs, its outcome, and whether every one of its calls passed.

        ``labels`` has the index that ``expand`` gave, and ``accepted`` has shape (calls,). Of
        several calls, an output with one of these ``limits`` shows the value that came nearest.
        """
        if not self.scenarios and labels.index.is_unique:
            return labels.assign(verified=accepted)
        # A row's outcome is that of its first call that crashed, or else was rejected.
        worst_first = np.lexsort([accepted, answered(labels)])
        costs = _first(self._outputs(labels)[0])
        parts = self._outputs(labels.iloc[worst_first])[1]
        parts = [
            _nearest(part.drop(columns=costs.columns, errors="ignore"), limits) for part in parts
        ]
        outcomes = _first(labels.filter([OUTCOME, MESSAGE]).iloc[worst_first])
        verified = pd.Series(accepted, labels.index).groupby(level=0).all()
        return pd.concat([*parts, costs, outcomes], axis=1).assign(verified=verified)

    def _outputs(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """The cost's outputs, and those of each scenario's calls under its names for them."""
        others = [*self.simulated, *self.unknowns, SCENARIO, OUTCOME, MESSAGE]
        outputs, parts = labels.drop(columns=others, errors="ignore"), []
        if not self.scenarios:
            return outputs.reindex(columns=self.cost_outputs), [outputs]
        for number in range(len(self.scenarios)):
            names = [self.column(name, number) for name in outputs]
            parts.append(outputs[labels[SCENARIO] == number].set_axis(names, axis=1))
        return outputs[labels[SCENARIO] == 0].reindex(columns=self.cost_outputs), parts


def _first(calls: pd.DataFrame) -> pd.DataFrame:
    return calls[~calls.index.duplicated()].sort_index()


def _nearest(calls: pd.DataFrame, limits: Sequence[Quantity]) -> pd.DataFrame:
    """Each row's first call, but for each limited output its value with the least room."""
    rows, room = _first(calls), dict[str, np.ndarray]()
    if calls.index.is_unique:
        return rows
    for limit in limits:
        if limit.kind == "limit" and limit.column in calls:
            values = calls[limit.column].to_numpy(float, na_value=np.nan)
            own = limit.sign * (limit.bound - values)
            room[limit.column] = np.fmin(own, room.get(limit.column, np.inf))
    nearest = {name: _first(calls[name].iloc[np.argsort(left)]) for name, left in room.items()}
    return rows.assign(**nearest)


def side_by_side(rows: pd.DataFrame, periods: int) -> np.ndarray:
    """A long table's values, with shape (trials, periods · columns)."""
    return rows.to_numpy(dtype=float).reshape(len(rows) // periods, periods * rows.shape[1])


def take_trials(rows: pd.DataFrame, periods: int, numbers: np.ndarray) -> pd.DataFrame:
    """The rows of these trials, in this order."""
    places = (numbers[:, None] * periods + np.arange(periods)).ravel()
    return rows.iloc[places].reset_index(drop=True)
