"""Strategies as Ray actors. The driver answers their questions and keeps their state."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ray

from orchestrator.errors import RunError
from orchestrator.runtime.asking import Step
from orchestrator.runtime.engine import Course
from orchestrator.runtime.pool import LOSSES, TaskPool, cause_of, fetch, pack

_RESTARTS = 3  # in one iteration

_Reply = Callable[[Any], Any]


class StrategyHost:
    """Each call returns either a question or the Step that ends the iteration."""

    def __init__(self) -> None:
        self._workers = TaskPool()

    def take(self, strategy_and_state: bytes) -> bytes:
        self._strategy, self._state = pickle.loads(strategy_and_state)
        return self.begin()

    def begin(self) -> bytes:
        self._iteration = self._strategy.iterate(self._state, self._workers)
        return self.resume(pack(None))

    def resume(self, labels: bytes) -> bytes:
        try:
            return pack(self._iteration.send(pickle.loads(labels)))
        except StopIteration as end:
            self._state = end.value.state
            return pack(end.value)


# An actor keeps its cores while it waits, so with any it could starve its own tasks.
_RemoteHost = ray.remote(num_cpus=0)(StrategyHost)


@dataclass
class _Seat:
    actor: Any
    course: Course[Any]
    deaths: int = 0

    def take(self) -> Any:
        return self.actor.take.remote(pack((self.course.strategy, self.course.state)))


def drive(courses: Sequence[Course[Any]], reply: _Reply, at_once: int) -> None:
    """Run the courses on up to ``at_once`` actors. A dead actor repeats its last iteration."""
    waiting = list(courses)
    seats = [_Seat(_RemoteHost.remote(), waiting.pop(0)) for _ in range(min(at_once, len(waiting)))]
    calls = {seat.take(): seat for seat in seats}
    try:
        while calls:
            for call in ray.wait(list(calls), timeout=1)[0]:
                seat = calls.pop(call)
                following = _advance(seat, call, reply)
                if following is None and waiting:
                    seat.course = waiting.pop(0)
                    following = seat.take()
                if following is not None:
                    calls[following] = seat
    finally:
        for seat in seats:
            ray.kill(seat.actor)


def _advance(seat: _Seat, call: Any, reply: _Reply) -> Any | None:
    """Act on what an actor says. Returns its next call, or None when its strategy is done."""
    try:
        said = fetch(call)
    except ray.exceptions.RayTaskError:
        raise
    except (ray.exceptions.RayActorError, *LOSSES) as error:
        seat.deaths += 1
        if seat.deaths > _RESTARTS:
            raise RunError(
                f"the actor of {seat.course.strategy.name} died {seat.deaths} times in a row: "
                f"{cause_of(error)}. Finished work is kept."
            ) from error
        ray.kill(seat.actor)
        seat.actor = _RemoteHost.remote()
        return seat.take()
    if not isinstance(said, Step):
        return seat.actor.resume.remote(pack(reply(said)))
    following = None if said.done else seat.actor.begin.remote()
    seat.course.state, seat.deaths = said.state, 0
    seat.course.finish(said)
    return following
