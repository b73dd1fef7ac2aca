"""Convex functions in a Pyomo model: exact for a maximum, and by chords for squares and logs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NPV_MaxExpression

from orchestrator.custom.convexity import Symbols
from orchestrator.custom.terms import Atom, Terms

# Chords lie above a convex function, so a constraint is always kept and a cost never understated.
_SQUARE_CHORDS = 50  # they err by at most (range / 100) ** 2
_LOG_ERROR = 1e-4  # a chord over a ratio r errs by at most (ln r) ** 2 / 8
_MOST_LOG_CHORDS = 200  # which is enough for an argument that spans a factor of 280


class Builder:
    """Turns terms into the expressions of one period. An atom gets its variables once."""

    def __init__(self, block: Any, symbols: Symbols, named: dict[str, Any]) -> None:
        """``block`` has the lists ``x`` and ``rows``."""
        self._block, self._symbols, self._named = block, symbols, dict(named)

    def __call__(self, terms: Terms) -> Any:
        return pyo.quicksum(
            math.prod(map(self._factor, names), start=coefficient)
            for names, coefficient in terms.items()
        )

    def _factor(self, name: str) -> Any:
        if name not in self._named:
            atom = self._symbols.atoms[name]
            arguments = [self(terms) for terms in atom.arguments]
            build = self._convex if self._symbols.varies(name) else _given
            self._named[name] = build(atom, arguments)
        return self._named[name]

    def _convex(self, atom: Atom, arguments: list[Any]) -> Any:
        block = self._block
        if atom.kind == "max":
            largest = block.x.add()
            for argument in arguments:
                block.rows.add(largest >= argument)
            return largest
        knots, function = _knots(atom)
        values = function(knots)
        if knots[0] == knots[-1]:
            return float(values[0])
        # The argument fills one segment after another, as each is steeper than the one before.
        fills = [block.x.add() for _ in knots[1:]]
        for fill in fills:
            fill.bounds = (0, 1)
        # The outer chords go on, for an instance beyond the study's ranges.
        fills[0].setlb(None)
        fills[-1].setub(None)
        filled, value = (
            float(ends[0])
            + pyo.quicksum(map(math.prod, zip(np.diff(ends).tolist(), fills, strict=True)))
            for ends in (knots, values)
        )
        block.rows.add(filled == arguments[0] if atom.kind == "square" else filled <= arguments[0])
        return value


def largest_error(atom: Atom) -> float:
    """By how much the chords can lie above the function."""
    if atom.kind == "max":
        return 0.0
    knots, function = _knots(atom)
    shares = np.linspace(0, 1, 21)[:, None]
    chords = function(knots[:-1]) + shares * np.diff(function(knots))
    return float((chords - function(knots[:-1] + shares * np.diff(knots))).max())


def _knots(atom: Atom) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    low, high = atom.reach
    if atom.kind == "square":
        return np.linspace(low, high, _SQUARE_CHORDS + 1), np.square
    count = math.ceil(math.log(high / low) / math.sqrt(8 * _LOG_ERROR))
    return np.geomspace(low, high, min(max(count, 1), _MOST_LOG_CHORDS) + 1), lambda x: -np.log(x)


def _given(atom: Atom, arguments: list[Any]) -> Any:
    """A function of the instance alone is a parameter's expression, and so is exact."""
    if atom.kind != "max":
        return arguments[0] ** 2 if atom.kind == "square" else -pyo.log(arguments[0])
    return NPV_MaxExpression(tuple(arguments))
