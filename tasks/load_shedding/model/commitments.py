"""Which units can run together, which of those sets can serve an hour, and what they cost."""

import math
from itertools import product

import numpy as np
import pandas as pd

from orchestrator.task import InputError

from ..simulator.system import Fleet, others

TOLERANCE_MW = 1e-9
_MOST_UNITS = 16


def every_commitment(fleet: Fleet, ordered: bool = True) -> np.ndarray:
    """Commitments × units, True where a unit runs.

    If ``ordered``, interchangeable units start in order. The rows then run through the number of
    running units in each group, as the cells of an array of shape ``lattice(fleet)`` do.
    """
    if len(fleet) > _MOST_UNITS:
        raise InputError(
            f"task.units has {len(fleet)} units. Sampling and scheduling list every commitment, "
            f"and so take at most {_MOST_UNITS}; labelling takes any number"
        )
    if not ordered:
        return np.array(list(product((False, True), repeat=len(fleet))))
    shape = lattice(fleet)
    on = np.zeros((math.prod(shape), len(fleet)), dtype=bool)
    for group, counts in zip(fleet.groups, np.indices(shape), strict=True):
        on[:, group] = np.arange(len(group)) < counts.reshape(-1, 1)
    return on


def lattice(fleet: Fleet) -> tuple[int, ...]:
    return tuple(len(group) + 1 for group in fleet.groups)


def within_rocof(fleet: Fleet, on: np.ndarray) -> np.ndarray:
    """Which commitments keep the critical RoCoF, at least with every unit at its minimum."""
    return on.any(axis=1) & (fleet.caps(on) >= on * fleet.min_mw - TOLERANCE_MW).all(axis=1)


def can_serve(fleet: Fleet, on: np.ndarray, net_mw: np.ndarray, reserve: bool) -> np.ndarray:
    """Hours × commitments: within the limits and the RoCoF, and if asked with full reserve."""
    most = fleet.caps(on).sum(axis=1)
    if reserve:
        most = np.minimum(most, others(on * fleet.max_mw).min(axis=1))
    net, steady = net_mw[:, None], within_rocof(fleet, on)
    return steady & (on @ fleet.min_mw <= net + TOLERANCE_MW) & (net <= most + TOLERANCE_MW)


def net_demand(hours: pd.DataFrame) -> np.ndarray:
    return (hours["demand_mw"] - hours["renewables_mw"]).to_numpy(dtype=float)


def check_hours(fleet: Fleet, hours: pd.DataFrame, reserve: bool) -> None:
    """Refuse an hour that no commitment can serve, naming row ``index + 1``."""
    for column in ("demand_mw", "renewables_mw"):
        for row, value in hours[column][~(hours[column] >= 0)].items():
            raise InputError(f"row {row + 1}: {column} is {value:g}, but must be 0 or more")
    on, net = every_commitment(fleet), net_demand(hours)
    for at in np.flatnonzero(~can_serve(fleet, on, net, reserve).any(axis=1)):
        least, steady = on @ fleet.min_mw, within_rocof(fleet, on)
        if can_serve(fleet, on, net[[at]], reserve=False).any():
            cause = "with full N-1 reserve, which the baseline needs"
        elif not steady.any():
            cause = "by any set of units within the critical RoCoF"
        else:
            cause = (
                "within the units' limits and the critical RoCoF, which allow "
                f"{least[steady].min():.4g} to {fleet.caps(on[steady]).sum(axis=1).max():.4g} MW"
            )
        demand, renewables = hours[["demand_mw", "renewables_mw"]].iloc[at]
        raise InputError(
            f"row {hours.index[at] + 1}: demand of {demand:g} MW less {renewables:g} MW of "
            f"renewables leaves {net[at]:.6g} MW, which cannot be met {cause}"
        )


def fuel_lines(fleet: Fleet, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and intercepts, units × blocks, of the chords whose maximum is the running cost."""
    ends = np.outer(fleet.max_mw, np.arange(blocks + 1) / blocks)
    c0, c1, c2 = fleet.running_cost.T[:, :, None]
    return c1 + c2 * (ends[:, :-1] + ends[:, 1:]), c0 - c2 * ends[:, :-1] * ends[:, 1:]


def running_costs(fleet: Fleet, blocks: int, outputs_mw: np.ndarray) -> np.ndarray:
    """Of each dispatch, for an hour."""
    slopes, intercepts = fuel_lines(fleet, blocks)
    return ((outputs_mw > 0) * (outputs_mw[:, :, None] * slopes + intercepts).max(axis=2)).sum(1)


def hourly_costs(fleet: Fleet, blocks: int, outputs_mw: np.ndarray) -> np.ndarray:
    """Running and start costs of each hour of a day, whose last hour precedes its first."""
    on = outputs_mw > 0
    starts = on & ~np.roll(on, 1, axis=0)
    return running_costs(fleet, blocks, outputs_mw) + starts @ fleet.start_cost
