"""The limits of the grid, each as one side of one reading of a power flow."""

from dataclasses import dataclass

import numpy as np

from orchestrator.task import Quantity

from .system import System

SLACK = "slack_mw"
CURVED_COST = "slack_curved_cost"  # what the slack costs beyond its first price

_VOLTAGE_SCALE_PU = 0.1


@dataclass(frozen=True, eq=False)
class Gauges:
    """A gauge shows ``factor`` times its reading, less what the inputs give there themselves.

    A limit has one gauge, and a branch one at each end. The readings are those of ``Sensitivity``.
    """

    limits: tuple[Quantity, ...]
    owners: np.ndarray
    """The limit of each gauge, in rising order."""
    readings: np.ndarray
    factors: np.ndarray


def build_gauges(system: System) -> Gauges:
    network, held = system.network, system.held
    buses, units, branches = network.buses, network.generators, network.branches
    count, base = len(buses), network.base_mva
    limits: list[Quantity] = []
    gauges: list[tuple[int, int, float]] = []

    def add(name: str, ends: tuple[float, float], scale: float, reading: int, unit: float) -> None:
        for word, sign, bound in zip(("min", "max"), (-1, 1), ends, strict=True):
            if np.isfinite(bound):
                gauges.append((len(limits), reading, unit))
                limits.append(Quantity(f"{word}_{name}", sign, float(bound), scale=float(scale)))

    low, high = units.min_mw[system.slack], units.max_mw[system.slack]
    add(SLACK, (low, high), high - low, count + network.slack, base)
    for bus in np.flatnonzero(~held).tolist():
        band = (buses.min_pu[bus], buses.max_pu[bus])
        add(f"voltage_pu[{buses.number[bus]}]", band, _VOLTAGE_SCALE_PU, bus, 1.0)
    for bus in np.flatnonzero(held).tolist():
        here = (units.bus == bus) & ~np.isnan(units.voltage_pu)
        low, high = units.min_mvar[here].sum(), units.max_mvar[here].sum()
        scale = np.clip(high - low, 0.2 * base, 2 * base)
        add(f"reactive_mvar[{buses.number[bus]}]", (low, high), scale, 2 * count + bus, base)
    for at in np.flatnonzero(np.isfinite(branches.rating_mva)).tolist():
        rating = float(branches.rating_mva[at])
        gauges += [(len(limits), 3 * count + end + at, base) for end in (0, len(branches))]
        limits.append(Quantity(f"flow_mva[{branches.name[at]}]", 1, rating, scale=rating))
    return Gauges(tuple(limits), *map(np.array, zip(*gauges, strict=True)))
