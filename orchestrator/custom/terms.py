"""Costs and constraints as sums of products of names. A convex function stands in as a name."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

# The coefficient of each product of names; the empty product is the constant.
Terms: TypeAlias = dict[tuple[str, ...], float]
Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Row:
    """``terms == 0``, or else ``terms <= 0``."""

    terms: Terms
    equality: bool


@dataclass(frozen=True)
class Atom:
    """A convex function: the largest of its arguments, a square, or minus a logarithm."""

    kind: Literal["max", "square", "-log"]
    arguments: tuple[Terms, ...]
    reach: Interval
    """Of its arguments, within the inputs' ranges."""
    text: str
    """As the user wrote it."""

    @property
    def values(self) -> Interval:
        low, high = self.reach
        if self.kind == "square":
            return (0.0 if low < 0 < high else min(low**2, high**2)), max(low**2, high**2)
        return (low, high) if self.kind == "max" else (-math.log(high), -math.log(low))


def weighted_sum(parts: Iterable[tuple[float, Terms]]) -> Terms:
    total: Terms = defaultdict(float)
    for factor, terms in parts:
        for names, coefficient in terms.items():
            total[names] += factor * coefficient
    if not all(map(math.isfinite, total.values())):
        raise ValueError("a number is too large")
    return {names: coefficient for names, coefficient in total.items() if coefficient}


def scaled(factor: float, terms: Terms) -> Terms:
    return weighted_sum([(factor, terms)])
