"""Turns a pandapower net into a ``Network``. pandapower itself derives the branch impedances."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

from .model import (
    Branches,
    Buses,
    Cost,
    Generators,
    Network,
    Piecewise,
    Polynomial,
    branch_names,
    generator_names,
    warn_unsupplied,
)
from .pandapower_options import model_options

MODELLED = (
    "bus", "line", "trafo", "impedance", "switch", "shunt", "ward", "load", "motor", "storage",
    "sgen", "gen", "ext_grid", "trafo3w", "xward", "dcline",
)  # fmt: skip


def from_pandapower(net: Any, name: str) -> Network:
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise InputError(f"{name} has no slack: no ext_grid or slack generator is in service")
    net = copy.deepcopy(net)
    for table in (net.trafo, net.trafo3w):
        if "tap_dependency_table" not in table:
            table["tap_dependency_table"] = False  # or pandapower warns, even of its own cases
    options = model_options(net.get("user_pf_options", {}), name)
    _add_terminals(net)
    units = _units(net)
    net.sgen.loc[units.element[units.table == "sgen"], "in_service"] = False  # not as loads too
    angles = options.get("calculate_voltage_angles", True)
    to_ppc(net, init="flat", mode="pf", calculate_voltage_angles=angles, voltage_depend_loads=False)
    net._options.update(options)  # to_ppc sets the defaults, but takes only some of the options
    case = _pd2ppc(net)[1]
    bus, branch = case["bus"].real, case["branch"].real
    position = net._pd2ppc_lookups["bus"]  # beyond the table for a bus that is not supplied
    own = _own_numbers(net)
    number = _bus_numbers(own, position, len(bus))
    live = (position[net.bus.index] >= 0) & (position[net.bus.index] < len(bus))
    warn_unsupplied(name, own[net.bus.in_service & ~live].to_numpy())
    supplied = net.bus[live]
    limits = pd.DataFrame(
        {"low": _column(supplied, "min_vm_pu", 0), "high": _column(supplied, "max_vm_pu", np.inf)}
    ).groupby(position[supplied.index])
    buses = Buses(
        number=number,
        slack=bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        angle_deg=bus[:, idx_bus.VA],
        load_mw=bus[:, idx_bus.PD],
        load_mvar=bus[:, idx_bus.QD],
        shunt_pu=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / case["baseMVA"],
        min_pu=limits.low.max().reindex(range(len(bus)), fill_value=0).to_numpy(),
        max_pu=limits.high.min().reindex(range(len(bus)), fill_value=np.inf).to_numpy(),
    )

    if branch[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any():
        raise InputError(f"{name}: an impedance that differs by direction is not modelled")
    start, end = (branch[:, at].astype(np.int64) for at in (idx_brch.F_BUS, idx_brch.T_BUS))
    shunt = branch[:, idx_brch.BR_G] + 1j * branch[:, idx_brch.BR_B]
    uneven = branch[:, idx_brch.BR_G_ASYM] + 1j * branch[:, idx_brch.BR_B_ASYM]
    rating, transformer = (values[case["internal"]["branch_is"]] for values in _ratings(net))
    branches = Branches(
        start=start,
        end=end,
        name=branch_names(number[start], number[end]),
        impedance_pu=branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X],
        start_shunt_pu=shunt / 2,
        end_shunt_pu=(shunt + uneven) / 2,
        tap=branch[:, idx_brch.TAP],
        shift_deg=branch[:, idx_brch.SHIFT],
        rating_mva=rating,
        transformer=transformer,
    )

    finite = np.isfinite(branches.impedance_pu + branches.start_shunt_pu + branches.tap)
    for at in np.flatnonzero(~finite):
        raise InputError(f"{name}: the data of branch {branches.name[at]} give no impedance")

    units = units[units.bus.isin(supplied.index)]
    if len(sources := _ward_sources(net, supplied.index)):
        units = pd.concat([units, sources], ignore_index=True)
    at = position[units.bus].astype(np.int64)
    scaling = _column(units, "scaling", 1)
    generators = Generators(
        bus=at,
        name=generator_names(number[at]),
        output_mw=_column(units, "p_mw", 0) * scaling,
        output_mvar=_column(units, "q_mvar", 0) * scaling,
        voltage_pu=_column(units, "vm_pu", np.nan),
        min_mw=_column(units, "min_p_mw", 0),
        max_mw=_column(units, "max_p_mw", np.inf),
        min_mvar=_column(units, "min_q_mvar", -np.inf),
        max_mvar=_column(units, "max_q_mvar", np.inf),
        cost=np.array([_cost(net, *unit) for unit in zip(units.table, units.element, strict=True)]),
    )
    limited = bool(options.get("enforce_q_lims", False))
    tables, beyond = (buses, branches, generators), _beyond_an_ac_dispatch(net, units, name)
    return Network(name, float(case["baseMVA"]), *tables, limited, unmodelled_ac=beyond)


def _beyond_an_ac_dispatch(net: Any, units: pd.DataFrame, name: str) -> tuple[str, ...]:
    prices = [_column(net.poly_cost, term, 0) for term in ("cq1_eur_per_mvar", "cq2_eur_per_mvar2")]
    found = {
        "a cost of reactive power": np.any(prices) or (net.pwl_cost.power_type == "q").any(),
        "a reactive_capability_curve": _column(units, "reactive_capability_curve", 0).any(),
    }
    return tuple(f"{name}: {what} is not modelled. Remove it" for what in found if found[what])


def _add_terminals(net: Any) -> None:
    """As in pandapower's power flow, each end of a DC line is a generator that holds its bus."""
    from pandapower import create_gen, create_poly_cost

    controllable = pd.Series(_column(net.gen, "controllable", 1) == 1, index=net.gen.index)
    for link in net.dcline[net.dcline.in_service].to_dict("records"):
        sent = abs(link["p_mw"])
        mw = -sent, sent * (1 - link["loss_percent"] / 100) - link["loss_mw"]
        for end, output in zip(("from", "to"), mw if link["p_mw"] > 0 else mw[::-1], strict=True):
            limits = {f"{side}_q_mvar": link[f"{side}_q_{end}_mvar"] for side in ("min", "max")}
            limits |= {"min_p_mw": output, "max_p_mw": output}
            unit = create_gen(net, link[f"{end}_bus"], output, link[f"vm_{end}_pu"], **limits)
            create_poly_cost(net, unit, "gen", 0.0, check=False)
    net.gen["controllable"] = controllable.reindex(net.gen.index, fill_value=False)


