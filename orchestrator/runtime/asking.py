"""How code asks for labels and workers, without knowing where either comes from."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias, TypeVar

import pandas as pd

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")

Asking: TypeAlias = Generator[pd.DataFrame, pd.DataFrame, T]


class Workers(Protocol):
    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        """``function(shared, item)`` for each item, in order. ``shared`` is sent only once."""


@dataclass(frozen=True)
class Step(Generic[S]):
    """The end of one iteration of a strategy."""

    state: S
    metrics: Mapping[str, float]
    done: bool
    best: pd.DataFrame | None = None
    """The best confirmed decisions so far, with a ``cost`` column. Those with the least sum, over
    all strategies, are kept in the output folder for a run that is stopped."""


class Strategy(Protocol[S]):
    """An iterative method. The runtime hosts it in an actor and saves each iteration's state.

    A state is built from dataclasses, tuples, lists, dicts, JSON values, arrays and DataFrames.
    An iteration may be repeated after a fault, so it depends on the state and its labels alone.
    """

    @property
    def name(self) -> str:
        """Unique within a study: it names the checkpoint and the MLflow run."""

    def start(self) -> S: ...

    def iterate(self, state: S, workers: Workers) -> Asking[Step[S]]:
        """One iteration. The actor holds no core, so heavy work goes through ``workers``."""


@dataclass(frozen=True)
class Trace(Generic[S]):
    """A strategy's last state, and the metrics of each of its iterations."""

    state: S
    history: tuple[Mapping[str, float], ...]


def answer(asking: Asking[T], label: Callable[[pd.DataFrame], pd.DataFrame]) -> T:
    """Run a generator to its end, labelling the points that it yields."""
    labels = None
    while True:
        try:
            points = asking.send(labels)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        labels = label(points)


def recorded(asking: Asking[T]) -> Asking[tuple[T, list[pd.DataFrame]]]:
    """Pass a generator's questions on, and keep the labels that it gets."""
    labels: list[pd.DataFrame] = []
    try:
        points = next(asking)
        while True:
            labels.append((yield points))
            points = asking.send(labels[-1])
    except StopIteration as end:
        return end.value, labels
