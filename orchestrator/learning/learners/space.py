"""Search spaces as plain data, so that a learner needs no tuning library."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Integers:
    low: int
    high: int
    log: bool = False


@dataclass(frozen=True)
class Reals:
    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class Choice:
    options: tuple[bool | int | float | str | None, ...]


Space: TypeAlias = Mapping[str, Integers | Reals | Choice]
