"""The same explanation for a classifier and the oblique rules ahead of it.

The rules, and the sides of the tree's leaf that holds the decision, become planes of a program.
A rule with hinges stands for many planes, which join as solutions break them. Any other classifier
is no part of that program: it binds if the decision costs more than the program's optimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from orchestrator.contract.problem import decided
from orchestrator.contract.task import Task
from orchestrator.deciding.explaining import (
    BINDS,
    OWN_CONSTRAINTS,
    Line,
    indifferent,
    line,
    near,
    to_blame,
)
from orchestrator.deciding.program import Program, Solution
from orchestrator.deciding.programs import Programs
from orchestrator.embedding import accepted_boxes
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import Inputs, Planes, Quantity

CLASSIFIER = "the classifier"

_BROKEN = 1e-8  # of a rule's range, by which a solution must break it for a plane to join
_AT_A_TIME = 30  # planes, the most broken first
_SAME_COST = 1e-5  # of the program's largest cost coefficient


@dataclass(frozen=True)
class _Rules:
    """The rules by their number, and then the upper and the lower side of each feature."""

    constraint: LearnedConstraint
    inputs: Inputs
    limits: np.ndarray
    """The rules' right-hand sides, with their margins."""
    quantities: list[Quantity]
    margins: np.ndarray
    boxes: tuple[np.ndarray, np.ndarray] | None
    """The accepted leaves, if the classifier is a single tree."""
    task: Task
    named: dict[int, Quantity] = field(default_factory=dict)
    """What the task says that a rule protects, where it was first met."""

    @classmethod
    def of(cls, constraint: LearnedConstraint, inputs: Inputs, margin: float, task: Task) -> Self:
        cuts, features, ranges = constraint.cuts, constraint.features, constraint.ranges
        free = np.flatnonzero([name not in task.instance_columns for name in inputs.names])
        # A rule reads in the unit of the decision that has its largest coefficient.
        leads = np.abs(cuts.normals[:, free]).max(axis=1, initial=0)
        quantities = [
            Quantity(f"rule {n + 1}", 1, float(cuts.limits[n]) / lead, scale=1 / lead)
            for n, lead in enumerate(np.where(leads > 0, leads, 1.0).tolist())
        ]
        quantities += [
            Quantity(name, sign, 0.0, scale=scale)
            for sign in (1, -1)
            for name, scale in zip(features.names, ranges.tolist(), strict=True)
        ]
        limits = constraint.cut_limits(margin)
        margins = np.append(cuts.limits - limits, np.full(2 * len(ranges), margin))
        middle = features.matrix @ inputs.centre + features.offset
        reach = np.abs(features.matrix) @ inputs.radius
        ends = middle - reach, middle + reach
        boxes = accepted_boxes(constraint.surrogate, True, *ends, margin, ranges)
        return cls(constraint, inputs, limits, quantities, margins, boxes, task)

    def values(self, point: np.ndarray) -> np.ndarray:
        return self.inputs.centre + self.inputs.radius * point

    def excess(self, point: np.ndarray) -> np.ndarray:
        return self.constraint.cuts.sides(self.values(point)[None])[0] - self.limits

    def planes(self, point: np.ndarray, rules: np.ndarray) -> Planes:
        values = np.tile(self.values(point), (len(rules), 1))
        slopes = self.constraint.cuts.slopes(values, rules) * self.inputs.radius
        return Planes(slopes, self.excess(point)[rules] - slopes @ point, rules)

    def leaf(self, point: np.ndarray) -> Planes:
        """The sides of the box that holds the point, in shares of their features' ranges."""
        if self.boxes is None:
            return Planes.none(len(point))
        features, ranges = self.constraint.features, np.tile(self.constraint.ranges, 2)
        here = features.matrix @ self.values(point) + features.offset
        beyond = np.hstack([here - self.boxes[1], self.boxes[0] - here]) / ranges
        own = beyond[beyond.max(axis=1).argmin()]
        sides = np.flatnonzero(np.isfinite(own))
        signs, rows = np.where(sides < len(here), 1, -1), features.matrix[sides % len(here)]
        slopes = (signs / ranges[sides])[:, None] * rows * self.inputs.radius
        return Planes(slopes, own[sides] - slopes @ point, len(self.limits) + sides)

    def line(self, row: int, j: int, point: np.ndarray, excess: float, price: float | None) -> Line:
        """``excess`` holds the margin."""
        quantity, margin, values = self.quantities[j], self.margins[j], self.values(point)
        if j < len(self.limits):
            if j not in self.named:
                slopes = self.constraint.cuts.slopes(values[None], np.array([j]))[0]
                self.named[j] = self.task.protected(quantity, values, slopes)
            name = quantity.column if self.named[j] == quantity else self.named[j].name
            return replace(line(row, self.named[j], excess - margin, margin, price), limit=name)
        features = self.constraint.features
        at = (j - len(self.limits)) % len(features.names)
        here = features.matrix[at] @ values + features.offset[at]
        bound = float(here - quantity.sign * quantity.scale * (excess - margin))
        name = f"{replace(quantity, bound=float(f'{bound:.4g}')).name} (a split of the tree)"
        found = line(row, replace(quantity, bound=bound), excess - margin, margin, price)
        return replace(found, limit=name)

    def solve(self, program: Program, planes: Planes, elastic: bool) -> Solution | None:
        endless = np.full(program.instance.shape, np.inf)
        while found := program.solve(
            [planes], (-endless, endless), program.instance, elastic=elastic
        ):
            excess = self.excess(point := found.points[0]) - found.shortfall
            # A plane that is in the program already is kept only to the solver's tolerance.
            known = planes.excess(point[None], found.prices.shape[1])[0, : len(excess)]
            excess[excess + found.shortfall <= known + _BROKEN] = 0.0
            if not len(broken := np.argsort(-excess)[: min(_AT_A_TIME, (excess > _BROKEN).sum())]):
                break
            planes = planes.join(self.planes(point, broken))
        return found


