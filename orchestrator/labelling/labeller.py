"""Labels: from the store where it has them, otherwise from the workers in timed batches."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from orchestrator.contract.simulator import Simulator, traits
from orchestrator.data.features import MESSAGE, OUTCOME, answered
from orchestrator.errors import InputError, RunError
from orchestrator.labelling.dispatch import Dispatcher
from orchestrator.labelling.licences import Licences
from orchestrator.labelling.orders import CACHED, FAILED, NEW, REFUSED, WAITING, Order
from orchestrator.labelling.pace import BATCH_S, Utilisation
from orchestrator.labelling.records import RECORD_FORMAT, RecordStore
from orchestrator.labelling.replicates import Replicates
from orchestrator.labelling.restating import RestatedStore
from orchestrator.labelling.revisions import FIRST_POINTS, MOST_POINTS, Revision, has_changed
from orchestrator.labelling.simulation import label_schema, to_frame, with_inputs
from orchestrator.labelling.store import LabelStore, point_keys
from orchestrator.runtime.engine import Engine, InlineEngine
from orchestrator.runtime.progress import Progress
from orchestrator.sections import Study
from orchestrator.storage.home import digest

_FEWEST_TO_JUDGE = 50  # the error rate is taken over at least this many simulations


@dataclass
class Counts:
    new: int = 0
    cached: int = 0
    failed: int = 0
    rechecked: int = 0
    """Calls at stored points, to see whether the simulator still gives their labels."""
    interrupted: int = 0
    """Points that were with the workers when the run ended."""

    @property
    def rows(self) -> int:
        return self.new + self.cached


@dataclass(frozen=True)
class _Share:
    """The rows of an order that answer some rows of a question."""

    order: Order
    rows: np.ndarray
    asked: np.ndarray


def label_folders(labels: Path, task: str, simulator: Simulator) -> tuple[Path, Path]:
    """Where a simulator's labels go, and where those in typed columns are."""

    def folder(content: object) -> Path:
        return labels / digest(task, simulator.fingerprint, simulator.inputs, content)

    def typed(outputs: Mapping[str, type]) -> Path:
        return folder({name: kind.__name__ for name, kind in outputs.items()})

    if recorder := traits(simulator).recorder:
        return folder(["records", RECORD_FORMAT]), typed(recorder.declared)
    if restated := traits(simulator).restatement:
        place = labels / digest(task, restated.fingerprint, restated.inputs, "restated")
        return place, typed(simulator.outputs)
    return typed(simulator.outputs), typed(simulator.outputs)


