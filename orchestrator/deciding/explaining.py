"""Which limits hold a decision back and at what price, or which leave an instance without one.

A price is the limit's dual value in the program that decides, with any whole numbers fixed. The
limits that conflict are those with a dual value in the program that breaks them all by least.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Problem
from orchestrator.deciding.pieces import LimitsDecider, solutions
from orchestrator.deciding.program import Program, Solution
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits, Quantity

BINDS, NEAR, CONFLICTS = "binds", "near", "conflicts"
OWN_CONSTRAINTS = "the study's own constraints"

NEARLY = 0.02  # scales of headroom, within which a limit nearly binds
_ON_LIMIT = 1e-6  # scales, which is the solver's tolerance
_LEAST_SHARE = 1e-6  # of the dual values of a conflict, below which one is rounding


@dataclass(frozen=True)
class Line:
    """One limit at one row of the instances, which counts from 0. Values are in its own unit."""

    row: int
    limit: str
    predicted: float = np.nan
    bound: float = np.nan
    margin: float = np.nan
    headroom: float = np.nan
    """What is left between the prediction and the bound, beside the margin."""
    price: float = np.nan
    """What the instance's objective gains for each unit by which the limit is loosened."""
    state: str = CONFLICTS
    equation: int | None = None
    """Its number in ``equations.csv``."""
    rhs_price: float = np.nan
    """The same gain for each unit of that equation's right-hand side."""


def explain_limits(
    problem: Problem,
    limits: LearnedLimits,
    margin: float,
    solve: SolveSettings,
    instances: pd.DataFrame,
) -> Iterator[Line]:
    """Of a policy of equations, each equation gets a line of its own."""
    limits = limits.by_equation()
    decider = LimitsDecider(problem, limits, margin, solve)
    for number, program in enumerate(decider.programs(instances)):
        first = number * problem.periods
        found, share = decider.best(program)
        if conflict := found is None:
            tried = solutions(indifferent(program), limits.tightened(share * margin), elastic=True)
            found = min(tried, key=lambda pair: pair[0].shortfall, default=None)
        if found is None:
            yield Line(first, OWN_CONSTRAINTS)
            continue
        (solution, pieces), margins = found, share * margin * limits.margins
        for period, piece in enumerate(pieces):
            point, prices = solution.points[[period]], solution.prices[period]
            excess = limits.pieces[piece].planes.excess(point, len(margins))[0]
            chosen = to_blame(solution, period) if conflict else near(excess + margins)
            for j in np.flatnonzero(chosen & limits.is_limit).tolist():
                price = None if conflict else prices[j]
                one = line(first + period, limits.quantities[j], excess[j], margins[j], price)
                if limits.equations is not None:
                    rhs_price = one.price * limits.quantities[j].scale * _rhs_scales(limits, j)
                    one = replace(one, equation=j + 1, rhs_price=rhs_price)
                yield one


def line(row: int, quantity: Quantity, excess: float, margin: float, price: float | None) -> Line:
    """From figures in the quantity's scale. A limit that is part of a conflict has no price."""
    room, scale, state = -float(excess + margin), quantity.scale, CONFLICTS
    if price is not None:
        room, state = (room, NEAR) if room > _ON_LIMIT else (0.0, BINDS)
    predicted = float(quantity.value(np.array(excess)))
    figures = (predicted, quantity.bound, margin * scale, room * scale)
    return Line(row, quantity.name, *figures, np.nan if price is None else price / scale, state)


def near(excess: np.ndarray) -> np.ndarray:
    return excess > -NEARLY


def indifferent(program: Program) -> Program:
    """With no cost but that of breaking its limits."""
    cost = np.zeros_like(program.milp.cost)
    cost[-1] = 1.0
    return replace(program, milp=replace(program.milp, cost=cost))


def to_blame(solution: Solution, period: int) -> np.ndarray:
    """For each quantity, whether an elastic solution could break less without it."""
    return solution.prices[period] > _LEAST_SHARE * solution.prices.sum()


def as_table(lines: Sequence[Line]) -> pd.DataFrame:
    """By row, which now counts from 1, and in each the limits that bind first.

    Rules that serve one limit share a line: that of the tightest, with the sum of their prices.
    """
    table = pd.DataFrame(map(vars, lines), columns=list(vars(Line(0, ""))))
    types = dict.fromkeys(table, "float64") | {"row": "int64", "limit": "str", "state": "str"}
    table, keys = table.astype(types | {"equation": "Int64"}), ["row", "limit", "equation"]
    prices = table.groupby(keys, dropna=False)["price"].transform("sum")
    table["price"] = prices.where(table["price"].notna())
    table = table.sort_values("headroom", kind="stable").drop_duplicates(keys).sort_index()
    table = table.sort_values(["row", "state"], kind="stable", ignore_index=True)
    return table.assign(row=table["row"] + 1)


def _rhs_scales(limits: LearnedLimits, number: int) -> float:
    """The scales of its limit that one unit of an equation's right-hand side is worth."""
    assert limits.equations is not None
    printed = limits.equations[number, :-1] * limits.inputs.radius
    return float(np.linalg.norm(limits.pieces[0].planes.slopes[number]) / np.linalg.norm(printed))
