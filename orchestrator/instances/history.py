"""Instances from a table of past ones. The latest are held out, for the certification alone."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.calls import PERIOD, CallPlan, take_trials
from orchestrator.contract.held_out import HeldOut
from orchestrator.data.features import output_of
from orchestrator.data.tables import conform, read_table
from orchestrator.data.tables.cells import numbers_in
from orchestrator.data.tables.names import identifier, loose
from orchestrator.data.tables.times import TIME_NAMES, read_times
from orchestrator.errors import InputError
from orchestrator.instances.chronology import chronology, written

_MOST_COLUMNS = 10_000  # that are looked for; a larger size is refused later
_ROOM = 0.1  # of a column's range, on either side, for values that are yet to come
_HELD_PART = 3  # of a history, so that its certificate speaks of more than a few days
_YEAR = pd.Timedelta(days=365)  # holds every season, so that more need not be held out
_ROWS_OF_A_DAY = 24  # where a table has no dates. A wrong guess leaves the bound valid.
_COLUMNS_NAMED = 12
_ROW_NUMBERS = re.compile(r"column \d+|Unnamed: \d+")  # as pandas writes its index
_CODE = re.compile(r"0\d+|\d{16,}")
_NO_VALUE = re.compile(r"(?i)[-–?.]*|#?n[/.]?[aev]\.?|nan|null|none|missing|#.+")


def declared(path: Path, inputs: dict[str, Any], taken: set[str]) -> dict[str, Any]:
    """Inputs in their long form, with the table's ranges where the study gives none.

    If it names none, they are all the table's numbers but those that count time.
    """
    if not all(isinstance(item, dict) for item in inputs.values()):
        return inputs  # it is refused by its place in the study
    if inputs and all({"low", "high"} <= set(item) for item in inputs.values()):
        return inputs
    inputs = inputs or {name: {} for name in _measured(path, taken)}
    if not inputs:
        raise InputError(f"{path} has no rows of numbers")
    columns = {name: _columns(name, item) for name, item in inputs.items()}
    table = read_table(path, [column for own in columns.values() for column in own])
    found = {}
    for name, item in inputs.items():
        values = table[columns[name]].to_numpy(dtype=float)
        low, high = values.min(axis=0), values.max(axis=0)
        room = 0 if item.get("integer") else _ROOM * (high - low)
        ends = {
            "low": np.where(low >= 0, np.maximum(low - room, 0), low - room),
            "high": high + room,
        }
        is_vector = bool(item.get("size") or item.get("names"))
        found[name] = {k: v.tolist() if is_vector else v.item() for k, v in ends.items()} | item
    return found


def _columns(name: str, item: dict[str, Any]) -> list[str]:
    size = item.get("size")
    keys = item.get("names") or range(min(size, _MOST_COLUMNS) if isinstance(size, int) else 0)
    return [f"{name}[{key}]" for key in keys] or [name]


def _measured(path: Path, taken: set[str]) -> list[str]:
    """The names of the columns of numbers, also of one in which a word marks a gap."""
    table = read_table(path)
    times = read_times(table, str(path))
    others = {
        PERIOD,
        "instance",
        *TIME_NAMES,
        *map(loose, [*taken, *(times.columns if times else ())]),
    }
    return [
        identifier(name)
        for name in map(str, table)
        if loose(output_of(name)) not in others
        and not _ROW_NUMBERS.fullmatch(name)
        and _holds_numbers(table[name])
    ]


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "iuf":
        return bool(column.notna().any())
    cells = [cell for cell in column.dropna().astype(str) if not _NO_VALUE.fullmatch(cell)]
    return 2 * numbers_in(cells) > len(cells) and not any(map(_CODE.fullmatch, cells))


def spread_over(days: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random order that takes one instance from every day before a second from any.

    A day with fewer instances sits out some rounds, so that each instance is as likely to come
    early. Failures in such a stratified sample vary less than binomial ones, whose bound so holds.
    """
    _, day, sizes = np.unique(days, return_inverse=True, return_counts=True)
    rounds = np.empty(len(days))
    rounds[np.argsort(day, kind="stable")] = np.concatenate(
        [rng.choice(sizes.max(), size, replace=False) for size in sizes]
    )
    return np.argsort(rounds + rng.random(len(days)))


