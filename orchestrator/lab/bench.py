"""A task's labels and workers, for whatever simulates: a study, an audit or a sweep's choice."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TypeVar

import pandas as pd

from orchestrator.contract.task import Task
from orchestrator.errors import InputError
from orchestrator.labelling.labeller import Counts, Labeller
from orchestrator.labelling.pace import Utilisation
from orchestrator.runtime.asking import Asking, answer
from orchestrator.runtime.engine import Engine
from orchestrator.runtime.progress import SIMULATIONS, Progress
from orchestrator.sections import Study
from orchestrator.storage.home import digest

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")


class Bench:
    """Before it serves a stored label, it has simulated a few of them again."""

    def __init__(
        self,
        study: Study,
        task: Task,
        home: Path,
        engine: Engine,
        progress: Progress,
        counts: Counts | None = None,
    ) -> None:
        self.study, self.task, self.progress = study, task, progress
        self.planned: int | None = None  # simulations of the whole run, where that is known
        self.home, self._engine = home, engine
        self._labeller, self.counts = None, counts or Counts()
        self.simulator_id: str | None = None
        """Changes with the simulator's fingerprint, and when its answers do without that."""
        if task.simulator:
            self._labeller = Labeller(study, task.simulator, engine, home, progress, self.counts)
            self._labeller.recheck()
            self.simulator_id = digest(task.simulator.fingerprint, self._labeller.revision.number)
        self.draws_id = self.simulator_id
        """Stands for the simulator when trials are drawn. A repeated run takes its record's."""

    def label(self, points: pd.DataFrame) -> pd.DataFrame:
        if self._labeller is None:
            raise InputError(f"the task {self.study.task.kind!r} has no simulator")
        labels = self._labeller.label(points)
        if self.planned:
            self.progress.advance(SIMULATIONS, min(self.counts.rows, self.planned), self.planned)
        return labels

    def ahead(self, points: pd.DataFrame) -> None:
        """Start on points that this stage will ask for later, as ``yield Ahead(points)`` does."""
        if self._labeller:
            self._labeller.ahead(points)

    def independently(self, draw: str) -> AbstractContextManager[None]:
        """For trials: in this block no label stands for two calls, and none is an earlier one."""
        return self._labeller.independently(draw) if self._labeller else nullcontext()

    def close(self) -> None:
        if self._labeller:
            self._labeller.close()

    @property
    def workers(self) -> int:
        """How many simulations can run at once, which licences and resources may limit."""
        return self._labeller.places if self._labeller else self._engine.size

    @property
    def utilisation(self) -> Utilisation | None:
        return self._labeller.utilisation if self._labeller else None

    def ask(self, asking: Asking[T]) -> T:
        return answer(asking, self.label, self.ahead)

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results: dict[int, T] = {}
        for position, result in self._engine.stream(function, shared, items):
            results[position] = result
            self.progress.advance("batches", len(results), len(items))
        return [results[position] for position in range(len(items))]
