"""Labels: from the store where it has them, otherwise from the workers in timed batches."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from orchestrator.contract.simulator import Reading, Simulator, traits
from orchestrator.errors import InputError, RunError
from orchestrator.labelling.dispatch import Dispatcher
from orchestrator.labelling.licences import Licences
from orchestrator.labelling.orders import CACHED, FAILED, NEW, REFUSED, WAITING, Order
from orchestrator.labelling.pace import BATCH_S, Utilisation
from orchestrator.labelling.records import RECORD_FORMAT, RecordStore
from orchestrator.labelling.restating import RestatedStore
from orchestrator.labelling.simulation import label_schema, to_frame, with_inputs
from orchestrator.labelling.store import LabelStore, point_keys
from orchestrator.runtime.engine import Engine
from orchestrator.runtime.progress import Progress
from orchestrator.sections import Study
from orchestrator.storage.home import digest

_FEWEST_TO_JUDGE = 50  # the error rate is taken over at least this many simulations


@dataclass
class Counts:
    new: int = 0
    cached: int = 0
    failed: int = 0

    @property
    def rows(self) -> int:
        return self.new + self.cached


@dataclass(frozen=True)
class _Share:
    """The rows of an order that answer some rows of a question."""

    order: Order
    rows: np.ndarray
    asked: np.ndarray


def _open_store(labels: Path, task: str, simulator: Simulator) -> tuple[LabelStore, Reading | None]:
    def folder(content: object) -> Path:
        return labels / digest(task, simulator.fingerprint, simulator.inputs, content)

    def typed(outputs: Mapping[str, type]) -> Path:
        return folder({name: kind.__name__ for name, kind in outputs.items()})

    recorder = traits(simulator).recorder
    if recorder is None:
        store = LabelStore(typed(simulator.outputs), simulator.inputs)
        if restated := traits(simulator).restatement:
            place = labels / digest(task, restated.fingerprint, restated.inputs, "restated")
            store = RestatedStore(place, restated, store)
        return store, None
    records, reading = folder(["records", RECORD_FORMAT]), recorder.reading()
    return RecordStore(records, typed(recorder.declared), simulator, reading), reading


class Labeller:
    def __init__(
        self, study: Study, simulator: Simulator, engine: Engine, home: Path, progress: Progress
    ) -> None:
        self.counts = Counts()
        self._simulator, self._engine, self._progress = simulator, engine, progress
        self._max_error_rate = study.data.max_error_rate
        self._budget = study.engine.max_simulations
        store, self._reading = _open_store(home / "labels", study.task.kind, simulator)
        cap = study.engine.max_concurrent_simulations
        licences = Licences(home, study.name, cap) if cap else None
        self._dispatcher = Dispatcher(simulator, engine, store, licences, self._budget)
        self._announced: list[Order] = []

    @property
    def places(self) -> int:
        """How many simulations can run at once."""
        return self._dispatcher.places

    @property
    def utilisation(self) -> Utilisation | None:
        return self._dispatcher.pace.utilisation()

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

    def ahead(self, points: pd.DataFrame) -> None:
        """Start on points in the background. They are counted when they are asked for."""
        if not len(points) or not self._engine.overlaps:
            return
        values = self._values(points)
        keys = point_keys(values)
        with self._dispatcher.attended():
            rows = self._shares(keys, np.sort(np.unique(keys, return_index=True)[1]))[1]
            if len(rows):
                self._announced.append(order := Order(values, keys, rows))
                self._dispatcher.orders.append(order)
                self._dispatcher.start()

    def withdraw(self) -> None:
        """Drop what was announced and never asked for. What has started is stored and counted."""
        with self._dispatcher.attended():
            self._dispatcher.withdraw()
        for order in self._announced:
            self.counts.new += int((np.isin(order.state, (NEW, FAILED)) & ~order.counted).sum())
        self._announced.clear()

    def close(self) -> None:
        """Call it before the engine closes, if any points were announced."""
        self._dispatcher.abandon()

    def _values(self, points: pd.DataFrame) -> np.ndarray:
        values = np.asfortranarray(points[list(self._simulator.inputs)].to_numpy(dtype=float))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            name = self._simulator.inputs[column]
            raise InputError(f"row {points.index[row] + 1}: {name} is not a finite number")
        return values

    def _label(self, values: np.ndarray, of_total: int | None) -> pd.DataFrame:
        keys = point_keys(values)
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        self.counts.cached += len(values) - len(first)
        with self._dispatcher.attended():
            shares, rest = self._shares(keys, np.sort(first))
            if len(rest):
                shares.append(_Share(order := Order(values, keys, rest), rest, rest))
                self._dispatcher.orders.insert(0, order)
            self._wait(shares, of_total)
            self._announced = [o for o in self._announced if not o.counted[o.rows].all()]
            parts = [share.order.labels(share.rows) for share in shares]
            table = pa.concat_tables([label_schema(self._simulator).empty_table(), *parts])
            where = np.empty(len(values), dtype=np.int64)
            where[np.concatenate([first[:0], *(s.asked for s in shares)])] = np.arange(len(table))
            return to_frame(self._simulator, table.take(where[first[copies]]), self._reading)

    def _shares(self, keys: np.ndarray, rows: np.ndarray) -> tuple[list[_Share], np.ndarray]:
        """Of these rows, those that were announced, and the rest."""
        shares = []
        for order in self._announced:
            free = order.rows[~order.counted[order.rows]]
            _, ours, theirs = np.intersect1d(keys[rows], order.keys[free], return_indices=True)
            if len(ours):
                shares.append(_Share(order, free[theirs], rows[ours]))
                rows = np.delete(rows, ours)
        return shares, rows

    def _wait(self, shares: list[_Share], of_total: int | None) -> None:
        self._dispatcher.start()
        before = self.counts.new
        while True:
            left = sum(map(self._count, shares))
            done = self.counts.new - before
            if done and of_total:
                self._progress.advance("labels", self.counts.rows, of_total)
            elif done and (done + left) * self._dispatcher.pace.row_s > BATCH_S:
                self._progress.advance("labels", done, done + left)
            if not left:
                break
            self._dispatcher.step()
        if refused := sum((share.order.state[share.rows] == REFUSED).sum() for share in shares):
            raise RunError(
                f"the budget of {self._budget:,} simulations (engine.max_simulations) is spent, "
                f"and this step needs {refused:,} more. The labels are kept: "
                "run again, with this budget or a larger one, to go on from here."
            )

    def _count(self, share: _Share) -> int:
        """Count the labels that have arrived, and return how many have not."""
        counts, order = self.counts, share.order
        rows = share.rows[~order.counted[share.rows]]
        states = np.bincount(order.state[rows], minlength=REFUSED + 1).tolist()
        order.counted[rows] = order.state[rows] != WAITING
        counts.cached += states[CACHED]
        counts.new += states[NEW] + states[FAILED]
        counts.failed += states[FAILED]
        allowed = self._max_error_rate * max(counts.rows, _FEWEST_TO_JUDGE)
        if states[FAILED] and counts.failed > allowed:
            raise RunError(
                f"the simulator failed on {counts.failed} of {counts.new} points, more than "
                f"data.max_error_rate allows. Its last message: {order.last_message}"
            )
        return int(states[WAITING])