def _ward_sources(net: Any, supplied: pd.Index) -> pd.DataFrame:
    """The voltage source inside each extended ward: a unit of 0 MW on a bus of its own."""
    running = (net.xward.in_service & net.xward.bus.isin(supplied)).to_numpy(dtype=bool)
    inner = np.asarray(net._pd2ppc_lookups["aux"].get("xward", []), dtype=np.int64)
    held = net.xward.vm_pu.to_numpy()[running]
    return pd.DataFrame(
        {"bus": inner[running], "vm_pu": held, "max_p_mw": 0.0, "table": "xward", "element": 0}
    )


def _column(table: pd.DataFrame, name: str, default: float) -> np.ndarray:
    if name not in table:
        return np.full(len(table), float(default))
    return table[name].astype(float).fillna(default).to_numpy()


def _units(net: Any) -> pd.DataFrame:
    """Generators, controllable static generators and external grids that are in service."""
    tables = {
        "gen": net.gen,
        "sgen": net.sgen[_column(net.sgen, "controllable", 0) == 1],
        "ext_grid": net.ext_grid,
    }
    units = pd.DataFrame(
        {**row, "table": kind, "element": index}
        for kind, table in tables.items()
        for index, row in table[table.in_service].to_dict("index").items()
    )
    # As in pandapower's own optimal power flow, such a generator keeps its set-point.
    fixed = (units.table == "gen") & (_column(units, "controllable", 1) == 0)
    fixed &= _column(units, "slack", 0) == 0
    output = _column(units, "p_mw", 0) * _column(units, "scaling", 1)
    low = _column(units, "min_p_mw", np.nan)
    low = np.where(np.isnan(low), np.where(units.table == "ext_grid", -np.inf, 0), low)
    return units.assign(
        min_p_mw=np.where(fixed, output, low),
        max_p_mw=np.where(fixed, output, _column(units, "max_p_mw", np.inf)),
    )


