"""Lines, switching devices and transformers, as π sections in per unit of the system's base.

A transformer is an impedance between the ideal ratios t₁ and t₂ of its windings, and its
magnetising admittance is at its first bus. Taps stay where the file has them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model import Branches, branch_names
from .buses import PQ, Bus, Nodes
from .records import Line
from .sections import Raw, Record

_LEAST_PU = 1e-7  # in place of no impedance
_SWITCH_PU = 1e-4  # PSS/E's default reactance of a switching device
_WINDING_OUT = {2: 1, 3: 2, 4: 0}  # by the status of a three-winding transformer
_SHIFTS_PHASE = (3, 5)  # values of COD
_PAIRS = ("1-2", "2-3", "3-1")

_Tables = dict[int, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class _Branch:
    start: int
    end: int
    impedance: complex
    rating: float
    transformer: bool
    shunts: tuple[complex, complex] = (0j, 0j)
    tap: float = 1.0
    shift: float = 0.0


def read_branches(raw: Raw, nodes: Nodes) -> Branches:
    """This adds the star points to the nodes. Each keeps its number while others are off."""
    found, tables = list(_lines(raw, nodes)), _correction_tables(raw)
    star = max(nodes.buses, default=0)
    for record in sorted(raw.records["transformer"], key=len):
        star += bool(record[0].whole("K"))
        if record[0].code("STAT", 1, 4):
            found += _transformer(record, raw.base_mva, nodes, tables, star)
    position = nodes.positions()
    found = [branch for branch in found if nodes.live(branch.start, branch.end)]
    ends = np.array([(b.start, b.end) for b in found], dtype=np.int64).reshape(-1, 2).T
    start, end = (np.array([position[n] for n in at.tolist()], dtype=np.int64) for at in ends)
    impedance = np.array([b.impedance for b in found], dtype=complex) + 0.0
    return Branches(
        start=start,
        end=end,
        name=branch_names(*ends),
        impedance_pu=np.where(np.abs(impedance) < _LEAST_PU, 1j * _LEAST_PU, impedance),
        start_shunt_pu=np.array([b.shunts[0] for b in found], dtype=complex),
        end_shunt_pu=np.array([b.shunts[1] for b in found], dtype=complex),
        tap=np.array([b.tap for b in found], dtype=float),
        shift_deg=np.array([b.shift for b in found], dtype=float),
        rating_mva=np.array([b.rating if b.rating > 0 else np.inf for b in found], dtype=float),
        transformer=np.array([b.transformer for b in found], dtype=bool),
    )


def _lines(raw: Raw, nodes: Nodes) -> Iterator[_Branch]:
    for line in (line for line in raw.lines("branch") if line.code("STAT", 1, 1)):
        if line.text("NAME")[:1].isdigit():
            line.refuse(f"this branch is not laid out as in revision {raw.revision}")
        start, end = nodes.of(line), nodes.of(line, "J")
        levels = {nodes.buses[bus].base_kv for bus in (start, end)} - {0}
        own, other = (complex(line(f"G{at}"), line(f"B{at}") + line("B") / 2) for at in "IJ")
        impedance = complex(line("R"), line("X", None))
        yield _Branch(start, end, impedance, line("RATE"), len(levels) > 1, (own, other))
    for line in raw.lines("switching device"):
        if line.code("STAT", 1, 2):  # 2 is stuck closed. A switch is no line to be lost.
            ends = nodes.of(line), nodes.of(line, "J")
            yield _Branch(*ends, 1j * line("X", _SWITCH_PU), line("RATE"), True)


def _transformer(
    record: Record, base: float, nodes: Nodes, tables: _Tables, star: int
) -> Iterator[_Branch]:
    head, between, *windings = record
    ends = [nodes.of(head, name) for name in "IJK"[: len(windings)]]
    levels = [nodes.buses[bus].base_kv for bus in ends]
    ratios = [_ratio(head, *pair) for pair in zip(windings, levels, strict=True)]
    magnetising = _magnetising(record, base, levels[0]) * ratios[0] ** 2
    if len(windings) == 2:
        own, factor = windings[0], _correction(windings[0], ratios[0], tables)
        impedance = _impedance(record, "1-2", base) * factor * ratios[1] ** 2
        shunts = (magnetising / ratios[1] ** 2, 0j)
        tap = ratios[0] / ratios[1]
        yield _Branch(ends[0], ends[1], impedance, own("RATE"), True, shunts, tap, own("ANG"))
        return
    factors = [_correction(*pair, tables) for pair in zip(windings, ratios, strict=True)]
    if head.whole("ZCOD") and any(factor != 1 for factor in factors):
        head.refuse("an impedance correction between buses (ZCOD 1) is not modelled")
    nodes.buses[star] = Bus(PQ, 0.0, between("VMSTAR", 1.0), between("ANSTAR"))
    z = [_impedance(record, pair, base) for pair in _PAIRS]
    for at, winding in enumerate(windings):
        if at != _WINDING_OUT.get(head.whole("STAT", 1)):
            leg = (z[at] + z[at - 1] - z[at - 2]) / 2 * factors[at]  # z₁ = (z₁₂ + z₃₁ − z₂₃) / 2
            shunts = (magnetising * (at == 0), 0j)
            rating, shift = winding("RATE"), winding("ANG")
            yield _Branch(ends[at], star, leg, rating, True, shunts, ratios[at], shift)


def _ratio(head: Line, winding: Line, base_kv: float) -> float:
    """In per unit of the bus's voltage. CW says whether WINDV is that, kV, or a share of NOMV.

    MATPOWER writes 0 for the nominal ratio.
    """
    unit, nominal = head.code("CW", 1, 3, 1), winding("NOMV") or base_kv
    if base_kv <= 0 and (unit == 2 or (unit == 3 and nominal)):
        winding.refuse("this winding's voltage is in kV, but its bus has no BASKV")
    if unit == 2:
        ratio = (winding("WINDV") or nominal) / base_kv
    else:
        ratio = (winding("WINDV") or 1.0) * (nominal / base_kv if unit == 3 and nominal else 1.0)
    return ratio if ratio > 0 else winding.refuse("WINDV must be positive")


def _rated_mva(between: Line, pair: str, base: float) -> float:
    rated = between(f"SBASE{pair}", base)
    return rated if rated > 0 else between.refuse(f"SBASE{pair} must be positive")


def _impedance(record: Record, pair: str, base: float) -> complex:
    """CZ says whether it is on the system's base, on its own, or a load loss in W and |z|."""
    unit, between = record[0].code("CZ", 1, 3, 1), record[1]
    r, x = between(f"R{pair}"), between(f"X{pair}", None)
    if unit == 1:
        return complex(r, x)
    rated = _rated_mva(between, pair, base)
    if unit == 3:
        if (r := r / 1e6 / rated) > abs(x):
            between.refuse(f"the load loss R{pair} is more than the impedance X{pair} allows")
        x = math.copysign(math.sqrt(x * x - r * r), x)
    return complex(r, x) * base / rated


