"""The label store of a simulator that keeps all that it returned, whatever a study asks of it."""

import contextlib
import json
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from orchestrator.contract.simulator import RECORD, ElementsChanged, Reading, Simulator
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_schema
from orchestrator.labelling.store import LabelStore

RECORD_FORMAT = 1  # part of the folder's key
_SHARDS_TO_SURVEY = 50  # for the outputs' elements, which a rejection need not show


class RecordStore(LabelStore):
    """Serves the records that hold what this study names, also from a store of typed columns."""

    def __init__(self, folder: Path, typed: Path, simulator: Simulator, reading: Reading) -> None:
        super().__init__(folder, simulator.inputs)
        self._typed = LabelStore(typed, simulator.inputs)
        self._simulator, self._reading = simulator, reading
        self._surveyed = False

    def find(self, points: np.ndarray, keys: np.ndarray) -> list[tuple[np.ndarray, pa.Table]]:
        self._survey()
        found = [(rows, self._as_records(old)) for rows, old in self._typed.find(points, keys)]
        served = []
        for rows, labels in found + super().find(points, keys):
            usable = np.array(list(map(self._usable, labels[RECORD].to_pylist())), dtype=bool)
            served.append((rows[usable], labels.filter(usable)))
        return served

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points, keys = zip(super().sample(count, rng), self._typed.sample(count, rng), strict=True)
        return np.concatenate(points), np.concatenate(keys)

    def add(self, points: np.ndarray, keys: np.ndarray, labels: pa.Table) -> None:
        """A mistake in the study loses no label. Records that contradict the others stay out."""
        try:
            for record in filter(None, labels[RECORD].to_pylist()):
                self._usable(record)
        except ElementsChanged:
            raise
        except InputError:
            super().add(points, keys, labels)
            raise
        super().add(points, keys, labels)

    def _usable(self, record: str) -> bool:
        try:
            return self._reading.usable(record)
        except ElementsChanged as error:
            raise ElementsChanged(
                f"{error} If the simulator itself has changed since labels were stored, "
                "set a new task.simulator.version."
            ) from None

    def _survey(self) -> None:
        """New points must agree with the stored ones, also with those that nobody asks for."""
        if self._surveyed:
            return
        self._surveyed = True
        for shard in islice(self.shards([RECORD]), _SHARDS_TO_SURVEY):
            for record in filter(None, shard[RECORD].to_pylist()):
                with contextlib.suppress(InputError):  # it is raised if the point is asked for
                    self._reading.usable(record)
                if self._reading.settled:
                    return

    def _as_records(self, labels: pa.Table) -> pa.Table:
        unknown = dict.fromkeys(self._simulator.outputs)
        rows = labels.drop_columns([OUTCOME, MESSAGE]).to_pylist()
        records = [json.dumps(unknown | row) for row in rows]
        schema = label_schema(self._simulator)
        return pa.table([records, labels[OUTCOME], labels[MESSAGE]], schema=schema)
