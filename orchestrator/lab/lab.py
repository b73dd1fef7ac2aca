"""What the stages and the tasks work with: labels, workers, checkpoints and the tracker."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task
from orchestrator.data.features import Features
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.batches import decide
from orchestrator.lab.bench import Bench
from orchestrator.lab.best_so_far import BestSoFar
from orchestrator.lab.checkpoints import Checkpoints, source_digest
from orchestrator.lab.cross_validation import learn
from orchestrator.lab.tuning import Tuning
from orchestrator.labelling.labeller import Counts
from orchestrator.learning.learners.space import Space
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Step, Strategy, Trace
from orchestrator.runtime.engine import Course, Engine
from orchestrator.runtime.progress import Progress
from orchestrator.sections import LearnSettings, Study
from orchestrator.tracking import Run
from orchestrator.tracking.values import unused

T = TypeVar("T")
S = TypeVar("S")


@dataclass(frozen=True)
class Kept(Generic[T]):
    """A checkpoint, and how many labels went into it, which count as cached when it is reused."""

    value: T
    labels: int
    done: bool = True
    best: pd.DataFrame | None = None


@dataclass
class Stage:
    """A stage under way. Its note is shown when it ends."""

    run: Run
    note: str = ""
    hands_on: bool = False
    """Whether the next stage will ask for the points that this one has started on."""


class StudyLab(Bench):
    """Implements ``contract.lab.Lab``."""

    def __init__(
        self,
        study: Study,
        task: Task,
        home: Path,
        engine: Engine,
        run: Run,
        progress: Progress,
        best: BestSoFar,
        counts: Counts | None = None,
    ) -> None:
        super().__init__(study, task, home, engine, progress, counts)
        self.best, self.tracker = best, run  # the tracker is that of the current stage
        self.seconds: dict[str, float] = {}
        self.simulations: Counter[str] = Counter()  # by stage, cached ones too
        self.certified: pd.DataFrame | None = None
        self.tunings: list[Tuning] = []
        answers = [self.simulator_id, self._labeller and self._labeller.revision.token]
        code = [source_digest(name.partition(".")[0]) for name in (__name__, type(task).__module__)]
        self.checkpoints = Checkpoints(home, study.name, code, answers, study.seed)
        self.checkpoints.depend_on(study.task)

    @contextmanager
    def stage(self, name: str) -> Iterator[Stage]:
        """Time a stage, show it, and track it as a nested run."""
        start, parent, rows = time.perf_counter(), self.tracker, self.counts.rows
        self.progress.begin(name)
        with parent.child(name, tags={"kind": "stage"}) as self.tracker:
            stage = Stage(self.tracker)
            try:
                yield stage
                if self._labeller and not stage.hands_on:
                    self._labeller.withdraw()
            finally:
                self.tracker = parent
            seconds = time.perf_counter() - start
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
            self.simulations[name] += self.counts.rows - rows
            stage.run.log({"seconds": seconds})
            stage.run.describe(stage.note)
        self.progress.end(name, stage.note)

    def tuning(self, name: str, kind: str, space: Space) -> Tuning:
        """For the trials of a search in the current stage. ``kind`` is their tag in MLflow."""
        taken = dict.fromkeys(earlier.name for earlier in self.tunings)
        self.tunings.append(tuning := Tuning(unused(name, taken), kind, space, self.tracker))
        return tuning

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return derive_rng(self.study.seed, *purpose)

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        kept = self.checkpoints.load(name)
        if kept is None:
            before = self.counts.rows
            kept = Kept(compute(), self.counts.rows - before)
            self.checkpoints.save(name, kept)
        else:
            self.counts.cached += kept.labels
        return kept.value

    def decide(
        self, constraint: Constraint | None, margin: float, instances: pd.DataFrame
    ) -> pd.DataFrame:
        made = decide(self, self.task, constraint, margin, self.study.solve, instances)
        return self.ask(verify(self.task, made, constraint))

    def learn(
        self, name: str, rows: pd.DataFrame, features: Features, settings: LearnSettings
    ) -> Trained:
        return learn(self, self.task, self.tuning, self.progress, name, rows, features, settings)

    def run(self, strategies: Sequence[Strategy[S]]) -> list[Trace[S]]:
        with ExitStack() as stack:
            followers = [
                _Follower(self, s, stack.enter_context(self.tracker.child(s.name, tags=_STRATEGY)))
                for s in strategies
            ]
            courses = [
                Course(f.strategy, f.kept.value.state, f.finish)
                for f in followers
                if not f.kept.done
            ]
            self._counted = self.counts.rows
            self._engine.drive(courses, self.label, self.ahead)
        return [follower.kept.value for follower in followers]

    def labels_since_last_step(self) -> int:
        """Among strategies side by side the shares are rough, but their sum is right."""
        before, self._counted = self._counted, self.counts.rows
        return self._counted - before


_STRATEGY = {"kind": "strategy"}


class _Follower(Generic[S]):
    """Saves and tracks the iterations of one strategy, starting from its checkpoint."""

    def __init__(self, lab: StudyLab, strategy: Strategy[S], run: Run) -> None:
        self._lab, self.strategy, self._run = lab, strategy, run
        self._name = f"strategy {strategy.name}"
        kept = lab.checkpoints.load(self._name)
        self.kept: Kept[Trace[S]] = kept or Kept(Trace(strategy.start(), ()), 0, done=False)
        lab.counts.cached += self.kept.labels
        lab.best.offer(strategy.name, self.kept.best)
        for number, metrics in enumerate(self.kept.value.history, start=1):
            self._track(number, metrics)

    def finish(self, step: Step[S]) -> None:
        metrics = {name: float(value) for name, value in step.metrics.items()}
        history = (*self.kept.value.history, metrics)
        labels = self.kept.labels + self._lab.labels_since_last_step()
        self.kept = Kept(Trace(step.state, history), labels, bool(step.done), step.best)
        self._lab.best.offer(self.strategy.name, step.best)
        self._lab.checkpoints.save(self._name, self.kept)
        self._track(len(history), metrics)
        self._lab.progress.advance(f"iterations of {self.strategy.name}", len(history), None)

    def _track(self, number: int, metrics: Mapping[str, float]) -> None:
        self._run.log(metrics, step=number)
        self._run.record(f"iteration {number}", metrics=metrics, tags={"kind": "iteration"})
