"""What an engine does, and the engine that does it all in this process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from orchestrator.runtime.asking import Announce, Label, Step, Strategy, Workers, answer

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")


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


class Calls(Protocol):
    """Calls of one function that start one by one. It is left to the caller to repeat any."""

    @property
    def places(self) -> int:
        """How many can run at once. On a cluster that grows with the demand, so does this."""

    def start(self, item: Any) -> Any:
        """Returns a handle for the call."""

    def finished(self, patience_s: float) -> list[tuple[Any, Any]]:
        """Handles, each with its result or a ``Lost``. There are none if the time runs out."""


class Engine(ABC):
    overlaps: ClassVar[bool] = True
    """Whether calls go on while the driver does something else."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many calls can run at once."""

    @abstractmethod
    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        """Each item's position and result, as they finish. Items are drawn only as needed."""

    @abstractmethod
    def calls(
        self, function: Callable[[S, Item], T], shared: S, needs: Mapping[str, float]
    ) -> Calls:
        """``needs`` are the resources of one call, which takes a core unless they say otherwise."""

    @abstractmethod
    def drive(
        self, courses: Sequence[Course[Any]], label: Label, ahead: Announce | None = None
    ) -> None:
        """Iterate each strategy until it is done."""

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results = dict(self.stream(function, shared, items))
        return [results[position] for position in range(len(items))]


class _InlineCalls:
    places = 1

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._items: dict[object, Any] = {}

    def start(self, item: Any) -> Any:
        self._items[handle := object()] = item
        return handle

    def finished(self, patience_s: float) -> list[tuple[Any, Any]]:
        handle = next(iter(self._items))
        return [(handle, self._function(self._items.pop(handle)))]


class InlineEngine(Engine):
    overlaps = False

    @property
    def size(self) -> int:
        return 1

    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        return ((position, function(shared, item)) for position, item in enumerate(items))

    def calls(
        self, function: Callable[[S, Item], T], shared: S, needs: Mapping[str, float]
    ) -> Calls:
        return _InlineCalls(partial(function, shared))

    def drive(
        self, courses: Sequence[Course[Any]], label: Label, ahead: Announce | None = None
    ) -> None:
        workers: Workers = self
        for course in courses:
            done = False
            while not done:
                step = answer(course.strategy.iterate(course.state, workers), label, ahead)
                course.finish(step)
                course.state, done = step.state, step.done
