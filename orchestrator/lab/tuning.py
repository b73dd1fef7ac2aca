"""The trials of one search, as MLflow, Optuna's dashboard and the report get them."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from orchestrator.learning.learners.space import Space
from orchestrator.learning.search import Proposal, Score, Trial
from orchestrator.tracking import Run

T = TypeVar("T")


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """With the seconds that it took, which then stay with its result in a checkpoint."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


class Tuning:
    def __init__(self, name: str, kind: str, space: Space, parent: Run) -> None:
        self.name, self.kind, self.space, self._parent = name, kind, space, parent
        self.trials: list[Trial] = []
        self.chosen: int | None = None
        self.reason = ""
        self._runs: dict[int, Run] = {}

    def add(
        self, proposal: Proposal, score: Score, seconds: float, metrics: Mapping[str, float | None]
    ) -> None:
        """A trial that has just ended."""
        if not self.trials:
            self._parent.show_tuning()
        now = time.time()
        self.trials.append(Trial(proposal, score, now - seconds, seconds, metrics))
        self._runs[proposal.number] = self._parent.record(
            self._title(proposal.number),
            proposal.params,
            {**metrics, "loss": score.loss, "excess": score.excess, "seconds": seconds},
            {"kind": self.kind, "search": self.name, "chosen": "false"},
            (now - seconds, now),
        )

    def choose(self, number: int, because: str) -> None:
        """``because`` ends the sentence that says why."""
        self.chosen, count = number, len(self.trials)
        self.reason = (
            f"{self.name.capitalize()}: of {count:,} trial{'s' * (count > 1)}, number {number} was "
            f"chosen because {because}."
        )
        run = self._runs[number]
        run.tag({"chosen": "true", "mlflow.runName": f"{self._title(number)} (chosen)"})
        run.describe(self.reason)

    def _title(self, number: int) -> str:
        return f"{self.name} trial {number}"
