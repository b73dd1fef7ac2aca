"""Labels: from the store where it has them, otherwise from the workers in timed batches."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.config import Study
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.label_store import LabelStore, point_keys
from orchestrator.data.tables import TableWriter, read_chunks
from orchestrator.errors import InputError, RunError
from orchestrator.home import digest, open_home
from orchestrator.progress import Progress, Silent
from orchestrator.registry import build_task
from orchestrator.runtime.engine import Engine, open_engine
from orchestrator.simulation import label_schema, simulate, to_frame, with_gaps
from orchestrator.task import Simulator

_BATCH_S = 0.4  # long beside the 2 ms that a task costs, and short enough to lose
_SHORTEST_BATCH_S = 0.01
_LARGEST_BATCH = 20_000
_CHUNK = 50_000  # rows of a user's file in memory at a time
_FEWEST_TO_JUDGE = 50  # the error rate is taken over at least this many simulations


@dataclass
class Counts:
    new: int = 0
    cached: int = 0
    failed: int = 0

    @property
    def rows(self) -> int:
        return self.new + self.cached


_Timed = tuple[pa.Table, float]


def _timed_batch(simulator: Simulator, points: np.ndarray) -> _Timed:
    start = time.perf_counter()
    return simulate(simulator, points), time.perf_counter() - start


class Labeller:
    def __init__(
        self, study: Study, simulator: Simulator, engine: Engine, home: Path, progress: Progress
    ) -> None:
        self.counts = Counts()
        self._simulator, self._engine, self._progress = simulator, engine, progress
        self._max_error_rate = study.data.max_error_rate
        self._cap = study.engine.max_concurrent_simulations
        self._budget = study.engine.max_simulations
        outputs = {name: kind.__name__ for name, kind in simulator.outputs.items()}
        key = digest(study.task.kind, simulator.fingerprint, simulator.inputs, outputs)
        self._store = LabelStore(home / "labels" / key, simulator.inputs)
        self._row_s = _BATCH_S  # until measured: a batch is one row
        self._last_size = 1

    def label(self, points: pd.DataFrame) -> pd.DataFrame:
        """The simulator's inputs, outputs and outcome for each row, in order."""
        values = points[list(self._simulator.inputs)].to_numpy(dtype=float)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            name = self._simulator.inputs[column]
            raise InputError(f"row {points.index[row] + 1}: {name} is not a finite number")
        _, first, copies = np.unique(point_keys(values), return_index=True, return_inverse=True)
        distinct = np.sort(first)
        parts = [(distinct[at], rows) for at, rows in self._store.find(values[distinct])]
        missing = np.setdiff1d(distinct, np.concatenate([distinct[:0], *(p[0] for p in parts)]))
        self.counts.cached += len(values) - len(missing)
        allowed = missing if self._budget is None else missing[: self._budget - self.counts.new]
        parts += self._simulate(values, allowed)
        if len(allowed) < len(missing):
            raise RunError(
                f"the budget of {self._budget:,} simulations (engine.max_simulations) is spent, "
                f"and this step needs {len(missing) - len(allowed):,} more. The labels are kept: "
                "run again, with this budget or a larger one, to go on from here."
            )
        table = pa.concat_tables(
            [label_schema(self._simulator).empty_table(), *(p[1] for p in parts)]
        )
        where = np.empty(len(values), dtype=np.int64)
        where[np.concatenate([distinct[:0], *(p[0] for p in parts)])] = np.arange(len(table))
        return to_frame(self._simulator, table.take(where[first[copies]]))

    def _simulate(self, values: np.ndarray, rows: np.ndarray) -> list[tuple[np.ndarray, pa.Table]]:
        if not len(rows):
            return []
        sent: list[np.ndarray] = []

        def batches() -> Iterator[np.ndarray]:
            left = rows
            while len(left):
                size = self._batch_size(len(left), len(rows))
                sent.append(left[:size])
                left = left[size:]
                yield values[sent[-1]]

        parts, done = [], 0
        for position, (table, seconds) in self._stream(batches()):
            self._store.add(values[sent[position]], table)
            self._row_s, self._last_size = seconds / len(table), max(self._last_size, len(table))
            self._count(table)
            parts.append((sent[position], table))
            done += len(table)
            if len(rows) * self._row_s > _BATCH_S:
                self._progress.advance("labels", done, len(rows))
        return parts

    def _stream(self, batches: Iterator[np.ndarray]) -> Iterator[tuple[int, _Timed]]:
        """Under a cap the batches go out in waves, so that it holds on a cluster of any size."""
        for number, first in enumerate(batches):
            wave = chain([first], islice(batches, self._cap and self._cap - 1))
            for position, result in self._engine.stream(_timed_batch, self._simulator, wave):
                yield number * (self._cap or 0) + position, result

    def _batch_size(self, left: int, total: int) -> int:
        """Grows from one row to the aimed time, and shrinks so that the workers end together."""
        row_s = max(self._row_s, 1e-9)
        workers = min(self._engine.size, self._cap or self._engine.size)
        shared_out = max(math.ceil(max(left, total / 8) / workers), _SHORTEST_BATCH_S / row_s)
        size = int(min(_BATCH_S / row_s, shared_out, 16 * self._last_size, _LARGEST_BATCH))
        # A program that is slow to start would otherwise never be given more than one row.
        full_call = min(getattr(self._simulator, "rows_per_call", 1), math.ceil(total / workers))
        return max(size, full_call)

    def _count(self, table: pa.Table) -> None:
        counts, failures = self.counts, table.filter(pc.not_equal(table[OUTCOME], "ok"))
        counts.new += len(table)
        counts.failed += len(failures)
        allowed = self._max_error_rate * max(counts.rows, _FEWEST_TO_JUDGE)
        if len(failures) and counts.failed > allowed:
            raise RunError(
                f"the simulator failed on {counts.failed} of {counts.new} points, more than "
                f"data.max_error_rate allows. Its last message: {failures[MESSAGE][-1]}"
            )


def label_file(
    study: Study,
    points: Path,
    out: Path,
    *,
    home: Path | None = None,
    progress: Progress | None = None,
) -> Counts:
    """Simulate a table's rows and write them, in order, with the outputs and the outcome."""
    simulator = build_task(study.task).simulator
    if simulator is None:
        raise InputError(f"the task {study.task.kind!r} has no simulator to label with")
    progress = progress or Silent()
    for chunk in read_chunks(points, simulator.inputs, _CHUNK):
        try:
            simulator.check(chunk)
        except InputError as error:
            raise InputError(f"{points}: {error}") from error
    progress.begin("label")
    with open_engine(study.engine) as engine, TableWriter(out) as writer:
        labeller = Labeller(study, simulator, engine, open_home(home), progress)
        for chunk in read_chunks(points, simulator.inputs, _CHUNK):
            labels = labeller.label(chunk).drop(columns=list(simulator.inputs))
            # Every chunk must have the same columns and types, whether or not a row failed.
            labels = with_gaps(simulator, labels).set_axis(chunk.index)
            writer.write(
                pd.concat([chunk.drop(columns=labels.columns, errors="ignore"), labels], axis=1)
            )
    counts = labeller.counts
    progress.end("label", f"{counts.new:,} simulated, {counts.cached:,} from the cache")
    return counts
