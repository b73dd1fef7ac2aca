"""Equipment that is not modelled: refused by name, or frozen at the file's own solution."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orchestrator.errors import InputError

from ..model import Network, load_rise
from .buses import Nodes
from .sections import Raw
from .units import Unit

_NAMED = 5
_UNSOLVED_MW = 1.0  # PSS/E's own tolerance is 0.1 MW
_JUMPER_PU = 1e-4  # PSS/E's threshold for a line of no impedance
_ROUNDING_PU = 1e-5  # of a stored voltage


def devices(raw: Raw, nodes: Nodes) -> Iterator[tuple[str, list[int]]]:
    """The name and the buses of each one in service."""
    kinds = ("two-terminal DC line", "multi-terminal DC line", "GNE device", "induction machine")
    for kind in (*kinds, "FACTS device"):
        for head, *terminals in raw.records[kind]:
            if not head.whole("STAT", 0 if "DC" in kind else 1) or not head.whole("MODE", 1):
                continue
            if kind == "FACTS device" and not head.whole("J"):  # a STATCOM, which is modelled
                continue
            fields = zip(head.names, head.fields, strict=False)
            own = [
                head.named(("_",) * at + ("I",)) for at, (n, _) in enumerate(fields) if n in "IJ"
            ]
            buses = [nodes.of(line) for line in own + terminals]
            live = [bus for bus in buses if nodes.live(bus)]
            if live == buses or (len(live) > 1 and kind.startswith("multi")):
                name = head.text("NAME").strip("'\" ")
                yield f"{kind} {name} (line {head.number})", live


def refusal(file: str, names: list[str]) -> InputError:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return InputError(
        f"{file} has equipment that is not modelled: {'; '.join(names[:_NAMED])}{more}. Take it "
        "out of service, or keep it at the powers of the file's own solution: give load_network "
        "freeze_devices=True, or in a dispatch study write under task:\n  freeze_devices: true"
    )


def frozen(network: Network, numbers: set[int]) -> list[Unit]:
    """At each of these buses, a unit that gives what the stored voltages leave unexplained."""
    buses, branches, units = network.buses, network.branches, network.generators
    magnitude = np.asarray(buses.start_pu)
    voltage = magnitude * np.exp(1j * np.radians(buses.angle_deg))
    ends = np.column_stack([branches.start, branches.end])
    places = (np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel())
    y = sparse.csr_array((branches.admittances_pu.ravel(), places), shape=(len(buses),) * 2)
    missing = network.base_mva * voltage * (y @ voltage + buses.shunt_pu * voltage).conj()
    missing += (
        buses.load_mw + 1j * buses.load_mvar + load_rise(buses.voltage_loads_mva(), magnitude)
    )
    np.subtract.at(missing, units.bus, units.output_mw + 1j * units.output_mvar)
    # PSS/E gives both ends of a jumper one voltage, so only their sum balances.
    short = np.abs(branches.impedance_pu) <= _JUMPER_PU
    joined = network.islands(np.flatnonzero(~short))
    missing = (np.bincount(joined, missing.real) + 1j * np.bincount(joined, missing.imag))[joined]
    terminals = np.flatnonzero(np.isin(buses.number, list(numbers)))
    terminals = np.sort(terminals[np.unique(joined[terminals], return_index=True)[1]])
    allowed = _UNSOLVED_MW + _ROUNDING_PU * network.base_mva * np.abs(y.diagonal())
    island = network.islands()
    checked = ~np.isin(joined, joined[terminals]) & np.isin(island, island[buses.slack])
    for at in np.flatnonzero(checked & (np.abs(missing.real) > allowed)):
        raise InputError(
            f"{network.name}: freeze_devices needs a solved case, but the stored voltages miss the "
            f"balance of bus {buses.number[at]} by {abs(missing[at].real):.1f} MW. Solve the case "
            "and save it again"
        )
    return [Unit.fixed(int(buses.number[at]), missing[at]) for at in terminals]


def require_whole_buses(raw: Raw) -> None:
    """Substations change nothing while closed switches join all the equipment of each bus."""
    parts = (raw.records[kind] for kind in ("node", "switch", "attachment"))
    for (_, *nodes), (_, *switches), (_, *attachments) in zip(*parts, strict=True):
        on = {line.whole("NI"): at for at, line in enumerate(nodes) if line.whole("STATUS", 1)}
        ends = [(s.whole("NI"), s.whole("NJ")) for s in switches if s.whole("STATUS", 1)]
        closed = np.array([(on[a], on[b]) for a, b in ends if a in on and b in on], dtype=int)
        places = tuple(closed.reshape(-1, 2).T)
        graph = sparse.coo_array((np.ones(len(closed)), places), shape=(len(nodes),) * 2)
        part, first = connected_components(graph, directed=False)[1], dict[int, int]()
        for line in attachments:
            bus, node = line.whole("I"), on.get(line.whole("NI"))
            if node is None or first.setdefault(bus, part[node]) != part[node]:
                line.refuse(
                    f"open switches in its substation split bus {bus}, which is not modelled. "
                    "Save the case without its substation data"
                )
