"""MATPOWER case files. The columns are those of appendix B of the MATPOWER User's Manual."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.errors import InputError

from .matlab import Matrix, read_fields
from .model import (
    NO_CURVE,
    Branches,
    Buses,
    Cost,
    Generators,
    Network,
    Piecewise,
    Polynomial,
    branch_names,
    generator_names,
)

_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
}
_VERSION_2 = {  # what follows in a row, unless the case is of version 1 and has results there
    "gen": "Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max",
    "branch": "angmin angmax",
}
_REQUIRED = ("bus", "gen", "branch")
_MAY_BE_INFINITE = {"Vmax", "Vmin", "Qmax", "Qmin", "Pmax", "Pmin", "rateA"}
_MAY_BE_INFINITE |= {"QminF", "QmaxF", "QminT", "QmaxT", "angmin", "angmax"}
_NOT_MODELLED = {
    "storage": "storage units",
    "switch": "switches",
    "if.map": "interface flow limits",
    "A": "user-defined constraints",
    "N": "user-defined costs",
    "bus3p": "three-phase buses",
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "DC grids"),
}
_ONLY_IN_A_DISPATCH = {
    "reserves.req": "reserve requirements",
    **{
        f"softlims.{limit}.cost": "soft limits"
        for limit in ("ANGMIN", "ANGMAX", "RATE_A", "PMIN", "PMAX", "QMIN", "QMAX", "VMIN", "VMAX")
    },
}
_FULL_GEN_ROW = 21  # by which MATPOWER knows version 2, where a case does not state its version
_PQ, _PV, _SLACK, _ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True)
class _Table:
    file: str
    name: str
    values: np.ndarray
    lines: np.ndarray

    def __getitem__(self, column: str) -> np.ndarray:
        """A column. Only those that are read need to hold usable numbers."""
        at = f"{_COLUMNS[self.name]} {_VERSION_2.get(self.name, '')}".split().index(column)
        values = self.values[:, at] if at < self.values.shape[1] else np.zeros(len(self.lines))
        bad = np.isnan(values) if column in _MAY_BE_INFINITE else ~np.isfinite(values)
        self.refuse(bad, column, values, "is not a usable number")
        return values

    def refuse(self, bad: np.ndarray, column: str, values: np.ndarray, cause: str) -> None:
        for row in np.flatnonzero(bad):
            raise InputError(
                f"{self.file}, line {self.lines[row]}: {column} {values[row]:.12g} in the "
                f"{self.name} table {cause}"
            )

    def where(self, keep: np.ndarray) -> "_Table":
        return _Table(self.file, self.name, self.values[keep], self.lines[keep])


def read_matpower(text: str, file: str, freeze_devices: bool = False) -> Network:
    wanted = {*_COLUMNS, *_NOT_MODELLED, *_ONLY_IN_A_DISPATCH, "baseMVA", "gencost", "version"}
    fields = read_fields(text, file, wanted)
    for name in (*_REQUIRED, "baseMVA"):
        if name not in fields or not fields[name].rows:
            raise InputError(f"{file} is not a MATPOWER case: it gives no mpc.{name}")
    for name in sorted(_NOT_MODELLED.keys() & fields.keys()):
        for line in fields[name].lines:
            raise InputError(
                f"{file}, line {line}: {_NOT_MODELLED[name]} (mpc.{name}) are not modelled"
            )
    base, *more = (value for row in fields["baseMVA"].rows for value in row)
    if more or not 0 < base < np.inf:
        raise InputError(
            f"{file}, line {fields['baseMVA'].line}: baseMVA must be a positive number"
        )
    bus, gen, branch = (_table(file, name, fields[name]) for name in _REQUIRED)
    links = _links(file, fields.get("dcline"))
    stated = fields["version"].rows if "version" in fields else None
    if stated == [[1]] or (stated is None and gen.values.shape[1] < _FULL_GEN_ROW):
        gen = replace(gen, values=gen.values[:, : len(_COLUMNS["gen"].split())])
        # Where no version is stated, two more columns cannot be the four flows of a result.
        if stated or branch.values.shape[1] != len(_COLUMNS["branch"].split()) + 2:
            branch = replace(branch, values=branch.values[:, : len(_COLUMNS["branch"].split())])

    number = bus["bus_i"]
    whole = (number % 1 == 0) & (number >= 0) & (number < 2**53)
    bus.refuse(~whole, "bus_i", number, "is not a bus number")
    first = np.unique(number, return_index=True)[1]
    bus.refuse(~np.isin(np.arange(len(number)), first), "bus_i", number, "appears twice")
    bus.refuse(~np.isin(bus["type"], (1, 2, 3, 4)), "type", bus["type"], "must be 1, 2, 3 or 4")
    ends = [(table, column) for table in (branch, links) for column in ("fbus", "tbus")]
    for table, column in ((gen, "bus"), *ends):
        table.refuse(~np.isin(table[column], number), column, table[column], "is not a known bus")

    bus = bus.where(bus["type"] != _ISOLATED)
    number = bus["bus_i"].astype(np.int64)
    running = (gen["status"] > 0) & np.isin(gen["bus"], number)
    costs = _costs(file, fields.get("gencost"), running)
    gen = gen.where(running)
    slack = _slack(file, bus["type"], np.isin(number, gen["bus"]))
    links = links.where(np.isin(links["fbus"], number) & np.isin(links["tbus"], number))
    curve = np.concatenate([_curves(gen), np.tile(NO_CURVE, (2 * len(links.lines), 1, 1))])
    gen = _with_terminals(gen, np.isin(gen["bus"], number[bus["type"] != _PQ]), links)
    costs += [Polynomial((0.0,))] * (2 * len(links.lines))
    held = (bus["type"] != _PQ) | np.isin(number, [links["fbus"], links["tbus"]])
    connected = np.isin(branch["fbus"], number) & np.isin(branch["tbus"], number)
    branch = branch.where((branch["status"] > 0) & connected)
    branch.refuse(branch["rateA"] < 0, "rateA", branch["rateA"], "is negative")
    branch.refuse(branch["ratio"] < 0, "ratio", branch["ratio"], "is negative")

    order = np.argsort(number)
    at, start, end = (
        order[np.searchsorted(number, numbers, sorter=order)]
        for numbers in (gen["bus"], branch["fbus"], branch["tbus"])
    )
    buses = Buses(
        number=number,
        slack=slack,
        angle_deg=bus["Va"],
        load_mw=bus["Pd"],
        load_mvar=bus["Qd"],
        shunt_pu=(bus["Gs"] + 1j * bus["Bs"]) / base,
        min_pu=bus["Vmin"],
        max_pu=bus["Vmax"],
        start_pu=bus.values[:, _COLUMNS["bus"].split().index("Vm")],  # a bad one is only no help
    )
    tap, kv = np.where(branch["ratio"] == 0, 1.0, branch["ratio"]), bus["baseKV"]
    other_level = (kv[start] != kv[end]) & (kv[start] > 0) & (kv[end] > 0)
    branches = Branches(
        start=start,
        end=end,
        name=branch_names(number[start], number[end]),
        impedance_pu=branch["r"] + 1j * branch["x"],
        start_shunt_pu=0.5j * branch["b"],
        end_shunt_pu=0.5j * branch["b"],
        tap=tap,
        shift_deg=branch["angle"],
        rating_mva=np.where(branch["rateA"] == 0, np.inf, branch["rateA"]),
        transformer=(tap != 1) | (branch["angle"] != 0) | other_level,
        angle_limits_deg=_angle_limits(branch),
    )
    generators = Generators(
        bus=at,
        name=generator_names(number[at]),
        output_mw=gen["Pg"],
        output_mvar=gen["Qg"],
        voltage_pu=np.where(held[at], gen["Vg"], np.nan),
        min_mw=gen["Pmin"],
        max_mw=gen["Pmax"],
        min_mvar=gen["Qmin"],
        max_mvar=gen["Qmax"],
        cost=np.array(costs, dtype=object),
        curve=curve if np.isfinite(curve[:, :, 0]).any() else None,
    )
    unmodelled = [
        f"{file}, line {line}: {what} (mpc.{name}) are not modelled. Delete them to go on"
        for name, what in _ONLY_IN_A_DISPATCH.items()
        for line in (fields[name].lines[:1] if name in fields else ())
    ]
    unmodelled += [
        f"{file}, line {line}: choosing a DC line's transfer between Pmin and Pmax is not "
        "modelled. To keep it at Pf, write under task:\n  freeze_devices: true"
        for line in links.lines[(links["Pmin"] < links["Pmax"]) & (not freeze_devices)]
    ]
    priced = _reactive_costs(file, fields.get("gencost"), running)
    tables = (buses, branches, generators)
    return Network(file, base, *tables, unmodelled=tuple(unmodelled), unmodelled_ac=priced)


def _curves(gen: _Table) -> np.ndarray:
    """Each unit's capability curve, or the power factor of a dispatchable load."""
    curve = np.tile(NO_CURVE, (len(gen.lines), 1, 1))
    given = gen["Pc1"] != gen["Pc2"]
    some = gen.where(given)
    for side, end in enumerate(("min", "max")):
        slope = (some[f"Qc2{end}"] - some[f"Qc1{end}"]) / (some["Pc2"] - some["Pc1"])
        curve[given, side] = np.column_stack([some[f"Qc1{end}"] - slope * some["Pc1"], slope])
    # MATPOWER's optimal power flow refuses such a load if neither reactive limit is 0.
    low, high = gen["Qmin"], gen["Qmax"]
    load = (gen["Pmin"] < 0) & (gen["Pmax"] == 0) & ((low == 0) != (high == 0))
    load &= np.isfinite([low, high, gen["Pmin"]]).all(axis=0)
    curve[load] = 0.0
    curve[load, :, 1] = ((low[load] + high[load]) / gen["Pmin"][load])[:, None]
    return curve


