"""The engine that runs calls as Ray tasks and strategies as Ray actors."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from orchestrator.runtime.asking import Announce, Label, reply
from orchestrator.runtime.connection import prepared
from orchestrator.runtime.engine import Calls, Course, Engine
from orchestrator.sections import EngineSettings

if TYPE_CHECKING:
    from orchestrator.runtime.pool import TaskPool

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")


class RayEngine(Engine):
    """Imports the modules that need Ray only after ``prepared`` has applied its settings."""

    def __init__(self, settings: EngineSettings) -> None:
        self._settings = settings
        self._stack = ExitStack()
        self._connect: Callable[[], bool] | None = None

    def prepare(self) -> None:
        """Start a private node in the background, if one is needed."""
        self._connect = self._stack.enter_context(prepared(self._settings))

    @cached_property
    def _pool(self) -> "TaskPool":
        connect = self._connect or self._stack.enter_context(prepared(self._settings))
        self._connect = None
        ours = connect()
        from orchestrator.runtime.pool import TaskPool

        pool = TaskPool()
        if not ours:  # when a driver leaves, Ray ends its tasks anyway
            self._stack.callback(pool.cancel_abandoned)
        return pool

    @property
    def size(self) -> int:
        return self._pool.size

    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        return self._pool.stream(function, shared, items)

    def calls(
        self, function: Callable[[S, Item], T], shared: S, needs: Mapping[str, float]
    ) -> Calls:
        return self._pool.calls(function, shared, needs)

    def drive(
        self, courses: Sequence[Course[Any]], label: Label, ahead: Announce | None = None
    ) -> None:
        if courses:
            at_once = self.size
            from orchestrator.runtime.actors import drive

            drive(courses, partial(reply, label=label, ahead=ahead), at_once)

    def close(self) -> None:
        self.__dict__.pop("_pool", None)
        self._connect = None
        self._stack.close()
