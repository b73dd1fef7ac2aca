"""The labels of a study on a budget, and the emulator that they give."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from orchestrator.contract.calls import SCENARIO
from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.features import MESSAGE, answered, elements
from orchestrator.errors import InputError, RunError
from orchestrator.methods.emulator.gp.emulator import Emulator, Memory
from orchestrator.methods.emulator.gp.fit import fit_emulator
from orchestrator.methods.emulator.gp.observations import observe
from orchestrator.methods.emulator.gp.scenarios import fit_over_scenarios
from orchestrator.methods.emulator.residuals import ForecastErrors, with_forecasts
from orchestrator.runtime.asking import Ahead, Asking
from orchestrator.surrogates.pieces import Inputs, Quantity

SOURCE = "orchestrator_source"  # a column of the rows: "earlier", "design" or "decision"


@dataclass(frozen=True)
class TrainingSet:
    """The labels so far, and what each fit hands on to the next."""

    rows: pd.DataFrame
    spent: int
    memory: Memory = field(default_factory=Memory)
    important: tuple[str, ...] = ()
    forecast_errors: ForecastErrors = field(default_factory=dict)
    optima: np.ndarray | None = None
    history: tuple[dict[str, float], ...] = ()
    noise_seen: tuple[bool, ...] = ()
    """For each fit, whether the simulator's own noise was what the dearest margin was for."""
    pending: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Points that count as spent and are being simulated, with their source."""

    @property
    def noisy(self) -> bool:
        """A few rows make a kink look like noise, so only the latest fits count."""
        return sum(self.noise_seen[-3:]) >= 2

    def starts(self, task: Task) -> np.ndarray:
        """The optima of the latest rounds, from which the next descents start."""
        return np.empty((0, len(task.ranges.names))) if self.optima is None else self.optima

    def unlabelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The calls that have no label, and are not waiting for one."""
        known = [part[table.columns] for part in (self.rows, self.pending) if len(part)]
        repeated = pd.concat([*known, table]).duplicated().to_numpy()
        return table[~repeated[sum(map(len, known)) :]].reset_index(drop=True)

    def emulator(self, task: Task, inputs: Inputs, rng: np.random.Generator) -> Emulator:
        """Of the simulator as it is called, over these inputs."""
        rows = self.rows[answered(self.rows)]
        if not len(rows):
            raise RunError(f"the simulator failed on every point: {self.rows[MESSAGE].iloc[-1]}")
        outputs = task.problem().outputs
        costs = [Quantity(name, sign, 0.0, "cost") for name in outputs for sign in (1, -1)]
        decided = (rows[SOURCE] == "decision").to_numpy()
        focus = decided * np.cumsum(decided) / max(decided.sum(), 1)
        wanted = [*task.limits(list(rows.columns)), *costs]
        seen = observe(
            rows, inputs, wanted, task.rejected(rows), focus, (rows[SOURCE] == "design").to_numpy()
        )
        if not task.call_plan.scenarios:
            return fit_emulator(seen, self.memory, self.important, rng)
        numbers = rows[SCENARIO].to_numpy(dtype=int)
        return fit_over_scenarios(seen, task.call_plan, numbers, self.memory, self.important, rng)

    def awaiting(self, points: pd.DataFrame, source: str) -> "TrainingSet":
        """With these points paid for, after those that are pending."""
        fresh = points.assign(**{SOURCE: source})
        queue = pd.concat([self.pending, fresh], ignore_index=True) if len(self.pending) else fresh
        return replace(self, spent=self.spent + len(fresh), pending=queue)

    def collect(self, count: int, emulator: Emulator | None, task: Task) -> Asking["TrainingSet"]:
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
        self, labels: pd.DataFrame, source: str, emulator: Emulator | None, task: Task
    ) -> "TrainingSet":
        """With these labels too, at which the emulator's forecasts are put to the test."""
        _require_same_elements(self.rows, labels, task)
        rows = pd.concat([self.rows, labels.assign(**{SOURCE: source})], ignore_index=True)
        rows = rows.drop_duplicates(list(simulator_of(task).inputs), ignore_index=True)
        if emulator is None:
            return replace(self, rows=rows)
        emulator = emulator.of_calls
        excess = measured(task, emulator, labels)
        forecast_errors = with_forecasts(
            self.forecast_errors, emulator, emulator.seen.inputs.scaled(labels), excess
        )
        return replace(self, rows=rows, memory=emulator.memory, forecast_errors=forecast_errors)


def _require_same_elements(rows: pd.DataFrame, labels: pd.DataFrame, task: Task) -> None:
    for output in simulator_of(task).outputs:
        old, new = (elements(part.dropna(axis=1, how="all"), output) for part in (rows, labels))
        if old and new and (odd := sorted({*old} ^ {*new})):
            raise InputError(
                f"{output} has {len(old)} elements in the earlier rows and {len(new)} from the "
                f"simulator: only one of them has {odd[0]}"
            )


def measured(task: Task, emulator: Emulator, labels: pd.DataFrame) -> np.ndarray:
    """The excess of each quantity; NaN for the verdict, and where there is no value."""
    columns = task.call_plan.by_scenario(labels).reindex(
        columns=[q.column for q in emulator.quantities]
    )
    table = columns.to_numpy(float, na_value=np.nan, copy=True)
    for values, quantity in zip(table.T, emulator.quantities, strict=True):
        values[:] = np.nan if quantity.kind == "verdict" else quantity.excess(values)
    return table
