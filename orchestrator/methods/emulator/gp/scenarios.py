"""One emulator for all scenarios, in which each is a further input that is either on or off.

A scenario thus starts from what the others have shown, and needs few labels of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.contract.calls import CallPlan
from orchestrator.methods.emulator.gp.emulator import Emulator, Memory
from orchestrator.methods.emulator.gp.fit import fit_emulator
from orchestrator.methods.emulator.gp.observations import Observations
from orchestrator.methods.emulator.gp.regressions import Part
from orchestrator.surrogates.pieces import Quantity

_FEWEST_ROWS = 3  # of a scenario, for its own residuals to say anything
_ON = 2.0  # as far from off as the ends of an input's range are from each other


def fit_over_scenarios(
    seen: Observations,
    plan: CallPlan,
    numbers: np.ndarray,
    memory: Memory,
    important: Sequence[str],
    rng: np.random.Generator,
) -> Emulator:
    """With each limit once for each scenario. The cost is that of the first."""
    scenarios = range(len(plan.scenarios))
    switches = _ON * np.eye(len(scenarios))
    plain = {
        replace(q, column=plan.column(q.column, number)).name: q.name
        for q in seen.quantities
        for number in scenarios
    }
    important = list(dict.fromkeys(plain.get(name, name) for name in important))
    joint = replace(seen, points=np.hstack([seen.points, switches[numbers]]))
    found = fit_emulator(joint, memory, important, rng)

    quantities: list[Quantity] = []
    columns, rows, parts = [], [], []
    for number in scenarios:
        places = np.full(len(seen.quantities), -1)
        for column, quantity in enumerate(seen.quantities):
            if quantity.kind != "cost" or not number:
                name = (
                    quantity.column
                    if quantity.kind == "cost"
                    else plan.column(quantity.column, number)
                )
                places[column] = len(quantities)
                quantities.append(replace(quantity, column=name, scenario=number))
                columns.append(column)
                # Where a scenario has hardly a value, the others' errors stand in for its own.
                own = (numbers == number) & np.isfinite(found.left_out[:, column])
                rows.append(own if own.sum() >= _FEWEST_ROWS else np.ones_like(own))
        for part in found.parts:
            assert isinstance(part, Part)
            if len(kept := np.flatnonzero(places[part.owners] >= 0)):
                part = part.take(kept)
                parts.append(replace(part, owners=places[part.owners], fixed=switches[number]))
    mask = np.reshape(rows, (len(columns), len(numbers))).T

    def spread_out(values: np.ndarray) -> np.ndarray:
        return np.where(mask, values[:, columns], np.nan)

    excess, plateau = spread_out(seen.excess), seen.plateau[:, columns] & mask
    each = Observations(seen.inputs, tuple(quantities), seen.points, excess, plateau, seen.focus)
    errors = (spread_out(found.left_out), spread_out(found.left_out_spread))
    return Emulator(each, tuple(parts), *errors, found.noisy[columns], found.memory)
