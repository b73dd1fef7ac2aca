"""Moves a solution by the last bits that put it into a thin leaf.

A solver gives 1e-16 for zero. To a leaf from -1e-35 to 1e-35, that is far outside.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from orchestrator.embedding.boxes import Boxes
from orchestrator.embedding.inputs import present_value
from orchestrator.solver.translation import variable_bounds

_STEPS = 4  # the first lands beside the target, and the others try the neighbouring floats


@dataclass(frozen=True, eq=False)
class Choice:
    """The leaves of a tree formulation, and the variable that is 1 in each, if there is one."""

    boxes: Boxes
    chosen: list[Any]

    def settle(self, inputs: Sequence[Any]) -> None:
        """Change the variables' values so that each input is in the leaves that were chosen."""
        boxes, point = self.boxes, np.array([present_value(entry) for entry in inputs])
        if self.chosen:
            taken = np.array([(variable.value or 0) > 0.5 for variable in self.chosen])
        else:
            away = np.abs(np.clip(point, boxes.start, boxes.end) - point) / boxes.domain.gap
            taken = np.arange(len(away)) == away.max(axis=1).argmin()
        start, end = boxes.start[taken].max(axis=0), boxes.end[taken].min(axis=0)
        lower, upper = boxes.leaves.lower[taken].max(axis=0), boxes.leaves.upper[taken].min(axis=0)
        targets = np.clip(point, start, end)
        placed: set[int] = set()
        # The thinnest first, whose variables the others then leave alone.
        for j in np.argsort((upper - lower) / boxes.domain.gap).tolist():
            if not lower[j] < present_value(inputs[j]) <= upper[j]:
                _move(inputs[j], targets[j], (lower[j], upper[j]), placed)
            if start[j] >= end[j] and not isinstance(inputs[j], float):
                placed |= {id(variable) for variable in identify_variables(inputs[j])}


def _move(entry: Any, target: float, cell: tuple[float, float], placed: set[int]) -> None:
    """Bring an affine expression into the cell through one of its variables, if any can."""
    terms = generate_standard_repn(entry)
    pairs = zip(terms.linear_vars, terms.linear_coefs, strict=True)
    for variable, coefficient in sorted(pairs, key=lambda pair: id(pair[0]) in placed):
        if not variable.is_continuous():
            continue
        value = before = variable.value
        for _ in range(_STEPS):
            step = (target - present_value(entry)) / coefficient
            nudged = np.nextafter(value, np.copysign(np.inf, step))
            value = value + step if value + step != value else nudged
            value = float(np.clip(value, *variable_bounds(variable)))
            variable.set_value(value, skip_validation=True)
            if cell[0] < present_value(entry) <= cell[1]:
                return
        variable.set_value(before, skip_validation=True)
