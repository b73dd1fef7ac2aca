"""What a user's function returned, as built-in values.

This runs in the simulator's process. It imports no library, and knows types by their members.
"""

import contextlib
import datetime
import itertools
import operator
from collections.abc import Callable, Collection, Iterator, Set
from typing import Any

_SPARE_VALUES = 5000  # a point, of each output that the study does not name
_POINT_DIMENSIONS = ("index", "point", "points")  # what an xarray may call a batch's rows

Room = Iterator[Any] | None


class Unusable(TypeError):
    """A value that is no number, truth or label. The message goes on from its output's name."""


def plain(value: Any, room: Room = None) -> Any:
    """Built-in values only. Each takes an item of ``room``, which must not run out."""
    if room is not None:
        next(room)
    if type(value) in (float, int, bool, str):
        return value
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    value = _fields(value)
    if _is_data_array(value):
        return _labelled(value, plain(value.values, room))
    if hasattr(value, "keys"):
        entries = {str(key): plain(item, room) for key, item in _entries(value)}
        if len(entries) < len(value.keys()):
            raise Unusable("is a mapping that has the same key twice")
        return entries
    _require_no_unit(value)
    given = type(value).__name__
    if hasattr(value, "tolist"):
        if room is not None and getattr(value, "size", 0) > operator.length_hint(room):
            raise StopIteration
        value = value.tolist()
    value = getattr(value, "value", value)  # an enum's member, or a solver's variable
    if isinstance(value, Collection) and not isinstance(value, str | bytes | Set):
        return [plain(item, room) for item in value]
    if value is None:
        return None
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise Unusable(f"holds a value of type {given}, which is no number or label") from None


def _require_no_unit(value: Any) -> None:
    """Its bare number would be in a unit of the library's choice, such as nanoseconds."""
    dtype = getattr(value, "dtype", None)
    timed = getattr(dtype, "kind", "") in ("m", "M")
    timed |= isinstance(value, datetime.timedelta | datetime.date | datetime.time)
    if timed or hasattr(value, "unit") or hasattr(value, "units"):
        raise Unusable(
            f"holds a value of type {dtype if timed and dtype else type(value).__name__}, which "
            "has a unit. Return a plain number in the unit of its limit"
            + ", as total_seconds() does"
            * timed
        )


def _is_data_array(value: Any) -> bool:
    return hasattr(type(value), "dims") and not hasattr(type(value), "keys")


def _labelled(array: Any, values: Any, axis: int = 0) -> Any:
    """An xarray's nested lists, with a mapping along each dimension that has labels."""
    if axis == array.ndim:
        return values
    parts = [_labelled(array, part, axis + 1) for part in values]
    if (labels := array.indexes.get(array.dims[axis])) is None:
        return parts
    if not labels.is_unique:
        raise Unusable(f"has the same label twice along {array.dims[axis]}")
    return dict(zip(map(str, labels), parts, strict=True))


def _fields(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict()
    if hasattr(value, "__dataclass_fields__"):
        return {name: getattr(value, name) for name in value.__dataclass_fields__}
    if hasattr(value, "to_pandas") and not hasattr(type(value), "dims"):  # Arrow and Polars
        return value.to_pandas()
    return value


def _entries(value: Any) -> Any:
    return value.items() if hasattr(value, "items") else ((key, value[key]) for key in value.keys())  # noqa: SIM118


def outputs(value: Any, wanted: list[str], convert: Callable[..., Any], points: int = 1) -> Any:
    """Of an entry that is not wanted, and is large or no plain value, only the name is kept."""
    name = wanted[0] if len(wanted) == 1 else "the result"
    try:
        if not hasattr(value := _fields(value), "keys"):
            return convert(value)
        result: dict[str, Any] = {}
        for key, item in _entries(value):
            if (name := str(key)).partition("[")[0] in wanted:
                result[name] = convert(item)
            else:
                result[name] = None
                with contextlib.suppress(Exception):
                    result[name] = convert(item, itertools.repeat(None, _SPARE_VALUES * points))
    except Unusable as error:
        raise TypeError(f"{name} {error}") from None
    return result


class Batch:
    """A batched function's answer, with each part put into the order of the points by its index."""

    def __init__(self, table: Any) -> None:
        self._table, self._given = table, table.copy()
        self._moved = self._unindexed = False

    def answer(self, function: Callable[[Any], Any], wanted: list[str]) -> tuple[Any, bool]:
        """The outputs, and whether some have no index to tell their order, while others moved."""
        result = _fields(function(given := self._given))
        if hasattr(result, "keys") and getattr(result, "ndim", 0) != 1:
            found = names = outputs(result, wanted, self._column, len(given))
        else:
            found = self._rows(result, lambda row: outputs(row, wanted, plain))
            names = found[0] if found and isinstance(found, list) else None
        repeats_inputs = isinstance(names, dict) and set(self._table) <= set(names)
        sorted_in_place = not given.index.is_monotonic_increasing and not repeats_inputs
        return found, self._unindexed and (self._moved or sorted_in_place)

    def _column(self, values: Any, room: Room = None) -> Any:
        values = _fields(values)
        if hasattr(values, "keys") and not hasattr(values, "iloc"):
            return {str(key): self._column(part, room) for key, part in _entries(values)}
        return self._rows(values, lambda row: plain(row, room))

    def _rows(self, values: Any, convert: Callable[[Any], Any]) -> Any:
        """One value for each point."""
        index = None
        if hasattr(values, "iloc"):
            index, values = values.index, values if values.ndim == 1 else values.to_dict("records")
        elif _is_data_array(values) and values.ndim:
            values = values.transpose(*(d for d in _POINT_DIMENSIONS if d in values.dims), ...)
            index = values.indexes.get(values.dims[0])
            values = values.values if values.ndim == 1 else values
        elif not isinstance(values, list | tuple) and getattr(values, "ndim", 0) == 0:
            found = convert(values)
            self._unindexed |= isinstance(found, list)
            return found
        elif getattr(values, "ndim", 0) > 1:  # a matrix's rows would stay matrices
            values = plain(values)
        rows = [convert(row) for row in values]
        if (order := self._order(index)) is None:
            self._unindexed |= len(rows) == len(self._table)
            return rows
        self._moved |= order != sorted(order)
        return [rows[at] for at in order]

    def _order(self, index: Any) -> list[int] | None:
        """Each point's place in an index, which holds the table's own index or its inputs."""
        table = self._table
        if index is None or len(index) != len(table):
            return None
        if type(index).__name__ == "RangeIndex" and index.equals(table.index):
            # One that pandas made up for new values says nothing about their order.
            return list(index) if index.is_(self._given.index) else None
        if set(index.names) <= set(table):
            choices = [table.set_index(list(index.names)).index]
        else:
            choices = [table.index]
            if index.dtype.kind == "f":
                choices += [table.set_index(name).index for name in table]
        for labels in choices:
            if labels.equals(index):
                return list(range(len(table)))
            if set(labels) == set(index):
                if not index.is_unique:
                    raise ValueError("its rows are in another order, and their index is not unique")
                return list(index.get_indexer(labels))
        return None
