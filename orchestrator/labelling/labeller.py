"""Labels: from the store where it has them, otherwise from the workers in timed batches."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.errors import InputError, RunError
from orchestrator.labelling.records import RECORD_FORMAT, RecordStore
from orchestrator.labelling.simulation import (
    Reading,
    Simulator,
    failed,
    keeps_records,
    label_schema,
    simulate,
    to_frame,
    with_inputs,
)
from orchestrator.labelling.store import LabelStore, point_keys
from orchestrator.runtime.engine import Engine, Lost
from orchestrator.runtime.progress import Progress
from orchestrator.settings.sections import Study
from orchestrator.storage.home import digest

_BATCH_S = 0.4  # long beside the 2 ms that a task costs, and short enough to lose
_SHORTEST_BATCH_S = 0.01
_LARGEST_BATCH = 20_000
_FEWEST_TO_JUDGE = 50  # the error rate is taken over at least this many simulations
_PIECES = 8  # of a lost batch. Each cut costs a new worker, so it goes further than halves.
_LOSSES = 3  # of a point on its own, before it takes the blame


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


def _rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Column by column in memory, as pandas and Arrow keep them, so that nothing is transposed."""
    return values.T.take(rows, axis=1).T


def _open_store(labels: Path, task: str, simulator: Simulator) -> tuple[LabelStore, Reading | None]:
    def folder(content: object) -> Path:
        return labels / digest(task, simulator.fingerprint, simulator.inputs, content)

    def typed(outputs: Mapping[str, type]) -> Path:
        return folder({name: kind.__name__ for name, kind in outputs.items()})

    if not keeps_records(simulator):
        return LabelStore(typed(simulator.outputs), simulator.inputs), None
    records, reading = folder(["records", RECORD_FORMAT]), simulator.reading()
    return RecordStore(records, typed(simulator.declared), simulator, reading), reading


class Labeller:
    def __init__(
        self, study: Study, simulator: Simulator, engine: Engine, home: Path, progress: Progress
    ) -> None:
        self.counts = Counts()
        self._simulator, self._engine, self._progress = simulator, engine, progress
        self._max_error_rate = study.data.max_error_rate
        self._cap = study.engine.max_concurrent_simulations
        self._budget = study.engine.max_simulations
        self._store, self._reading = _open_store(home / "labels", study.task.kind, simulator)
        self._row_s = _BATCH_S  # until measured: a batch is one row
        self._last_size = 1

    @property
    def settled(self) -> bool:
        """Whether the columns are final. An output's elements are unknown until a point has it."""
        return self._reading is None or self._reading.settled

    def label(self, points: pd.DataFrame) -> pd.DataFrame:
        """The simulator's inputs, outputs and outcome for each row, in order."""
        values = self._values(points)
        return with_inputs(self._simulator, values, self._label(values, None))

    def outputs(self, points: pd.DataFrame, of_total: int) -> pd.DataFrame:
        """As ``label`` without the inputs, for one part of ``of_total`` rows."""
        return self._label(self._values(points), of_total)

    def _values(self, points: pd.DataFrame) -> np.ndarray:
        values = np.asfortranarray(points[list(self._simulator.inputs)].to_numpy(dtype=float))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            name = self._simulator.inputs[column]
            raise InputError(f"row {points.index[row] + 1}: {name} is not a finite number")
        return values

    def _label(self, values: np.ndarray, of_total: int | None) -> pd.DataFrame:
        keys = point_keys(values)
        with self._store.claim(keys):
            labels = self._find_or_simulate(values, keys, of_total)
        return to_frame(self._simulator, labels, self._reading)

    def _find_or_simulate(
        self, values: np.ndarray, keys: np.ndarray, of_total: int | None
    ) -> pa.Table:
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        parts = self._store.find(values, keys)
        missing = np.setdiff1d(first, np.concatenate([first[:0], *(p[0] for p in parts)]))
        self.counts.cached += len(values) - len(missing)
        allowed = missing if self._budget is None else missing[: self._budget - self.counts.new]
        done = 0
        for rows, labels in self._simulate(values, allowed):
            self._store.add(_rows(values, rows), keys[rows], labels)
            self._count(labels)
            parts.append((rows, labels))
            done += len(rows)
            if of_total:
                self._progress.advance("labels", self.counts.rows, of_total)
            elif len(allowed) * self._row_s > _BATCH_S:
                self._progress.advance("labels", done, len(allowed))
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
        where[np.concatenate([first[:0], *(p[0] for p in parts)])] = np.arange(len(table))
        return table.take(where[first[copies]])

    def _simulate(
        self, values: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, pa.Table]]:
        """Batches of rows, with their labels. One that kills its worker is cut up and retried."""
        left, sent = rows, []
        again: deque[np.ndarray] = deque()
        losses: Counter[int] = Counter()

        def batches() -> Iterator[np.ndarray]:
            nonlocal left
            while again or len(left):
                if again:
                    sent.append(again.popleft())
                else:
                    size = self._batch_size(len(left), len(rows))
                    sent.append(left[:size])
                    left = left[size:]
                yield _rows(values, sent[-1])

        while again or len(left):
            sent.clear()
            for position, result in self._stream(batches()):
                batch = sent[position]
                if not isinstance(result, Lost):
                    table, seconds = result
                    self._row_s = seconds / len(batch)
                    self._last_size = max(self._last_size, len(batch))
                    yield batch, table
                    continue
                losses[batch[0]] += len(batch) == 1
                if losses[batch[0]] < _LOSSES:
                    again.extendleft(np.array_split(batch, min(_PIECES, len(batch))))
                else:
                    message = f"{result.cause}, on each of {_LOSSES} attempts"
                    yield batch, failed(self._simulator, len(batch), message)

    def _stream(self, batches: Iterator[np.ndarray]) -> Iterator[tuple[int, _Timed | Lost]]:
        """Under a cap the batches go out in waves, so that it holds on a cluster of any size."""
        for number, first in enumerate(batches):
            wave = chain([first], islice(batches, self._cap and self._cap - 1))
            for position, result in self._engine.attempt(_timed_batch, self._simulator, wave):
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
