"""pandapower's JSON files, read as plain tables.

pandapower's own reader imports the modules and builds the objects that a file names. This one
takes only numbers, text and lists, so a file cannot make it import or run anything.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

from .from_pandapower import MODELLED, from_pandapower
from .model import Network

_DATA = ("poly_cost", "pwl_cost", "trafo_characteristic_table", "shunt_characteristic_table")
_NOT_EQUIPMENT = ("controller", "protection", "output_writer")  # a plain power flow ignores them
_TEXT = ("name", "std_type", "type", "geo", "zone")
# The tables and columns of figures that pandapower needs, for a clear message where one is missing.
_REQUIRED = {
    "bus": "vn_kv",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent parallel",
    "trafo3w": " ".join(
        figure.format(side)
        for figure in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent", "vkr_{}_percent")
        for side in ("hv", "mv", "lv")
    ),
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
    "load": "p_mw scaling",
    "sgen": "p_mw scaling",
    "gen": "p_mw vm_pu",
    "ext_grid": "vm_pu",
}


def read_pandapower_json(text: str, file: str) -> Network:
    content = _content(text, file)
    tables = {
        name: _table(entry, f"{file}: the table {name}")
        for name, entry in content.items()
        if isinstance(entry, dict)
        and entry.get("_class") in ("DataFrame", "GeoDataFrame")
        and not name.startswith(("res_", "_"))
        and not name.endswith("geodata")
        and name not in _NOT_EQUIPMENT
    }
    for name in MODELLED:
        if name not in tables and (name in content or name == "bus"):
            raise InputError(f"{file} is not a pandapower network: {name} is not a table")
    saved = content.get("user_pf_options") or {}
    if not isinstance(saved, dict):
        raise InputError(f"{file}: user_pf_options is damaged")
    options = {key: _option(value) for key, value in saved.items()}
    _refuse_unmodelled(tables, file, bool(options.get("voltage_depend_loads", True)))
    _check(tables, file)

    import pandapower

    net = pandapower.create_empty_network()
    try:
        net.update({name: tables[name] for name in (*MODELLED, *_DATA) if name in tables})
        net.update({key: float(_plain(content[key])) for key in ("sn_mva", "f_hz")})
        net.version = str(content["version"])
        net.format_version = str(content.get("format_version", net.version))
        pandapower.convert_format(net)
        net.user_pf_options = options
        return from_pandapower(net, file)
    except InputError:
        raise
    except Exception as error:  # pandapower reports bad data with exceptions of every kind
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: pandapower cannot build this network: {cause}") from error


def _content(text: str, file: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
        is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
        content = document.get("_object") if is_net else None
        content = json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{file} has values too long or too deeply nested to read") from None
    if not isinstance(content, dict):
        raise InputError(f"{file} is not a network that pandapower 2 or later wrote with to_json")
    return content


def _plain(value: Any) -> Any:
    """NumPy numbers and tuples are stored wrapped. No other object is needed."""
    return value.get("_object") if isinstance(value, dict) else value


def _option(value: Any) -> Any:
    """NumPy's truth values are stored as text."""
    plain = _plain(value)
    return plain == "true" if isinstance(value, dict) and plain in ("true", "false") else plain


def _table(entry: dict[str, Any], place: str) -> pd.DataFrame:
    try:
        split = json.loads(entry["_object"])
        rows = [[_plain(cell) for cell in row] for row in split["data"]]
        table = pd.DataFrame(rows, index=split["index"], columns=split["columns"]).sort_index()
        kinds = {str(column): str(kind) for column, kind in entry.get("dtype", {}).items()}
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(f"{place} is damaged") from None
    if not table.columns.is_unique:
        raise InputError(f"{place} has a column twice")
    if table.empty:
        table.index = table.index.astype(np.int64)
    for column in table.columns.difference(_TEXT):
        kind, values = kinds.get(column, "object").lower(), table[column]
        if kind.startswith(("float", "int", "uint")):
            numbers = pd.to_numeric(values, errors="coerce").astype(float)
            for index in table.index[numbers.isna() & values.notna()]:
                raise InputError(f"{place}, index {index}: {column} is not a number")
            whole = "int" in kind and (numbers % 1 == 0).all()
            table[column] = numbers.astype(np.int64) if whole else numbers
        elif kind.startswith("bool") or column == "in_service":
            for index in table.index[values.notna() & ~values.isin([True, False])]:
                raise InputError(f"{place}, index {index}: {column} is neither true nor false")
            table[column] = values.isin([True])
    return table


def _in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service] if "in_service" in table else table


def _refuse_unmodelled(tables: dict[str, pd.DataFrame], file: str, by_voltage: bool) -> None:
    """Any other table of things in service is equipment, also one that a later pandapower adds."""
    found = []
    for name, table in tables.items():
        table = _in_service(table)
        if name not in MODELLED and "in_service" in table:
            found += _named(name, table)
        features = {"tap_dependent_impedance": "with an impedance characteristic"}
        if name in ("load", "storage"):
            features["controllable"] = "that is controllable"
            shares = [column for column in table if str(column).startswith("const_") and by_voltage]
            features |= dict.fromkeys(shares, "that depends on the voltage")
        if name == "switch" and {"et", "closed"} <= set(table):
            table = table[(table.et == "b") & table.closed.isin([True])]
            features["z_ohm"] = "with an impedance"
        for column in sorted(features.keys() & set(table)):
            has = pd.to_numeric(table[column], errors="coerce").astype(float) > 0
            found += _named(f"{name} {features[column]}", table[has])
    if found:
        raise InputError(
            f"{file} has equipment that is not modelled: {'; '.join(dict.fromkeys(found))}. "
            "Replace it, or take it out of service"
        )


def _named(kind: str, table: pd.DataFrame) -> list[str]:
    names = table.get("name", pd.Series(index=table.index)).head(5)
    items = [
        f"index {at}" + (f" {name!r}" if isinstance(name, str) else "")
        for at, name in names.items()
    ]
    more = f" and {len(table) - 5} more" if len(table) > 5 else ""
    return [f"{kind} ({', '.join(items)}{more})"] if items else []


def _check(tables: dict[str, pd.DataFrame], file: str) -> None:
    buses = tables["bus"].index
    for name in (name for name in MODELLED if name in tables):
        table, place = tables[name], f"{file}: the table {name}"
        if not (table.index.is_unique and table.index.dtype.kind == "i"):
            raise InputError(f"{place} needs a different whole number as the index of each row")
        for column in ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"):
            for index in table.index[~table[column].isin(buses)] if column in table else ():
                raise InputError(f"{place}, index {index}: there is no bus {table[column][index]}")
        missing = _in_service(table).reindex(columns=_REQUIRED.get(name, "").split()).isna()
        for row, column in np.argwhere(missing.to_numpy()):
            raise InputError(
                f"{place}, index {missing.index[row]}: {missing.columns[column]} is missing"
            )
    # pandapower keeps a lookup array as long as the largest index.
    if len(buses) and not 0 <= buses.min() <= buses.max() <= 10**8:
        raise InputError(f"{file}: bus indices must be between 0 and 100,000,000")
