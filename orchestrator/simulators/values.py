"""One output of one point: a single value, or the elements of a list or a mapping."""

import contextlib
import json
import math
import re
import reprlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from orchestrator.data.credentials import HIDDEN
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.spelling import number, truth

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # a terminal's codes
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "a label"}


class Value(NamedTuple):
    keys: tuple[str, ...] | None
    """The elements' names, or None for a single value."""
    items: Any
    """A sequence, with None or NaN for a gap."""


def read_value(name: str, given: Any, kind: type, gaps: bool) -> Value | None:
    """With ``gaps``, what cannot be used is left out, and None is an output with nothing left.

    >>> read_value("v", {"a": 1, "b": [2, "3"]}, float, gaps=False)
    Value(keys=('a', 'b.0', 'b.1'), items=[1.0, 2.0, 3.0])
    """
    if isinstance(given, str) and kind is not str and given.lstrip().startswith(("[", "{")):
        with contextlib.suppress(ValueError):  # a table's cell
            given = json.loads(given)
    if not isinstance(given, list | dict):
        item = _item(name, given, kind, gaps)
        return None if item is None else Value(None, [item])
    if kind is float and given and isinstance(given, list) and set(map(type, given)) == {float}:
        numbers = np.array(given)
        if not np.isnan(numbers).any():
            return Value(_positions(len(given)), numbers)
    leaves = list(_leaves(given, ""))
    items = [_item(f"{name}[{key}]", leaf, kind, gaps) for key, leaf in leaves]
    if gaps and all(item is None for item in items):
        return None
    if len(set(keys := tuple(key for key, _ in leaves))) < len(keys):
        raise CallFailed(f"{name} has two elements of the same name")
    return Value(keys, items)


@lru_cache(maxsize=32)
def _positions(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _leaves(given: list[Any] | dict[str, Any], path: str) -> Iterator[tuple[str, Any]]:
    for key, part in given.items() if isinstance(given, dict) else enumerate(_flat(given)):
        if isinstance(part, list | dict):
            yield from _leaves(part, f"{path}{key}.")
        else:
            yield f"{path}{key}", part


def _flat(given: list[Any]) -> Iterator[Any]:
    for part in given:
        yield from _flat(part) if isinstance(part, list) else [part]


def _item(name: str, given: Any, kind: type, gaps: bool) -> Any:
    try:
        return _converted(name, given, kind)
    except CallFailed:
        if gaps:
            return None
        raise


def _converted(name: str, value: Any, kind: type) -> Any:
    if kind in (bool, float) and type(value) == kind and not math.isnan(value):  # noqa: E721
        return value
    if isinstance(value, float) and value.is_integer() and kind is not float:
        value = int(value)
    word = _COLOUR.sub("", str(value)).strip()
    if value is None or not word:
        raise CallFailed(f"{name} has no value")
    amount = number(word)
    if amount is not None and math.isnan(amount):
        raise CallFailed(f"{name} is NaN")
    if HIDDEN in word:  # what is left of it could pass a condition that it fails
        raise CallFailed(f"{name} holds a secret, which cannot be stored")
    if kind is str:
        return word
    if kind is bool and (truth(word) is not None or amount in (0, 1)):
        return truth(word) or amount == 1
    if kind is float and amount is not None:
        return amount
    if kind is int and amount is not None and amount.is_integer() and abs(amount) < 2**53:
        return int(amount)
    raise CallFailed(f"{name} is {reprlib.repr(value)}, not {_WORDS[kind]}")
