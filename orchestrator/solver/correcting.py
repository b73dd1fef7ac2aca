"""Correcting decisions until the simulator confirms them, for ``decide`` and ``solve`` alike."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar


class Correctable(Protocol):
    """One decision, with the limits under which it was made."""

    def passes(self) -> bool:
        """Whether the simulator accepts the decision as it stands."""

    def correct(self) -> bool:
        """Tighten the limits after a failure, unless they are as tight as they get."""


C = TypeVar("C", bound=Correctable)


def correct_until_confirmed(
    decisions: Sequence[C], decide_again: Callable[[list[C]], Sequence[C]], most_checks: int
) -> None:
    """``decide_again`` gets the corrected decisions, and returns those that have changed.

    A decision that runs out of room or of checks stays as it last was, and does not pass.
    """
    for _ in range(most_checks - 1):
        corrected = [one for one in decisions if not one.passes() and one.correct()]
        if not corrected:
            return
        decisions = decide_again(corrected)
