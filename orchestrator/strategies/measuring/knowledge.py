"""The labels of a study on a budget, and the emulator that they give."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.features import MESSAGE, answered, elements
from orchestrator.data.scenarios import SCENARIO, in_scenario, scenarios_of
from orchestrator.errors import InputError, RunError
from orchestrator.learning.emulation.emulator import Emulator, Memory, fit_emulator
from orchestrator.learning.emulation.observations import observe
from orchestrator.learning.emulation.scenarios import fit_over_scenarios
from orchestrator.strategies.measuring.margins import (
    Surprises,
    surprised,
)
from orchestrator.task import Ahead, Asking, Quantity

SOURCE = "orchestrator_source"  # a column of the rows: "earlier", "design" or "decision"


@dataclass(frozen=True)
class Knowledge:
    """The labels so far, and what each fit hands on to the next."""

    rows: pd.DataFrame
    spent: int
    memory: Memory = field(default_factory=Memory)
    important: tuple[str, ...] = ()
    surprises: Surprises = field(default_factory=dict)
    optima: np.ndarray | None = None
    history: tuple[dict[str, float], ...] = ()
    pending: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Points that count as spent and are being simulated, with their source."""

    def known(self, task: Any) -> np.ndarray:
        return np.empty((0, len(task.ranges.names))) if self.optima is None else self.optima

    def unknown(self, task: Any, points: np.ndarray) -> pd.DataFrame:
        """The scaled points in the simulator's units, without those that have a label."""
        table = _unscaled(task, points[:, : len(task.ranges.names)])
        if scenarios_of(task)[0]:
            table[SCENARIO] = points[:, -1]
        known = [part[table.columns] for part in (self.rows, self.pending) if len(part)]
        repeated = pd.concat([*known, table]).duplicated().to_numpy()
        return table[~repeated[sum(map(len, known)) :]].reset_index(drop=True)

    def emulator(self, task: Any, rng: np.random.Generator) -> Emulator:
        rows = self.rows[answered(self.rows)]
        if not len(rows):
            raise RunError(f"the simulator failed on every point: {self.rows[MESSAGE].iloc[-1]}")
        outputs = dict.fromkeys(name.partition("@")[0] for name in task.problem().outputs)
        costs = [Quantity(name, sign, 0.0, "cost") for name in outputs for sign in (1, -1)]
        decided = (rows[SOURCE] == "decision").to_numpy()
        focus = decided * np.cumsum(decided) / max(decided.sum(), 1)
        wanted = [*task.limits(list(rows.columns)), *costs]
        seen = observe(rows, task.ranges, wanted, task.rejected(rows), focus)
        if not (names := scenarios_of(task))[0]:
            return fit_emulator(seen, self.memory, self.important, rng)
        numbers = rows[SCENARIO].to_numpy(dtype=int)
        return fit_over_scenarios(seen, names, numbers, self.memory, self.important, rng)

    def awaiting(self, points: pd.DataFrame, source: str) -> "Knowledge":
        """With these points paid for, after those that are pending."""
        fresh = points.assign(**{SOURCE: source})
        queue = pd.concat([self.pending, fresh], ignore_index=True) if len(self.pending) else fresh
        return replace(self, spent=self.spent + len(fresh), pending=queue)

    def collect(self, count: int, emulator: Emulator | None, task: Any) -> Asking["Knowledge"]:
        """With the labels of the first pending points. The others are started too."""
        if len(self.pending):
            yield Ahead(self.pending)
        known = replace(self, pending=self.pending.iloc[count:])
        for source, part in self.pending.iloc[:count].groupby(SOURCE, sort=False):
            labels = yield part.reset_index(drop=True)
            known = known.told(
                labels, str(source), emulator if source == "decision" else None, task
            )
        return known

    def told(
        self, labels: pd.DataFrame, source: str, emulator: Emulator | None, task: Any
    ) -> "Knowledge":
        """With these labels too, at which the emulator's forecasts are put to the test."""
        _require_same_elements(self.rows, labels, task)
        rows = pd.concat([self.rows, labels.assign(**{SOURCE: source})], ignore_index=True)
        rows = rows.drop_duplicates(list(task.simulator.inputs), ignore_index=True)
        if emulator is None:
            return replace(self, rows=rows)
        excess = measured(task, emulator, labels)
        surprises = surprised(self.surprises, emulator, task.ranges.scaled(labels), excess)
        return replace(self, rows=rows, memory=emulator.memory, surprises=surprises)


def _unscaled(task: Any, points: np.ndarray) -> pd.DataFrame:
    ranges = task.ranges
    values = np.clip(ranges.centre + ranges.radius * points, ranges.low, ranges.high)
    # Scaling leaves noise in the last bits, even of a whole number.
    whole = np.abs(values - np.round(values)) < 1e-11 * ranges.radius
    return pd.DataFrame(np.where(whole, np.round(values), values) + 0.0, columns=list(ranges.names))


def _require_same_elements(rows: pd.DataFrame, labels: pd.DataFrame, task: Any) -> None:
    for output in task.simulator.outputs:
        old, new = (elements(part.dropna(axis=1, how="all"), output) for part in (rows, labels))
        if old and new and (odd := sorted({*old} ^ {*new})):
            raise InputError(
                f"{output} has {len(old)} elements in the earlier rows and {len(new)} from the "
                f"simulator: only one of them has {odd[0]}"
            )


def measured(task: Any, emulator: Emulator, labels: pd.DataFrame) -> np.ndarray:
    """The excess of each quantity; NaN for the verdict, and where there is no value."""
    names, numbers = scenarios_of(task), labels[SCENARIO] if scenarios_of(task)[0] else 0
    plain = [q.column.removesuffix(in_scenario("", names[q.scenario])) for q in emulator.quantities]
    columns = labels.reindex(columns=plain)
    table = columns.to_numpy(float, na_value=np.nan, copy=True)
    for values, quantity in zip(table.T, emulator.quantities, strict=True):
        values[:] = np.nan if quantity.kind == "verdict" else quantity.excess(values)
        values[np.asarray(numbers != quantity.scenario)] = np.nan
    return table


def by_scenario(
    task: Any, emulator: Emulator, points: np.ndarray, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point under each scenario, whose number follows it, and that call's sum of ``worth``."""
    count = len(scenarios_of(task))
    if not scenarios_of(task)[0]:
        return points, worth.sum(axis=1)
    sums = worth @ np.eye(count)[[quantity.scenario for quantity in emulator.quantities]]
    numbers = np.tile(np.arange(count), len(points))
    return np.column_stack([points.repeat(count, axis=0), numbers]), sums.ravel()