class History:
    """Equal instances all count, since how often one comes is part of the distribution."""

    def __init__(self, path: Path, plan: CallPlan, held_out: int | None) -> None:
        inputs = [item for item in plan.inputs if item.is_drawn]
        names, periods = [item.name for item in inputs], plan.periods
        table = read_table(path, names)
        if periods > 1 and any(loose(str(name)) == PERIOD for name in table):
            table = conform(table, [PERIOD], str(path))
        for item in inputs:
            values = table[item.name]
            for row, value in values[~values.between(item.low, item.high)].items():
                raise InputError(
                    f"{path}, row {row + 1}: {item.name} is {value:g}, outside its range"
                )
        self._order = order = chronology(table, names, periods, str(path))
        table = table.iloc[order.rows].reset_index(drop=True)
        try:
            # Where there are times, they have told the instances apart.
            plan.require_whole_trials(table if order.local is None else table[names])
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        self._name, self._rows, self._periods = path.name, table[names], periods
        self.count, local = len(table) // periods, order.local
        held = self.usually_held if held_out is None else held_out
        if not 0 < held < self.count:
            raise InputError(
                f"{path} has {self.count:,} instances, too few to hold out "
                f"{max(held, 1):,} and learn from the rest"
            )
        self._first = first = (self.count - held) * periods
        self.held_out = HeldOut(
            count=held,
            rows=self._rows[first:],
            earlier=self._rows[:first],
            span=self._span(first, len(table)),
            days=None if local is None else local[first:].dt.normalize().to_numpy(),
            total=self.count,
            total_days=None
            if local is None
            else (local.max() - local.min()) / pd.Timedelta(days=1),
            notes=order.notes,
        )

    @property
    def usually_held(self) -> int:
        """The latest third, and at most a year."""
        local, most = self._order.local, self.count
        if local is not None:
            most = int((local > local.max() - _YEAR).sum()) // self._periods
        return min(self.count // _HELD_PART, most)

    def earlier(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        numbers = rng.integers(self.count - self.held_out.count, size=count)
        return take_trials(self._rows, self._periods, numbers)

    def unseen(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Held-out instances at random, each at most once. The index is that in ``held_out``."""
        held, rows = self.held_out, self.held_out.rows
        days = np.arange(len(rows)) // _ROWS_OF_A_DAY if held.days is None else held.days
        numbers = spread_over(days[:: self._periods], rng)[:count]
        places = take_trials(pd.DataFrame({"at": range(len(rows))}), self._periods, numbers)["at"]
        return rows.reset_index(drop=True).iloc[places]

    def outline(self) -> list[str]:
        """For a user: what is learnt from, and what is certified on."""
        names, held = list(self._rows.columns), self.held_out
        more = len(names) - _COLUMNS_NAMED
        shown = ", ".join(names[:_COLUMNS_NAMED]) + f" and {more:,} more" * (more > 0)
        said = [
            f"Of {self._name} it reads {shown}.",
            f"It learns from {self.count - held.count:,} instances ({self._span(0, self._first)}), "
            f"and certifies on a random sample of the latest {held.count:,} ({held.span}).",
        ]
        if self._order.local is None:
            said.append("The table has no dates, so its rows are taken to be in time order.")
        return [*said, *held.notes]

    def _span(self, start: int, end: int) -> str:
        if (local := self._order.local) is not None:
            return f"{written(local[start])} to {written(local[end - 1])}"
        return f"rows {self._order.rows[start] + 1:,} to {self._order.rows[end - 1] + 1:,}"
