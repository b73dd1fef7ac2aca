"""Plants that hold the voltage of another bus than their own, alone or together."""

import numpy as np

from .arrays import Plants
from .model import Network


def regulated_buses(network: Network) -> np.ndarray:
    """For each bus, the one whose voltage its generators hold.

    As in PSS/E that is their own at a slack bus, and where the other is a slack bus or is not in
    their grid. Of several units at a bus, the last that holds a voltage counts.
    """
    buses, units = network.buses, network.generators
    own = np.arange(len(buses))
    if units.regulated is None:
        return own
    position, target = {number: at for at, number in enumerate(buses.number.tolist())}, own.copy()
    for unit in np.flatnonzero(~np.isnan(units.voltage_pu)):
        target[units.bus[unit]] = position.get(units.regulated[unit], units.bus[unit])
    island = network.islands()
    return np.where(buses.slack | buses.slack[target] | (island[target] != island), own, target)


def remote_plants(network: Network) -> Plants:
    """All that hold a bus which some plant holds from afar."""
    units, target, count = network.generators, regulated_buses(network), len(network.buses)
    holds = ~np.isnan(units.voltage_pu)
    plants = np.unique(units.bus[holds])
    plants = plants[np.isin(target[plants], target[target != np.arange(count)])]
    held, group = np.unique(target[plants], return_inverse=True)
    share = np.ones(count)
    if units.share is not None:
        share[units.bus[holds]] = units.share[holds]
    own = np.bincount(units.bus[holds], units.output_mvar[holds], count) / network.base_mva
    return Plants(plants.astype(np.int64), group.astype(np.int64), share[plants], own[plants], held)