def _own_numbers(net: Any) -> pd.Series:
    """The names, where they are a case's bus numbers, and otherwise the index plus one."""
    names = pd.to_numeric(net.bus.name, errors="coerce").astype(float)
    if names.is_unique and names.between(1, 2**53).all() and (names % 1 == 0).all():
        return names.astype(np.int64)
    return net.bus.index.to_series() + 1


def _bus_numbers(own: pd.Series, position: np.ndarray, count: int) -> np.ndarray:
    """Buses that closed switches join take the lowest of their numbers.

    A star point, the inside of a ward, and a branch's end behind an open switch get new ones.
    """
    number = np.array(own.groupby(position[own.index]).min().reindex(range(count)), dtype=float)
    loose = np.isnan(number)
    number[loose] = own.max() + 1 + np.arange(loose.sum())
    return number.astype(np.int64)


def _ratings(net: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rating of each row of pandapower's branch table, and whether it is a transformer."""
    rows = net._pd2ppc_lookups["branch"]
    rating = np.full(max((stop for _, stop in rows.values()), default=0), np.inf)
    transformer = np.zeros(len(rating), dtype=bool)
    line_kv = net.bus.vn_kv.loc[net.line.from_bus].to_numpy()
    nominal = {
        "line": np.sqrt(3) * line_kv * _column(net.line, "max_i_ka", np.inf),
        "trafo": _column(net.trafo, "sn_mva", np.inf),
    }
    for kind in nominal.keys() & rows.keys():
        share = _column(net[kind], "max_loading_percent", 100) / 100
        circuits = _column(net[kind], "df", 1) * _column(net[kind], "parallel", 1)
        rating[slice(*rows[kind])] = nominal[kind] * share * circuits
        transformer[slice(*rows[kind])] = kind == "trafo"
    if "trafo3w" in rows:
        share = _column(net.trafo3w, "max_loading_percent", 100) / 100
        windings = [_column(net.trafo3w, f"sn_{side}_mva", np.inf) for side in ("hv", "mv", "lv")]
        rating[slice(*rows["trafo3w"])] = (share * np.array(windings)).ravel()
    for kind in {"trafo3w", "xward"} & rows.keys():  # a ward's impedance is no line to be lost
        transformer[slice(*rows[kind])] = True
    if "impedance" in rows:
        rating[slice(*rows["impedance"])] = _column(net.impedance, "sn_mva", np.inf)
        start_kv, end_kv = (net.bus.vn_kv.loc[net.impedance[at]] for at in ("from_bus", "to_bus"))
        transformer[slice(*rows["impedance"])] = start_kv.to_numpy() != end_kv.to_numpy()
    return np.where(rating > 0, rating, np.inf), transformer


def _cost(net: Any, table: str, element: int) -> Cost | None:
    def own(costs: pd.DataFrame) -> pd.DataFrame:
        return costs[(costs.et == table) & (costs.element == element)]

    if table == "xward":
        return Polynomial((0.0,))
    if len(found := own(net.poly_cost)):
        terms = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
        return Polynomial(tuple(float(_column(found, term, 0)[0]) for term in terms))
    if len(found := own(net.pwl_cost[net.pwl_cost.power_type == "p"])):
        low, high, price = np.array(found.points.iloc[0], dtype=float).T
        if (high <= low).any() or (low[1:] != high[:-1]).any():
            raise ValueError(f"the pieces of the cost of {table} {element} do not join up")
        cost = np.cumsum([low[0] * price[0], *((high - low) * price)])
        return Piecewise((float(low[0]), *high.tolist()), tuple(cost.tolist()))
    return None