def _angle_limits(branch: _Table) -> np.ndarray | None:
    """Two zeros mean no limit, and so does a full turn."""
    limits = np.column_stack([branch["angmin"], branch["angmax"]])
    branch.refuse(limits[:, 0] > limits[:, 1], "angmin", limits[:, 0], "is above angmax")
    unlimited = (np.abs(limits) >= 360) | ~limits.any(axis=1, keepdims=True)
    return None if unlimited.all() else np.where(unlimited, [-np.inf, np.inf], limits)


def _reactive_costs(file: str, matrix: Matrix | None, running: np.ndarray) -> tuple[str, ...]:
    """The second half of the cost table, if there is one, prices Mvar."""
    if matrix is None or len(matrix.rows) != 2 * len(running):
        return ()
    places = {
        f"{file}, line {matrix.lines[row]}": matrix.rows[row]
        for row in len(running) + np.flatnonzero(running)
    }
    return tuple(
        f"{place}: a cost of reactive power is not modelled. Delete the second half of gencost"
        for place, row in places.items()
        if any(row[5::2] if row[:1] == [1] else row[4:])
    )


def _table(file: str, name: str, matrix: Matrix) -> _Table:
    needed = len(_COLUMNS[name].split())
    usual = Counter(map(len, matrix.rows)).most_common(1)[0][0]
    for row, line in zip(matrix.rows, matrix.lines, strict=True):
        if len(row) != usual or usual < needed:
            expected = f"it needs {needed}" if usual < needed else f"the others have {usual}"
            raise InputError(
                f"{file}, line {line}: this row of the {name} table has {len(row)} values, "
                f"but {expected}"
            )
    return _Table(file, name, np.array(matrix.rows), np.array(matrix.lines))


