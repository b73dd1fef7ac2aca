"""From the sections of a RAW file to a network."""

from dataclasses import replace

from orchestrator.errors import InputError

from ..model import Network
from .branches import read_branches
from .buses import bus_table, read_nodes
from .devices import devices, frozen, refusal, require_whole_buses
from .sections import read_sections
from .units import generator_table, read_units


def read_psse(text: str, file: str, freeze_devices: bool = False) -> Network:
    raw = read_sections(text, file)
    nodes = read_nodes(raw)
    require_whole_buses(raw)
    if (unmodelled := dict(devices(raw, nodes))) and not freeze_devices:
        raise refusal(file, list(unmodelled))
    units, branches = read_units(raw, nodes), read_branches(raw, nodes)
    buses = bus_table(raw, nodes, {unit.bus for unit in units})
    if not buses.slack.any():
        raise InputError(f"{file} has no bus of type 3 with a generator in service")
    position = nodes.positions()
    generators = generator_table(units, position)
    # Without its limits, a small plant would drive its own bus to any voltage to hold a far one.
    limited = generators.regulated is not None
    network = Network(file, raw.base_mva, buses, branches, generators, limited, switches_back=True)
    if not unmodelled:
        return network
    units += frozen(network, {bus for ends in unmodelled.values() for bus in ends})
    return replace(network, generators=generator_table(units, position))
