"""Typed outputs as the columns of a table, one for each element of a list or a mapping."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.simulator import ElementsChanged
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.results import Row, Wanted
from orchestrator.simulators.values import Value

_PLAIN, _NULLABLE = {bool: bool, int: np.int64}, {bool: "boolean", int: "Int64"}

Keys = tuple[str, ...] | None


class Columns:
    """Remembers each output's elements, so that all its tables agree."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._keys: dict[str, Keys] = {}

    @property
    def settled(self) -> bool:
        return len(self._keys) == len(self._wanted.types)

    def usable(self, record: str) -> bool:
        try:
            self.row(json.loads(record))
        except CallFailed:
            return False
        return True

    def frame(self, records: Sequence[str | None]) -> pd.DataFrame:
        return self.table([self.row(json.loads(text)) if text else {} for text in records])

    def row(self, result: Any) -> Row:
        row = self._wanted.typed(result)
        return {name: self._aligned(name, value) for name, value in row.items()}

    def table(self, rows: Sequence[Row]) -> pd.DataFrame:
        """A number that no point has had yet gets no column, since it may prove to be a list."""
        parts = [pd.DataFrame(index=range(len(rows)))]
        for name, kind in self._wanted.types.items():
            if kind is float and name not in self._keys:
                continue
            keys = self._keys.get(name)
            names = [name] if keys is None else [f"{name}[{key}]" for key in keys]
            numbers = kind is float or (kind is int and keys is not None)
            cells = np.full((len(rows), len(names)), None, float if numbers else object)
            for at, row in enumerate(rows):
                if name in row:
                    cells[at] = row[name].items
            part = pd.DataFrame(cells, columns=names)
            if not numbers and kind in _PLAIN:
                part = part.astype((_NULLABLE if part.isna().any(axis=None) else _PLAIN)[kind])
            parts.append(part)
        return pd.concat(parts, axis=1)

    def _aligned(self, name: str, value: Value) -> Value:
        if value.keys == () and name not in self._keys:
            raise ElementsChanged(f"the output {name} has 0 elements at one point. {_RULE}")
        known = self._keys.setdefault(name, value.keys)
        if known == value.keys:
            return value
        if {known, value.keys} == {None, ("0",)}:  # MATLAB writes a list of one as its element
            return Value(known, value.items)
        if known is None or value.keys is None or set(known) != set(value.keys):
            raise ElementsChanged(_change(name, known, value.keys))
        by_key = dict(zip(value.keys, value.items, strict=True))
        return Value(known, [by_key[key] for key in known])


_RULE = (
    "It must have the same elements at every point, or be left out where a yes/no condition fails."
)


def _change(name: str, before: Keys, now: Keys) -> str:
    first, second = (
        "a single value" if keys is None else f"{len(keys)} element{'s' * (len(keys) != 1)}"
        for keys in (before, now)
    )
    odd = sorted(set(before) ^ set(now)) if before and now else []
    example = f"; only one of them has {name}[{odd[0]}]" if odd else ""
    return f"the output {name} has {first} at one point and {second} at another{example}. {_RULE}"
