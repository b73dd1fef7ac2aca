"""Which numbers of an FMU a name stands for: a variable, an array, or an element of one."""

import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

_NOT_NUMBERS = ("String", "Binary", "Clock")
_INDEXED = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")


class Slot(NamedTuple):
    """One number."""

    variable: str
    place: int | None = None
    """Within an FMI 3 array, row by row from 0."""


class Variables:
    """An FMU's numeric variables. FMI 2 has no arrays, but scalars named `p[1]`, `p[2]`, ..."""

    def __init__(self, description: Any) -> None:
        self.known = {v.name: v for v in description.modelVariables if v.type not in _NOT_NUMBERS}
        self._sizes = {
            dimension.variable.name
            for variable in description.modelVariables
            for dimension in variable.dimensions
            if dimension.start is None
        }
        self._scalars: dict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
        for name in self.known:
            if found := _indexed(name):
                self._scalars[found[0]][found[1]] = name

    @property
    def names(self) -> list[str]:
        return [*self.known, *self._scalars]

    def find(self, name: str) -> Slot | list[Slot] | None:
        """An array is a list, row by row. Its elements count from 1, as in the standard."""
        if name in self.known:
            shape = self.known[name].shape
            return [Slot(name, at) for at in range(math.prod(shape))] if shape else Slot(name)
        if name in self._scalars:
            return [Slot(scalar) for _, scalar in sorted(self._scalars[name].items())]
        if (found := _indexed(name)) and found[0] in self.known:
            shape, index = self.known[found[0]].shape or (), np.array(found[1]) - 1
            if len(shape) == len(index) and ((index >= 0) & (index < shape)).all():
                return Slot(found[0], int(np.ravel_multi_index(tuple(index), shape)))
        return None

    def settable(self, name: str) -> bool:
        """Not the size of an array, since an output has the same elements at every point."""
        from fmpy.simulation import has_start_value, settable_in_instantiated

        variable = self.known[name]
        unstated = variable.initial is None and variable.variability != "constant"  # as in FMI 1
        can = settable_in_instantiated(variable) or (unstated and has_start_value(variable))
        return bool(can and name not in self._sizes)


def _indexed(name: str) -> tuple[str, tuple[int, ...]] | None:
    found = _INDEXED.fullmatch(name)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else None
