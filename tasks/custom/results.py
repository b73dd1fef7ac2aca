"""From what a call returned to typed outputs, or the reason why it cannot be used."""

import math
import re
import reprlib
from collections.abc import Mapping
from typing import Any

from .process import CallFailed

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # a terminal's codes
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "a label"}


def split(result: Any, count: int, outputs: Mapping[str, type]) -> list[Any]:
    """A batch's result, point by point. It is a list of rows, or a column for each output."""
    if not isinstance(result, dict):
        return _column(result, count, "the result")
    _require(result, outputs)
    columns = [_column(result[name], count, name) for name in outputs]
    return [dict(zip(outputs, row, strict=True)) for row in zip(*columns, strict=True)]


def typed(result: Any, outputs: Mapping[str, type]) -> dict[str, Any]:
    """One point's outputs. A single output may come without its name."""
    if not isinstance(result, dict):
        if len(outputs) > 1:
            wanted = ", ".join(outputs)
            raise CallFailed(f"it returned {reprlib.repr(result)}, not a dict with {wanted}")
        result = dict.fromkeys(outputs, result)
    _require(result, outputs)
    return {name: _value(name, result[name], kind) for name, kind in outputs.items()}


def _column(values: Any, count: int, name: str) -> list[Any]:
    if not isinstance(values, list):
        raise CallFailed(f"{name} is {reprlib.repr(values)}, not one value for each point")
    if len(values) != count:
        raise CallFailed(f"{name} has {len(values)} values for a batch of {count}")
    return values


def _require(result: dict[str, Any], outputs: Mapping[str, type]) -> None:
    if missing := [name for name in outputs if name not in result]:
        present = ", ".join(list(result)[:20]) or "nothing"
        raise CallFailed(f"its result lacks {', '.join(missing)}; it has {present}")


def _value(name: str, value: Any, kind: type) -> Any:
    if isinstance(value, float) and value.is_integer() and kind is not float:
        value = int(value)
    word = _COLOUR.sub("", str(value)).strip()
    if value is None or not word:
        raise CallFailed(f"{name} has no value")
    if word.lower() == "nan":
        raise CallFailed(f"{name} is NaN")
    if not isinstance(value, list | dict):
        if kind is str:
            return word
        if kind is bool and word.lower() in _TRUTH:
            return _TRUTH[word.lower()]
        try:
            number = float(word)
        except ValueError:
            number = math.nan
        if kind is float and not math.isnan(number):
            return number
        if kind is int and number.is_integer() and abs(number) < 2**53:
            return int(number)
    raise CallFailed(f"{name} is {reprlib.repr(value)}, not {_WORDS[kind]}")
