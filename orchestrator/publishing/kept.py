"""Keeps a decider between calls, since building its program takes longer than a decision."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from orchestrator.contract.problem import Decider


class KeptDeciders:
    """For deciders whose answers do not depend on their earlier ones. Threads get one each."""

    def __init__(self) -> None:
        self._idle: list[Decider] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, as HiGHS cannot be pickled."""
        return type(self), ()

    def decide(self, build: Callable[[], Decider], instances: pd.DataFrame) -> pd.DataFrame:
        try:
            decider = self._idle.pop()
        except IndexError:
            decider = build()
        decisions = decider.decide(instances)
        self._idle.append(decider)
        return decisions