class Labeller:
    def __init__(
        self,
        study: Study,
        simulator: Simulator,
        engine: Engine,
        home: Path,
        progress: Progress,
        counts: Counts | None = None,
    ) -> None:
        self.counts = counts or Counts()
        self._simulator, self._engine, self._progress = simulator, engine, progress
        self._max_error_rate = study.data.max_error_rate
        self._budget = study.engine.max_simulations
        self._folders = label_folders(home / "labels", study.task.kind, simulator)
        cap = study.engine.max_concurrent_simulations
        self._licences = Licences(home, study.name, cap) if cap else None
        self._announced: list[Order] = []
        self._replicates: Replicates | None = None
        self._open(Revision.of(self._folders[0]))

    def _open(self, revision: Revision) -> None:
        simulator, self.revision = self._simulator, revision
        own, typed = (folder / revision.subfolder for folder in self._folders)
        self._store, self._reading = LabelStore(typed, simulator.inputs), None
        if recorder := traits(simulator).recorder:
            self._reading = recorder.reading()
            self._store = RecordStore(own, typed, simulator, self._reading)
        elif restated := traits(simulator).restatement:
            self._store = RestatedStore(own, restated, self._store)
        left = None if self._budget is None else self._budget - self.counts.rechecked
        self._dispatcher = Dispatcher(simulator, self._engine, self._store, self._licences, left)

    def recheck(self) -> None:
        """Simulate a few stored points again, and set all labels aside if the answers changed."""
        rng = np.random.default_rng()  # so that each run looks at others
        points, keys = self._store.sample(MOST_POINTS, rng)
        if not (found := [part for part in self._store.find(points, keys) if len(part[0])]):
            return
        if self._budget == 0:
            self._progress.warn("engine.max_simulations is 0, so the stored labels go unchecked")
            return
        order = rng.permutation(sum(len(rows) for rows, _ in found))
        points = points[np.concatenate([rows for rows, _ in found])[order]]
        labels = pa.concat_tables([labels for _, labels in found]).take(order)
        # A small cap must leave room for the run itself.
        step = min(FIRST_POINTS, max(self._budget // 4, 1)) if self._budget else FIRST_POINTS
        stored, revision = to_frame(self._simulator, labels), self.revision
        if has_changed(stored, lambda rows: self._simulated_again(points[rows]), step):
            revision = Revision.begin(self._folders[0], revision.number + 1)
            self._progress.warn(
                "the simulator no longer gives the answers that were stored for it, so something "
                "that it reads has changed. Those labels are set aside, and it starts anew."
            )
            self._open(revision)
        elif self._budget:
            self._open(revision)  # with what is left of the cap

    def _simulated_again(self, points: np.ndarray) -> pd.DataFrame:
        simulator, own = self._simulator, traits(self._simulator)
        if self._budget and self.counts.rechecked + len(points) > self._budget:
            raise RunError(
                "the simulator's answers differ from the stored ones, and engine.max_simulations "
                "is too small to tell a change from noise. Raise it."
            )
        self.counts.rechecked += len(points)
        # A task's own code needs no worker, so that a run from the cache need not start Ray.
        engine = self._engine if own.recorder or own.resources else InlineEngine()
        with tempfile.TemporaryDirectory() as scratch:
            store = LabelStore(Path(scratch), simulator.inputs)
            dispatcher = Dispatcher(simulator, engine, store, self._licences, None)
            order = Order(points, point_keys(points), np.arange(len(points)))
            with dispatcher.attended():
                dispatcher.orders.append(order)
                while dispatcher.orders:
                    dispatcher.step()
        labels = to_frame(simulator, order.labels(order.rows))
        if len(points) > 1 and not answered(labels).any():
            raise RunError(
                f"the simulator failed on {len(points)} points that it has answered before. "
                f"Its last message: {order.last_message}"
            )
        return labels.drop(columns=MESSAGE, errors="ignore")

    @contextmanager
    def independently(self, draw: str) -> Iterator[None]:
        """In this block each point that is asked for gets a call of its own: see ``Replicates``."""
        self._replicates = Replicates(draw)
        try:
            yield
        finally:
            self._replicates = None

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
        keys = self._keys(point_keys(values))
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
        # Also those that were never asked for, or arrived as the run was stopped.
        self.counts.new = max(self.counts.new, self._dispatcher.simulated)
        self.counts.interrupted = self._dispatcher.interrupted

    def _values(self, points: pd.DataFrame) -> np.ndarray:
        values = np.asfortranarray(points[list(self._simulator.inputs)].to_numpy(dtype=float))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            name = self._simulator.inputs[column]
            raise InputError(f"row {points.index[row] + 1}: {name} is not a finite number")
        return values

    def _label(self, values: np.ndarray, of_total: int | None) -> pd.DataFrame:
        keys = self._keys(plain := point_keys(values))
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
            table = table.take(where[first[copies]])
            if self._replicates:
                self._replicates.count(plain)
                self._share(values, plain, table)
            return to_frame(self._simulator, table, self._reading)

    def _keys(self, plain: np.ndarray) -> np.ndarray:
        return self._replicates.keys(plain) if self._replicates else plain

    def _share(self, values: np.ndarray, plain: np.ndarray, labels: pa.Table) -> None:
        """A replicate also serves as the label of its point, if that has none."""
        rows = np.flatnonzero(answered(labels.select([OUTCOME]).to_pandas()))
        rows = rows[np.unique(plain[rows], return_index=True)[1]]
        known = [found for found, _ in self._store.find(values[rows], plain[rows])]
        if len(rows := np.delete(rows, np.concatenate([rows[:0], *known]))):
            self._store.add(values[rows], plain[rows], labels.take(rows))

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