def _magnetising(record: Record, base: float, base_kv: float) -> complex:
    """CM says whether it is an admittance, or a no-load loss in W and an exciting current."""
    head, between, winding = record[:3]
    if head.code("CM", 1, 2, 1) == 1:
        return complex(head("MAG1"), head("MAG2"))
    g, y = head("MAG1") / 1e6 / base, head("MAG2") * _rated_mva(between, "1-2", base) / base
    scale = (base_kv / winding("NOMV")) ** 2 if base_kv and winding("NOMV") else 1.0
    return scale * complex(g, -math.sqrt(max(y * y - g * g, 0.0)))


def _correction_tables(raw: Raw) -> _Tables:
    """Taps and factors by table. Factors are complex from revision 34 on, and 0 ends a table."""
    tables, width = {}, 3 if raw.revision >= 34 else 2
    for record in raw.records["impedance correction"]:
        first = record[0]
        fields = [field for line in record for field in line.fields][1:]
        values = [first.parsed(field or "0", "a point of this table") for field in fields]
        points = np.reshape(values + [0.0] * (-len(values) % width), (-1, width))
        factors = points[:, 1:] @ np.array([1, 1j])[: width - 1]
        given = np.logical_and.accumulate(factors != 0)
        tables[first.whole("I")] = points[given, 0], factors[given]
    return tables


def _correction(winding: Line, ratio: float, tables: _Tables) -> complex:
    """The factor on a winding's impedance: linear between the table's points, flat beyond."""
    if not (number := winding.whole("TAB")):
        return 1.0
    if number not in tables:
        winding.refuse(f"there is no impedance correction table {number}")
    taps, factors = tables[number]
    if not len(taps) or (np.diff(taps) <= 0).any():
        winding.refuse(f"the impedance correction table {number} needs points of rising taps")
    # No turns ratio lies outside 0 to 2, so such a table is one of angles too.
    by_angle = abs(winding.whole("COD")) in _SHIFTS_PHASE or taps[0] <= 0 or taps[-1] > 2
    return complex(np.interp(winding("ANG") if by_angle else ratio, taps, factors))
