"""The label store of a simulator with an input that only stands for others, as an hour does."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from orchestrator.contract.simulator import Restatement
from orchestrator.labelling.store import LabelStore, point_keys


class RestatedStore(LabelStore):
    """Also serves the labels of a store that holds the points as they were given."""

    def __init__(self, folder: Path, restatement: Restatement, as_given: LabelStore) -> None:
        super().__init__(folder, restatement.inputs)
        self._restate, self._as_given = restatement.points, as_given

    def find(self, points: np.ndarray, keys: np.ndarray) -> list[tuple[np.ndarray, pa.Table]]:
        return self._as_given.find(points, keys) + super().find(*self._restated(points, keys))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A restated point does not tell what to give the simulator."""
        return self._as_given.sample(count, rng)

    def add(self, points: np.ndarray, keys: np.ndarray, labels: pa.Table) -> None:
        super().add(*self._restated(points, keys), labels)

    def _restated(self, points: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The key of a replicate keeps what sets it apart from its point's."""
        restated = self._restate(points)
        return restated, point_keys(restated) ^ point_keys(points) ^ keys
