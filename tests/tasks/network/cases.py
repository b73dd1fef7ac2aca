"""pandapower's cases and power flows, as the oracle."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
from orchestrator_tasks.network.from_pandapower import from_pandapower


@cache
def _case(name):
    net = getattr(pandapower.networks, name)()
    net.trafo["tap_dependency_table"] = False  # its absence draws a warning
    return net, from_pandapower(net, name)


def case(name):
    """A fresh pandapower net, and the network made from it."""
    net, network = _case(name)
    return copy.deepcopy(net), network


def voltages(net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, **options)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def flows(net, quantity="p", unit="mw", ends=("from", "hv")):
    """In the order of a network's branches."""
    tables = (("line", ends[0]), ("trafo", ends[1]), ("impedance", ends[0]))
    return np.concatenate(
        [
            net[f"res_{table}"][f"{quantity}_{end}_{unit}"][net[table].in_service]
            for table, end in tables
            if len(net[table])
        ]
    )
