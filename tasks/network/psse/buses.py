"""Buses, with the loads and shunts at them."""

from dataclasses import dataclass, field

import numpy as np

from ..model import Buses
from .records import Line
from .sections import Raw

PQ, SLACK, ISOLATED = 1, 3, 4


@dataclass(frozen=True)
class Bus:
    kind: int
    base_kv: float
    voltage_pu: float
    angle_deg: float
    min_pu: float = 0.0
    max_pu: float = np.inf


@dataclass
class Nodes:
    """The file's buses by number, and the star points as they are added."""

    buses: dict[int, Bus] = field(default_factory=dict)

    def of(self, line: Line, name: str = "I") -> int:
        """The bus that a field names. A minus sign only marks the metered end."""
        if (number := abs(line.whole(name, None))) not in self.buses:
            line.refuse(f"{name} is {number}, which is not a known bus")
        return number

    def live(self, *numbers: int) -> bool:
        return all(self.buses[number].kind != ISOLATED for number in numbers)

    def positions(self) -> dict[int, int]:
        return {number: at for at, number in enumerate(filter(self.live, self.buses))}


def read_nodes(raw: Raw) -> Nodes:
    nodes = Nodes()
    for line in raw.lines("bus"):
        if (number := line.whole("I", None)) in nodes.buses or not 0 < number < 2**53:
            line.refuse(f"bus {number} appears twice, or is not a bus number")
        stored = line("VM", 1.0), line("VA"), line("NVLO", 0.9), line("NVHI", 1.1)
        nodes.buses[number] = Bus(line.code("IDE", PQ, ISOLATED, PQ), line("BASKV"), *stored)
    return nodes


def bus_table(raw: Raw, nodes: Nodes, supplied: set[int]) -> Buses:
    """``supplied`` are the buses with a generator. Switched shunts stay as the file has them."""
    position = nodes.positions()
    shunt, load = np.zeros(len(position), complex), np.zeros((len(position), 3), complex)

    def running(section: str, status: str) -> list[tuple[int, Line]]:
        lines = (line for line in raw.lines(section) if line.code(status, 1, 1))
        return [(position[bus], line) for line in lines if (bus := nodes.of(line)) in position]

    for at, line in running("bus", "STATUS") + running("fixed shunt", "STATUS"):
        shunt[at] += complex(line("GL"), line("BL"))
    for at, line in running("switched shunt", "STAT"):
        if line.text("RMIDNT").lstrip("+-")[:1].isdigit():
            line.refuse(f"this switched shunt is not laid out as in revision {raw.revision}")
        shunt[at] += 1j * line("BINIT")
    for at, line in running("load", "STATUS"):
        generated = complex(line("DGENP"), line("DGENQ")) if line.whole("DGENM") else 0
        # YQ is a susceptance, so it is negative for a load that draws Mvar.
        load[at] += (
            complex(line("PL"), line("QL")) - generated,
            complex(line("IP"), line("IQ")),
            complex(line("YP"), -line("YQ")),
        )
    buses = [nodes.buses[number] for number in position]
    return Buses(
        number=np.array(list(position), dtype=np.int64),
        slack=np.array([nodes.buses[n].kind == SLACK and n in supplied for n in position], bool),
        angle_deg=np.array([bus.angle_deg for bus in buses]),
        load_mw=load.sum(axis=1).real,
        load_mvar=load.sum(axis=1).imag,
        shunt_pu=shunt / raw.base_mva,
        min_pu=np.array([bus.min_pu for bus in buses]),
        max_pu=np.array([bus.max_pu for bus in buses]),
        start_pu=np.array([bus.voltage_pu for bus in buses]),
        voltage_load_mva=load[:, 1:] if load[:, 1:].any() else None,
    )
