"""A study's objective in its own words and with its own sign. The loop only knows costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

_KEY, _MAXIMISE = "sense", "maximise"


@dataclass(frozen=True)
class Sense:
    maximises: bool = False

    @classmethod
    def of(cls, results: Mapping[str, Any]) -> Self:
        """From the ``results`` of a summary."""
        return cls(results.get(_KEY) == _MAXIMISE)

    @property
    def results(self) -> dict[str, str]:
        return {_KEY: _MAXIMISE} if self.maximises else {}

    @property
    def sign(self) -> int:
        """The objective is this times the cost."""
        return -1 if self.maximises else 1

    @property
    def noun(self) -> str:
        return "objective" if self.maximises else "cost"

    @property
    def improves(self) -> str:
        return "rise" if self.maximises else "fall"

    def side(self, cost: float) -> str:
        """Where the objective lies, if the cost is higher by so much."""
        return "above" if self.sign * cost > 0 else "below"
