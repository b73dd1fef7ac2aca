"""Region queries inside a study: both back ends as strategies, with their work on the workers."""

import math
import time
from dataclasses import dataclass

from orchestrator.regions import schemes, search
from orchestrator.regions.query import Query, Result
from orchestrator.runtime.asking import Asking, Step, Workers

# Fixed, so that the result does not depend on how many workers there are.
_PARTS = 2
_MOST_ROUNDS, _FEWEST_ROUNDS = 40, 10  # of a search's work, which set a piece's least and most


def search_round(
    query: Query, progress: search.Progress, workers: Workers, work: float, parts: int = _PARTS
) -> search.Progress:
    """One round of subproblems side by side, each long enough to be worth sending."""
    budget = work * search.WORK_UNIT
    pace = (budget / (_MOST_ROUNDS * parts), budget / (_FEWEST_ROUNDS * parts))
    return search.advance(query, progress, workers.map, parts, budget - progress.work, pace)


def searched(query: Query, workers: Workers, work: float) -> Result:
    """A whole search, of ``work`` units at most."""
    progress = search.begin(query)
    while not _finished(progress, work):
        progress = search_round(query, progress, workers, work)
    return progress.result(query)


@dataclass(frozen=True)
class ParallelSearch:
    """The compiled search, one round an iteration."""

    name: str
    query: Query
    work: float
    parts: int = _PARTS

    def start(self) -> search.Progress:
        return search.Progress(self.query.least_cost)

    def iterate(self, state: search.Progress, workers: Workers) -> Asking[Step[search.Progress]]:
        yield from ()
        if not state.work:
            state = search.begin(self.query)
        if not state.done:
            state = search_round(self.query, state, workers, self.work, self.parts)
        metrics = {**_metrics(state.result(self.query)), "work": state.work / search.WORK_UNIT}
        return Step(state, metrics, done=_finished(state, self.work))


@dataclass(frozen=True)
class Timed:
    iteration: schemes.Iteration
    seconds: float = 0.0


@dataclass(frozen=True)
class MilpScheme:
    """Gutina et al.'s rising k, falling radius or halving volume, one MILP an iteration."""

    name: str
    query: Query
    time_limit_s: float

    def start(self) -> Timed:
        return Timed(schemes.Iteration(self.query.least_cost))

    def iterate(self, state: Timed, workers: Workers) -> Asking[Step[Timed]]:
        yield from ()
        (state,) = workers.map(_solve_level, self, [state])
        latest = state.iteration
        metrics = {
            **_metrics(latest.result(self.query)),
            "leaves": latest.leaves,
            "seconds": state.seconds,
        }
        if math.isfinite(latest.level):
            metrics["level"] = self.query.value(latest.level)
        return Step(state, metrics, done=latest.done or state.seconds >= self.time_limit_s)


def _solve_level(scheme: MilpScheme, state: Timed) -> Timed:
    began = time.monotonic()
    latest = schemes.advance(scheme.query, state.iteration, scheme.time_limit_s - state.seconds)
    return Timed(latest, state.seconds + time.monotonic() - began)


def _finished(progress: search.Progress, work: float) -> bool:
    return progress.done or progress.work >= work * search.WORK_UNIT


def _metrics(result: Result) -> dict[str, float]:
    figures = {"value": result.value, "bound": result.bound}
    return {name: figure for name, figure in figures.items() if figure is not None}
