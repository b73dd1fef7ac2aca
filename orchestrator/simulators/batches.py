"""A batch's result, point by point and in the order of the points."""

import reprlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from orchestrator.data.features import output_of
from orchestrator.data.tables.names import loose
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.spelling import number

_SINGLE_PRECISION = 2e-7  # relative; a program may hold its inputs in 32 bits

Point = Mapping[str, Any]


def split(result: Any, count: int, wanted: Collection[str], unboxed: bool = False) -> list[Any]:
    """A result is a list of rows, or a column for each output.

    A column of one may be its only value. If ``unboxed``, as MATLAB writes it, that may be a list.

    >>> split({"flow": 30, "v": [1, 2], "ok": [True]}, 1, ["flow", "v"], unboxed=True)
    [{'flow': 30, 'v': [1, 2], 'ok': True}]
    """
    if not isinstance(result, dict):
        are_rows = isinstance(result, list) and any(isinstance(row, dict) for row in result)
        return _column(result, count, "the result", unboxed and not are_rows)
    columns = {}
    for name, values in result.items():
        try:
            columns[name] = _column(
                [None] * count if values is None else values, count, name, unboxed
            )
        except CallFailed:
            if output_of(name) in wanted:
                raise
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def _column(values: Any, count: int, name: str, unboxed: bool) -> list[Any]:
    if isinstance(values, dict):  # a column for each element
        parts = {k: _column(part, count, f"{name}[{k}]", unboxed) for k, part in values.items()}
        return [{key: part[row] for key, part in parts.items()} for row in range(count)]
    if count == 1 and (not isinstance(values, list) or (unboxed and len(values) > 1)):
        return [values]
    if not isinstance(values, list):
        raise CallFailed(f"{name} is {reprlib.repr(values)}, not one value for each point")
    if len(values) != count:
        raise CallFailed(f"{name} has {len(values)} values for a batch of {count}")
    return values


def in_order(rows: list[Any], points: Sequence[Point]) -> list[Any]:
    """Each point's row, by the inputs that the rows repeat, or else by its place.

    >>> in_order([{"g": 1.2, "y": "b"}, {"g": 5.0, "y": "a"}], [{"g": 5.01}, {"g": 1.23}])
    [{'g': 5.0, 'y': 'a'}, {'g': 1.2, 'y': 'b'}]
    """
    if len(rows) == 1:
        return rows
    shown, due = [], []
    for given, echo in _echoes(rows, points):
        # Rounding keeps the order, so the k-th smallest input came back as the k-th smallest.
        expected = np.empty_like(echo)
        expected[np.argsort(given, kind="stable")] = np.sort(echo)
        if len(set(echo)) > 1 and _is_rounded(given, expected):
            shown.append(echo)
            due.append(expected)
    found, sought = (list(zip(*columns, strict=True)) for columns in (shown, due))
    if found == sought:
        return rows
    places, owners = defaultdict(list), dict[Any, Point]()
    for at, key in enumerate(found):
        places[key].append(at)
    ordered = []
    for key, point in zip(sought, points, strict=True):
        if not places[key] or owners.setdefault(key, point) != point:
            raise CallFailed("its rows are in another order, and their inputs do not tell which")
        ordered.append(rows[places[key].pop()])
    return ordered


def _echoes(rows: list[Any], points: Sequence[Point]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The values of each input that all rows hold: as they were given, and as they came back."""
    if not all(isinstance(row, dict) for row in rows):
        return
    for name in points[0]:
        vector, given = output_of(name), [point[name] for point in points]
        keys = [key for key in rows[0] if key == name] or [
            key for key in rows[0] if loose(key) == loose(name)
        ]
        if keys:
            echo = [_unboxed(row.get(keys[0])) for row in rows]
        elif vector in rows[0]:
            echo = [_element(row.get(vector), name[len(vector) + 1 : -1]) for row in rows]
        else:
            continue
        if all(type(value) in (int, float) for value in given):
            numbers = np.array([number(str(value)) for value in echo], dtype=float)
            if np.isfinite(numbers).all():
                yield np.array(given, dtype=float), numbers
        else:  # a scenario's label
            codes = np.unique([str(value) for value in given + echo], return_inverse=True)[1]
            yield codes[: len(rows)].astype(float), codes[len(rows) :].astype(float)


def _unboxed(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _element(vector: Any, key: str) -> Any:
    if isinstance(vector, list) and key.isdigit() and int(key) < len(vector):
        return vector[int(key)]
    return _unboxed(vector.get(key)) if isinstance(vector, dict) else None


def _is_rounded(given: np.ndarray, echo: np.ndarray) -> bool:
    """Whether each value is the given one, to the digits that it has."""
    for at in np.flatnonzero(given != echo):
        last_digit = 10.0 ** min(int(Decimal(str(echo[at])).normalize().as_tuple().exponent), 0)
        if abs(echo[at] - given[at]) > last_digit / 2 + _SINGLE_PRECISION * abs(given[at]):
            return False
    return True