def _links(file: str, matrix: Matrix | None) -> _Table:
    """The DC lines in service."""
    pairs = zip(matrix.rows, matrix.lines, strict=True) if matrix else ()
    running = [(row, line) for row, line in pairs if row[2:3] != [0]]
    if not running:
        return _Table(file, "dcline", np.empty((0, len(_COLUMNS["dcline"].split()))), np.empty(0))
    rows, lines = map(list, zip(*running, strict=True))
    table = _table(file, "dcline", Matrix(rows, lines, lines[0]))
    return table.where(table["status"] > 0)


def _with_terminals(gen: _Table, holds: np.ndarray, links: _Table) -> _Table:
    """As in MATPOWER, each end of a DC line is a generator that holds its bus's voltage.

    Where a generator already holds that bus, its set-point stands.
    """
    held = dict(zip(gen["bus"][holds], gen["Vg"][holds], strict=True))
    delivered = links["Pf"] - links["loss0"] - links["loss1"] * links["Pf"]
    tables, one = [gen.values[:, : len(_COLUMNS["gen"].split())]], np.ones(len(delivered))
    for end, mw in (("f", -links["Pf"]), ("t", delivered)):
        limits = links[f"Qmax{end.upper()}"], links[f"Qmin{end.upper()}"]
        at = links[f"{end}bus"]
        setpoint = [held.get(*pair) for pair in zip(at, links[f"V{end}"], strict=True)]
        columns = at, mw, links[f"Q{end}"], *limits, np.array(setpoint, dtype=float)
        tables.append(np.column_stack([*columns, one, one, mw, mw]))
    lines = np.r_[gen.lines, links.lines, links.lines].astype(int)
    return _Table(gen.file, gen.name, np.vstack(tables), lines)


def _slack(file: str, kind: np.ndarray, supplied: np.ndarray) -> np.ndarray:
    """As in MATPOWER: reference buses with a running generator, or else the first such PV bus."""
    slack = supplied & (kind == _SLACK)
    if not slack.any():
        slack[np.flatnonzero(supplied & (kind == _PV))[:1]] = True
    if not slack.any():
        raise InputError(f"{file} has no bus of type 2 or 3 with a generator in service")
    return slack


def _costs(file: str, matrix: Matrix | None, running: np.ndarray) -> list[Cost | None]:
    if matrix is None or not matrix.rows:
        return [None] * int(running.sum())
    if len(matrix.rows) not in (len(running), 2 * len(running)):  # the second half prices Mvar
        raise InputError(
            f"{file}, line {matrix.line}: the gencost table has {len(matrix.rows)} rows "
            f"for {len(running)} generators"
        )
    return [
        _cost(matrix.rows[row], f"{file}, line {matrix.lines[row]}")
        for row in np.flatnonzero(running)
    ]


def _cost(row: list[float], place: str) -> Cost:
    if len(row) < 4 or row[0] not in (1, 2) or row[3] < 0 or not row[3].is_integer():
        raise InputError(f"{place}: a cost starts with its model (1 or 2), startup, shutdown and n")
    needed = int(row[3]) * (2 if row[0] == 1 else 1)
    values = row[4 : 4 + needed]
    if len(values) < needed or not np.isfinite(values).all():
        raise InputError(f"{place}: this cost needs {needed} finite values after n")
    if row[0] == 2:
        return Polynomial(tuple(reversed(values)) or (0.0,))
    if needed < 4 or (np.diff(values[::2]) <= 0).any():
        raise InputError(f"{place}: a piecewise cost needs two or more points of rising output")
    return Piecewise(tuple(values[::2]), tuple(values[1::2]))
