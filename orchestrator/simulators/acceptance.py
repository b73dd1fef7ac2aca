"""When the simulator's outputs count as accepted."""

import operator
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from orchestrator.data.features import Target, answered, elements
from orchestrator.data.tables import match_label

_ORDER = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt}
_MIRROR = str.maketrans("<>", "><")
_NAME, _NUMBER = r"([^\W\d][\w.]*)", r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_FORMS = "`secure`, `state == stable`, `loading <= 100` or `0.95 <= voltage <= 1.05`"


@dataclass(frozen=True)
class Condition:
    output: str
    comparison: str
    value: bool | float | str

    def holds(self, labels: pd.DataFrame) -> np.ndarray:
        """Where it holds for every element. It holds for no gap."""
        values = labels[elements(labels.columns, self.output)]
        if values.empty:
            return np.zeros(len(labels), dtype=bool)
        if self.comparison in _ORDER:
            numbers = values.to_numpy(float, na_value=np.nan)
            return _ORDER[self.comparison](numbers, self.value).all(axis=1)
        equal = np.column_stack([match_label(column, self.value) for _, column in values.items()])
        return ((equal == (self.comparison == "==")) & values.notna().to_numpy()).all(axis=1)

    def refuses(self, item: bool | float | str) -> bool:
        """Whether one value fails this condition, which is ``==`` or ``!=``."""
        return _equal(item, self.value) != (self.comparison == "==")


@lru_cache(maxsize=1024, typed=True)
def _equal(item: bool | float | str, value: bool | float | str) -> bool:
    return bool(match_label([item], value)[0])


def conditions(text: str) -> list[Condition]:
    """
    >>> conditions("converged and 0.9 < v")
    [Condition(output='converged', comparison='==', value=True), \
Condition(output='v', comparison='>', value=0.9)]
    """
    return [one for part in plain_operators(text).split(" and ") for one in _read(part)]


def _read(text: str) -> list[Condition]:
    if found := re.fullmatch(rf"(not )?{_NAME}", text):
        return [Condition(found[2], "==", not found[1])]
    if (found := re.fullmatch(rf"{_NAME} ?([=!]=) ?([^=<>]+)", text)) and " or " not in text:
        return [Condition(found[1], found[2], found[3].strip("'\""))]
    if found := re.fullmatch(rf"(?:{_NUMBER} ?([<>]=?) ?)?{_NAME}(?: ?([<>]=?) ?{_NUMBER})?", text):
        first, before, name, after, last = found.groups()
        sides = ((before and before.translate(_MIRROR), first), (after, last))
        return [Condition(name, sign, float(number)) for sign, number in sides if sign]
    raise ValueError(f"cannot read {text[:60]!r}. A condition is written like {_FORMS}")


class Acceptance(Target):
    """A target whose ``column`` is the text of conditions on the outputs.

    They are applied to the stored outputs, so a changed limit costs no new simulation.
    """

    def accepted(self, labels: pd.DataFrame) -> np.ndarray:
        held = [condition.holds(labels) for condition in conditions(self.column)]
        return np.all([answered(labels), *held], axis=0)


def plain_operators(text: str) -> str:
    """Text on one line, with the signs of a word processor and a single = spelt as in Python."""
    text = " ".join(text.split()).translate(
        str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"})
    )
    return re.sub(r"(?<![<>=!])=(?![=<>])", "==", text)
