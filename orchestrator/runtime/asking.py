"""How code asks for labels and workers, without knowing where either comes from."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import pandas as pd

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")


@dataclass(frozen=True)
class Ahead:
    """Points that will be asked for later. ``yield Ahead(points)`` returns nothing, at once.

    Free workers start on them in their order, and a later ``yield`` waits only for its own points.
    It changes no result: an engine may ignore it, and a point may be announced twice.
    """

    points: pd.DataFrame


Asking: TypeAlias = Generator[pd.DataFrame | Ahead, pd.DataFrame, T]
Label: TypeAlias = Callable[[pd.DataFrame], pd.DataFrame]
Announce: TypeAlias = Callable[[pd.DataFrame], None]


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


def reply(question: pd.DataFrame | Ahead, label: Label, ahead: Announce | None) -> Any:
    if not isinstance(question, Ahead):
        return label(question)
    return ahead(question.points) if ahead else None


def answer(asking: Asking[T], label: Label, ahead: Announce | None = None) -> T:
    """Run a generator to its end, labelling the points that it yields."""
    labels: Any = None
    while True:
        try:
            question = asking.send(labels)
        except StopIteration as end:
            return end.value
        labels = reply(question, label, ahead)


def first_points(asking: Asking[Any]) -> pd.DataFrame:
    """What a generator would ask for first, to be announced. There may be no rows."""
    with closing(asking):
        question = next(asking, pd.DataFrame())
    return question.points if isinstance(question, Ahead) else question


def recorded(asking: Asking[T]) -> Asking[tuple[T, list[pd.DataFrame]]]:
    """Pass a generator's questions on, and keep the labels that it gets."""
    labels: list[pd.DataFrame] = []
    try:
        question = next(asking)
        while True:
            answered = yield question
            if not isinstance(question, Ahead):
                labels.append(answered)
            question = asking.send(answered)
    except StopIteration as end:
        return end.value, labels
