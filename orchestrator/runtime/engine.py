"""What an engine does, and the engine that does it all in this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd

from orchestrator.runtime.asking import Step, Strategy, Workers, answer

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")

Label = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass
class Course(Generic[S]):
    """A strategy on its way: where it stands, and whom to tell of each finished iteration."""

    strategy: Strategy[S]
    state: S
    finish: Callable[[Step[S]], None]


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a call whose worker or node died."""

    cause: str


class Engine(ABC):
    @property
    @abstractmethod
    def size(self) -> int:
        """How many calls can run at once."""

    @abstractmethod
    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        """Each item's position and result, as they finish. Items are drawn only as needed."""

    def attempt(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T | Lost]]:
        """As ``stream``, which repeats a lost call, but here that is left to the caller."""
        return self.stream(function, shared, items)

    @abstractmethod
    def drive(self, courses: Sequence[Course[Any]], label: Label) -> None:
        """Iterate each strategy until it is done."""

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results = dict(self.stream(function, shared, items))
        return [results[position] for position in range(len(items))]


class InlineEngine(Engine):
    @property
    def size(self) -> int:
        return 1

    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        return ((position, function(shared, item)) for position, item in enumerate(items))

    def drive(self, courses: Sequence[Course[Any]], label: Label) -> None:
        workers: Workers = self
        for course in courses:
            done = False
            while not done:
                step = answer(course.strategy.iterate(course.state, workers), label)
                course.finish(step)
                course.state, done = step.state, step.done
