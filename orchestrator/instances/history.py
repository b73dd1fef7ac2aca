"""Instances from a table in time order. The latest are held out, for the certification alone."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.calls import PERIOD, CallPlan, side_by_side, take_trials
from orchestrator.data.features import output_of
from orchestrator.data.tables import conform, read_table
from orchestrator.data.tables.names import loose
from orchestrator.errors import InputError

_MOST_COLUMNS = 10_000  # that are looked for; a larger size is refused later
_ROOM = 0.1  # of a column's range, on either side, for values that are yet to come
_ALIKE = 0.5  # a correlation between neighbours
_ALIKE_QUANTILE = 0.75  # of the columns' correlations, which stands for the table's
_FEWEST = 10  # instances from which a correlation is read


def declared(path: Path, inputs: dict[str, Any], taken: set[str]) -> dict[str, Any]:
    """Inputs in their long form, with the table's ranges where the study gives none.

    If it names none, they are all the table's numbers but those that count time.
    """
    if not all(isinstance(item, dict) for item in inputs.values()):
        return inputs  # it is refused by its place in the study
    if inputs and all({"low", "high"} <= set(item) for item in inputs.values()):
        return inputs
    columns = {name: _columns(name, item) for name, item in inputs.items()}
    table = read_table(path, [column for own in columns.values() for column in own])
    if not inputs:
        counters = {PERIOD, "instance", "day", "date", "time", "timestamp", *map(loose, taken)}
        numbers = table.select_dtypes("number")
        inputs = {name: {} for name in numbers if loose(output_of(name)) not in counters}
    if not len(table) or not inputs:
        raise InputError(f"{path} has no rows of numbers")
    found = {}
    for name, item in inputs.items():
        values = table[columns.get(name, [name])].to_numpy(dtype=float)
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


class History:
    """Equal instances count once, where they first appear."""

    def __init__(self, path: Path, plan: CallPlan, held_out: int | None) -> None:
        inputs = [item for item in plan.inputs if item.is_drawn]
        names, self._periods = [item.name for item in inputs], plan.periods
        table = read_table(path, names)
        if plan.periods > 1 and any(loose(str(name)) == PERIOD for name in table):
            table = conform(table, [PERIOD], str(path))
        for item in inputs:
            values = table[item.name]
            for row, value in values[~values.between(item.low, item.high)].items():
                raise InputError(
                    f"{path}, row {row + 1}: {item.name} is {value:g}, outside its range"
                )
        try:
            plan.require_whole_trials(table)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        self._rows = distinct(table[names], plan.periods)
        self.count = len(self._rows) // plan.periods
        self._held = self.count // 3 if held_out is None else held_out
        if not 0 < self._held < self.count:
            raise InputError(
                f"{path} has {self.count:,} distinct instances, too few to hold out "
                f"{max(self._held, 1):,} and learn from the rest"
            )

    def earlier(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        numbers = rng.integers(self.count - self._held, size=count)
        return take_trials(self._rows, self._periods, numbers)

    def unseen(self, count: int, attempt: int) -> pd.DataFrame:
        """Every attempt has its own, spread over all that is held out."""
        shares = max(self._held // max(count, 1), 1)
        if attempt > shares:
            raise InputError(
                f"attempt {attempt} of the certification needs {attempt * count:,} held-out "
                f"instances, and the history has {self._held:,}. Lower certify.attempts."
            )
        numbers = np.arange(self.count - self._held, self.count)[attempt - 1 :: shares][:count]
        return take_trials(self._rows, self._periods, numbers)


def distinct(rows: pd.DataFrame, periods: int) -> pd.DataFrame:
    first = ~pd.DataFrame(side_by_side(rows, periods)).duplicated()
    return take_trials(rows, periods, np.flatnonzero(first))


def worth(instances: pd.DataFrame) -> int | None:
    """How many independent instances these are worth, if neighbours are much alike.

    With a correlation ρ from one to the next, that is n (1 − ρ) / (1 + ρ).
    """
    values = instances.loc[:, instances.std() > 0].to_numpy()
    if len(values) < _FEWEST or not values.size:
        return None
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    alike = float(np.quantile((values[1:] * values[:-1]).mean(axis=0), _ALIKE_QUANTILE))
    return max(round(len(values) * (1 - alike) / (1 + alike)), 1) if alike > _ALIKE else None
