"""PSS/E RAW files. The powerio package parses them and brings all values to per unit."""

import io
import json
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from orchestrator.errors import InputError

from .model import Branches, Buses, Generators, Network, branch_names, generator_names

Record = dict[str, Any]

_BOOKKEEPING = re.compile(r"PSS/E (OWNER|ZONE|INTER-?AREA TRANSFER|MULTI-?SECTION LINE) section")
_LEAST_PU = 1e-7
_NOT_MODELLED = {
    "hvdc": "DC line",
    "static_var_compensators": "FACTS device",
    "storage": "storage unit",
    "switches": "closed switching device",
}


def read_psse(text: str, file: str) -> Network:
    case = _parse(text, file)
    base = float(case["base_mva"])
    buses = [bus for bus in case["buses"] if bus["kind"] != "ISOLATED"]
    known = {bus["id"] for bus in buses}
    units, loads, shunts = (
        [item for item in case[table] if item["in_service"] and item["bus"] in known]
        for table in ("generators", "loads", "shunts")
    )
    if found := list(_unmodelled(case, units, loads)):
        more = f" and {len(found) - 5} more" if len(found) > 5 else ""
        raise InputError(
            f"{file} has equipment that is not modelled: {'; '.join(found[:5])}{more}. "
            "Replace it, or take it out of service"
        )
    branches = list(case["branches"])
    last = max((bus["id"] for bus in case["buses"]), default=0)
    for star, entry in enumerate(case["transformers_3w"], start=last + 1):
        transformer = entry.get("value", entry)  # wrapped if one winding is off
        if transformer["in_service"]:
            stored = {"vm": transformer["star_vm"], "va": transformer["star_va"]}
            buses.append(
                {"id": star, "kind": "PQ", "base_kv": 0, "vmin": 0, "vmax": np.inf} | stored
            )
            shunt = {"g": transformer["mag_g"] * base, "b": transformer["mag_b"] * base}
            shunts.append({"bus": star} | shunt)
            branches += _windings(transformer, star)
    position = {bus["id"]: at for at, bus in enumerate(buses)}
    branches = [b for b in branches if b["in_service"] and {b["from"], b["to"]} <= position.keys()]

    def places(records: list[Record], key: str = "bus") -> np.ndarray:
        return np.array([position[record[key]] for record in records], dtype=np.int64)

    def summed(records: list[Record], key: str) -> np.ndarray:
        return np.bincount(places(records), _column(records, key), len(buses)).astype(float)

    number, kind = _column(buses, "id").astype(np.int64), np.array([bus["kind"] for bus in buses])
    at, start, end = places(units), places(branches, "from"), places(branches, "to")
    slack = (kind == "REF") & np.isin(np.arange(len(buses)), at)
    if not slack.any():
        raise InputError(f"{file} has no bus of type 3 with a generator in service")
    tap, kv, rating = (
        _column(branches, "tap"),
        _column(buses, "base_kv"),
        _column(branches, "rate_a"),
    )
    charging = [b.get("charging") or {"b_fr": b["b"] / 2, "b_to": b["b"] / 2} for b in branches]
    holds = (kind[at] != "PQ") & (_column(units, "voltage_regulation_on") != 0)
    return Network(
        file,
        base,
        Buses(
            number=number,
            slack=slack,
            angle_deg=_column(buses, "va"),
            load_mw=summed(loads, "p"),
            load_mvar=summed(loads, "q"),
            shunt_pu=(summed(shunts, "g") + 1j * summed(shunts, "b")) / base,
            min_pu=_column(buses, "vmin"),
            max_pu=_column(buses, "vmax"),
            start_pu=_column(buses, "vm"),
        ),
        Branches(
            start=start,
            end=end,
            name=branch_names(number[start], number[end]),
            impedance_pu=_column(branches, "r") + 1j * _column(branches, "x"),
            start_shunt_pu=_column(charging, "g_fr") + 1j * _column(charging, "b_fr"),
            end_shunt_pu=_column(charging, "g_to") + 1j * _column(charging, "b_to"),
            tap=np.where(tap == 0, 1.0, tap),
            shift_deg=_column(branches, "shift"),
            rating_mva=np.where(rating > 0, rating, np.inf),
            transformer=(tap != 0) | ((kv[start] != kv[end]) & (kv[start] * kv[end] > 0)),
        ),
        Generators(
            bus=at,
            name=generator_names(number[at]),
            output_mw=_column(units, "pg"),
            output_mvar=_column(units, "qg"),
            voltage_pu=np.where(holds, _column(units, "vg"), np.nan),
            min_mw=_column(units, "pmin"),
            max_mw=_column(units, "pmax"),
            min_mvar=_column(units, "qmin"),
            max_mvar=_column(units, "qmax"),
            cost=np.full(len(units), None),
        ),
    )


def _parse(text: str, file: str) -> Record:
    try:
        import powerio
    except ImportError:
        raise InputError(f"{file} needs: pip install 'grid-orchestrator[psse]'") from None
    # An unknown code page can only affect names. The parser takes no other blank for a blank.
    text = re.sub(r"[^\S\n]", " ", text.encode(errors="replace").decode())
    try:
        module = powerio.parse(io.StringIO(text), format="psse")
        case = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"{file} cannot be read as a PSS/E RAW file: {error}") from None
    for finding in module.diagnostics:
        if _BOOKKEEPING.match(finding.message):
            continue
        if finding.code.endswith("SECTION_UNSUPPORTED"):
            raise InputError(f"{file}: {finding.message.partition(':')[0]}")
        logging.getLogger(__name__).warning("%s: %s", file, finding.message)
    return case


def _unmodelled(case: Record, units: list[Record], loads: list[Record]) -> Iterator[str]:
    for table, kind in _NOT_MODELLED.items():
        for item in case.get(table, ()):
            if item.get("in_service", True) and item.get("closed", True):
                yield f"{kind} {item['uid']}"
    for unit in units:
        if unit.get("regulated_bus") not in (None, unit["bus"]):
            yield f"generator at bus {unit['bus']} that holds bus {unit['regulated_bus']}"
    for load in loads:
        model = load.get("voltage_model") or {}
        if any(model.get(f"{x}_constant_{y}") for x in "pq" for y in ("current", "impedance")):
            yield f"load at bus {load['bus']} that depends on the voltage"


def _windings(transformer: Record, star: int) -> Iterator[Record]:
    """A branch from each winding's bus to the star point: z₁ = (z₁₂ + z₃₁ − z₂₃) / 2."""
    between = [complex(pair["r"], pair["x"]) for pair in transformer["z"]]
    running = transformer["extras"].get("winding_in_service", [True] * 3)
    for at, winding in enumerate(transformer["windings"]):
        z = (between[at] + between[at - 1] - between[at - 2]) / 2
        if abs(z) < _LEAST_PU:  # the three can cancel
            z = 1j * _LEAST_PU
        ends = {"from": winding["bus"], "to": star, "in_service": running[at]}
        yield winding | ends | {"r": z.real, "x": z.imag, "b": 0.0}


def _column(records: list[Record], key: str) -> np.ndarray:
    return np.array([record.get(key, 0.0) for record in records], dtype=float)
