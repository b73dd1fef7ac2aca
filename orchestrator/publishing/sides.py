"""From which side a model needs an output to be bounded.

Planes keep an output from falling below their largest, or with the other sign from rising above
their least. That is enough only if the model gains nothing by moving it the other way.
"""

from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.solver.translation import Translation


def needed_side(output: Any, name: str, translation: Translation) -> int | None:
    """1 if the model wants the output small, -1 if large, and None if it does not use it."""
    milp, wants = translation.milp, dict[int, str | int]()
    column = next((k for k, v in enumerate(translation.variables) if v is output), None)
    if output.fixed:
        wants = dict.fromkeys((1, -1), "its fixed value")
    for sign, bound in ((1, output.ub), (-1, output.lb)):
        if bound is not None:
            wants.setdefault(sign, f"its bound of {bound:g}")
    if column is not None:
        weights = milp.matrix[:, [column]].toarray()[:, 0]
        capped, floored = np.isfinite(milp.row_high), np.isfinite(milp.row_low)
        for sign in (1, -1):
            pushing = (sign * weights > 0) & capped | (sign * weights < 0) & floored
            if (pushing & capped & floored).any():
                wants = dict.fromkeys((1, -1), int((pushing & capped & floored).argmax()))
                break
            if sign * milp.cost[column] > 0:
                wants[sign] = "the objective"
            elif pushing.any():
                wants[sign] = int(pushing.argmax())
    if len(wants) < 2:
        return next(iter(wants), None)
    down, up = (_described(wants[sign], translation) for sign in (1, -1))
    clash = f"{down} holds it from both" if down == up else f"{down} pushes it down and {up} up"
    raise InputError(
        f"the output {name} is modelled from one side at a time, but {clash}, so the solver could "
        "give it a value that the policy does not predict. Use it in the objective and in "
        "inequalities that push the same way, or embed with exact=True, which takes binaries"
    )


def _described(use: str | int, translation: Translation) -> str:
    return use if isinstance(use, str) else f"the constraint {translation.constraints[use].name}"
