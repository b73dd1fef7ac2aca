"""One emulator for all scenarios, in which each is a further input that is either on or off.

A scenario thus starts from what the others have shown, and needs few labels of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.data.scenarios import in_scenario
from orchestrator.learning.emulation.emulator import Emulator, Memory, fit_emulator
from orchestrator.learning.emulation.observations import Observations
from orchestrator.surrogates.pieces import Quantity

_ON = 2.0  # as far from off as the ends of an input's range are from each other


def fit_over_scenarios(
    seen: Observations,
    scenarios: Sequence[str],
    numbers: np.ndarray,
    memory: Memory,
    important: Sequence[str],
    rng: np.random.Generator,
) -> Emulator:
    """With each limit once for each scenario. The cost is that of the first."""
    switches = _ON * np.eye(len(scenarios))
    plain = {
        replace(q, column=in_scenario(q.column, name)).name: q.name
        for q in seen.quantities
        for name in scenarios
    }
    important = list(dict.fromkeys(plain.get(name, name) for name in important))
    joint = replace(seen, points=np.hstack([seen.points, switches[numbers]]))
    found = fit_emulator(joint, memory, important, rng)

    quantities: list[Quantity] = []
    columns, rows, parts = [], [], []
    for number, name in enumerate(scenarios):
        places = np.full(len(seen.quantities), -1)
        for column, quantity in enumerate(seen.quantities):
            if quantity.kind != "cost" or not number:
                label = "" if quantity.kind == "cost" else name
                places[column] = len(quantities)
                quantities.append(
                    replace(quantity, column=in_scenario(quantity.column, label), scenario=number)
                )
                columns.append(column)
                # Where a scenario has hardly a value, the others' errors stand in for its own.
                own = (numbers == number) & np.isfinite(found.left_out[:, column])
                rows.append(own if own.sum() >= 3 else np.ones_like(own))
        for part in found.parts:
            if len(kept := np.flatnonzero(places[part.owners] >= 0)):
                part = part.take(kept)
                parts.append(replace(part, owners=places[part.owners], fixed=switches[number]))
    mask = np.reshape(rows, (len(columns), len(numbers))).T

    def spread_out(values: np.ndarray) -> np.ndarray:
        return np.where(mask, values[:, columns], np.nan)

    excess, plateau = spread_out(seen.excess), seen.plateau[:, columns] & mask
    each = Observations(tuple(quantities), seen.points, excess, plateau, seen.focus)
    errors = (spread_out(found.left_out), spread_out(found.left_out_spread))
    return Emulator(each, tuple(parts), *errors, found.memory)
