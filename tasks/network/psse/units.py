"""Generators, and the converters that act as such: STATCOMs and the ends of VSC lines."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..model import NO_CURVE, Cost, Generators, Polynomial, generator_names
from .buses import PQ, Nodes
from .records import Line
from .sections import Raw, Record

FREE = Polynomial((0.0,))
_UNLIMITED = 9999.0  # PSS/E's default for a limit
_FROM_POWER_FACTOR, _AT_POWER_FACTOR, _INFEED = 2, 3, 4  # values of WMOD
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # values of a converter's TYPE
_CURRENT_STEPS = 30  # of a fixed-point iteration that gains a factor of about 100 in each


@dataclass(frozen=True)
class Unit:
    bus: int
    output: complex
    mw: tuple[float, float]
    mvar: tuple[float, float]
    voltage_pu: float = math.nan
    regulated: int = 0
    percent: float = 100.0
    curve: tuple[tuple[float, float], tuple[float, float]] = NO_CURVE
    cost: Cost | None = FREE

    @classmethod
    def fixed(cls, bus: int, output: complex) -> "Unit":
        return cls(bus, output, (output.real,) * 2, (output.imag,) * 2)


def read_units(raw: Raw, nodes: Nodes) -> list[Unit]:
    running = (line for line in raw.lines("generator") if line.code("STAT", 1, 1))
    units = [_generator(line, nodes) for line in running if nodes.live(nodes.of(line))]
    if idle := sorted({unit.bus for unit in units if nodes.buses[unit.bus].kind == PQ}):
        logging.getLogger(__name__).warning(
            "%s: the generators at buses of type 1 give their PG and QG, and hold no voltage: %s",
            raw.file,
            ", ".join(map(str, idle[:20])),
        )
    plants = {unit.bus: unit for unit in units if not math.isnan(unit.voltage_pu)}
    links = (_link(record, nodes) for record in raw.records["VSC DC line"])
    for unit in [*(end for link in links for end in link), *_statcoms(raw, nodes)]:
        if (plant := plants.get(unit.bus)) and not math.isnan(unit.voltage_pu):
            # The plant's set-point stands.
            unit = replace(
                unit, voltage_pu=plant.voltage_pu, regulated=plant.regulated, percent=plant.percent
            )
        units.append(unit)
    return units


def generator_table(units: list[Unit], position: dict[int, int]) -> Generators:
    number = np.array([unit.bus for unit in units], dtype=np.int64)
    output = np.array([unit.output for unit in units], dtype=complex)
    ranges = np.array([(*unit.mw, *unit.mvar) for unit in units], dtype=float).T
    regulated = np.array([unit.regulated or unit.bus for unit in units])
    remote, curved = (regulated != number).any(), any(unit.curve != NO_CURVE for unit in units)
    return Generators(
        np.array([position[unit.bus] for unit in units], dtype=np.int64),
        generator_names(number),
        output.real,
        output.imag,
        np.array([unit.voltage_pu for unit in units]),
        min_mw=ranges[0],
        max_mw=ranges[1],
        min_mvar=ranges[2],
        max_mvar=ranges[3],
        cost=np.array([unit.cost for unit in units], dtype=object),
        regulated=regulated if remote else None,
        share=np.array([unit.percent / 100 for unit in units]) if remote else None,
        curve=np.array([unit.curve for unit in units]) if curved else None,
    )


def _generator(line: Line, nodes: Nodes) -> Unit:
    bus, mw, mode = nodes.of(line), line("PG"), line.code("WMOD", 0, _INFEED)
    unit = Unit(
        bus,
        complex(mw, line("QG")),
        (line("PB", -_UNLIMITED), line("PT", _UNLIMITED)),
        (line("QB", -_UNLIMITED), line("QT", _UNLIMITED)),
        cost=None,
    )
    if mode == _INFEED:
        return replace(unit, mvar=(line("QG"),) * 2)
    if mode in (_FROM_POWER_FACTOR, _AT_POWER_FACTOR):  # QT and QB then count for nothing
        slope, unit = _mvar_per_mw(line, "WPF"), replace(unit, mvar=(-math.inf, math.inf))
        if mode == _AT_POWER_FACTOR:
            return replace(unit, output=complex(mw, slope * mw), curve=((0, slope), (0, slope)))
        slope = math.copysign(slope, mw)
        unit = replace(unit, curve=((0, -slope), (0, slope)))
    return unit if nodes.buses[bus].kind == PQ else _holding(unit, line, "VS", "IREG")


def _holding(unit: Unit, line: Line, setpoint: str, regulated: str) -> Unit:
    if (voltage := line(setpoint, 1.0)) <= 0:
        line.refuse(f"{setpoint} must be positive")
    percent = line("RMPCT") if line("RMPCT") > 0 else 100.0
    return replace(unit, voltage_pu=voltage, regulated=abs(line.whole(regulated)), percent=percent)


def _mvar_per_mw(line: Line, name: str) -> float:
    """A negative power factor gives Mvar of the other sign than the MW."""
    if not 0 < abs(factor := line(name, 1.0)) <= 1:
        line.refuse(f"{name} is {factor:g}, which is no power factor")
    return math.sqrt(1 - factor**2) / factor


def _statcoms(raw: Raw, nodes: Nodes) -> Iterator[Unit]:
    """SHMX limits the current, so the range is that at the set-point."""
    for line in raw.lines("FACTS device"):
        if line.whole("MODE", 1) and not line.whole("J") and nodes.live(bus := nodes.of(line)):
            most = line("SHMX", _UNLIMITED) * line("VSET", 1.0)
            yield _holding(Unit(bus, 0j, (0, 0), (-most, most)), line, "VSET", "REMOT")


def _link(record: Record, nodes: Nodes) -> Iterator[Unit]:
    """One converter holds its MW and the other the DC voltage, which fixes the DC current."""
    head, *converters = record
    kinds = [line.whole("TYPE", 1) for line in converters]
    if not (head.whole("STAT", 1) and all(kinds)):
        return
    if not nodes.live(*(nodes.of(line, "IBUS") for line in converters)):
        return
    if sorted(kinds) != [_HOLDS_DC_VOLTAGE, _HOLDS_POWER]:
        head.refuse("one converter of a VSC DC line must be of TYPE 1, and the other of TYPE 2")
    by_voltage, by_power = (converters[kinds.index(kind)] for kind in sorted(kinds))
    if (kv := by_voltage("DCSET")) <= 0:
        by_voltage.refuse("DCSET, the DC voltage, must be positive")

    def loss_mw(line: Line, ka: float) -> float:
        return max(line("ALOSS") + line("BLOSS") * 1000 * abs(ka), line("MINLOSS")) / 1000

    ka = 0.0  # towards the converter that holds its MW
    for _ in range(_CURRENT_STEPS):
        ka = (by_power("DCSET") + loss_mw(by_power, ka) + head("RDC") * ka * ka) / kv
    if not head("RDC") * abs(ka) < kv / 4:
        head.refuse("this VSC DC line cannot carry its DCSET")
    for line in converters:
        mw = line("DCSET") if line is by_power else -kv * ka - loss_mw(line, ka)
        bus, mvar = nodes.of(line, "IBUS"), (line("MINQ", -_UNLIMITED), line("MAXQ", _UNLIMITED))
        if line.code("MODE", 1, 2, 1) == 1:
            yield _holding(Unit(bus, complex(mw), (mw, mw), mvar), line, "ACSET", "REMOT")
        else:
            yield Unit.fixed(bus, complex(mw, np.clip(mw * _mvar_per_mw(line, "ACSET"), *mvar)))