def explain_rules(
    task: Task,
    constraint: LearnedConstraint,
    inputs: Inputs,
    margin: float,
    solve: SolveSettings,
    decisions: pd.DataFrame,
) -> Iterator[Line]:
    """``inputs`` are the features' columns, and ``decisions`` the policy's own."""
    rules = _Rules.of(constraint, inputs, margin, task)
    programs = Programs(task.problem(), inputs, rules.quantities, solve)(decisions)
    made, points, costs = decided(decisions), inputs.scaled(decisions), decisions["cost"].tolist()
    for row, (program, point) in enumerate(zip(programs, points, strict=True)):
        if made[row]:
            planes = rules.planes(point, np.flatnonzero(near(rules.excess(point))))
            planes = planes.join(rules.leaf(point))
            found = rules.solve(program, planes, elastic=False)
            allowed = _SAME_COST * program.cost_unit + solve.gap * abs(costs[row])
            prices = np.full(len(rules.margins), np.nan)
            if found and costs[row] <= found.cost + allowed:
                prices = found.prices[0]
            else:
                yield Line(row, CLASSIFIER, headroom=0.0, state=BINDS)
            excess = planes.excess(point[None], len(prices))[0]
            for j in np.flatnonzero(near(excess)).tolist():
                yield rules.line(row, j, point, excess[j], prices[j])
        elif not (found := rules.solve(indifferent(program), Planes.none(len(point)), True)):
            yield Line(row, OWN_CONSTRAINTS)
        elif found.shortfall <= _BROKEN:
            yield Line(row, CLASSIFIER)
        else:
            excess = rules.excess(found.points[0])
            for j in np.flatnonzero(to_blame(found, 0)).tolist():
                yield rules.line(row, j, found.points[0], excess[j], None)
