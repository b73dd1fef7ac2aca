"""Finding a program's JSON result among all else that it printed, in linear time."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

from orchestrator.data.features import output_of
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.spelling import number, truth

# A string that is not closed ends with its line, so that no text is gone through twice.
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_START = re.compile(r"""(?:\[\s*+)?\{\s*+(?:["']|\w++\s*+:)""")
_BRACKET = re.compile(rf'(?:[^][{{}}"]++|{_STRING})*+([][{{}}]|\Z)')
_WORD = re.compile(rf'{_STRING}|([^][{{}}",:\s]++)')
_KEY = re.compile(rf"""({_STRING})(\s*+:)?|(?<=[{{,])\s*+'?([\w.\[\]]++)'?\s*+:""")
_GOES_ON = re.compile(r'\s*+(?:[]}]|,\s*+["{[])')
_NOTHING = ("null", "none", "na")


def last_json(text: str, outputs: Sequence[str]) -> Any:
    """The last JSON value that names an output. If that cannot be read, none before it counts.

    >>> last_json('[1/2] solving\\n{"v": 1}\\n{"v": inf}\\n{"log": "done"}', ["v"])
    {'v': inf}
    """
    try:
        return _parsed(text)
    except ValueError:
        pass
    names, later = {name.lower() for name in outputs}, set[str]()
    for start, end, closed in reversed(_objects(text)):
        if not closed:
            raise CallFailed("its result cannot be read, as it breaks off")
        if not names & (keys := _keys(text[start:end])):
            later |= keys
            continue
        try:
            result = _parsed(text[start:end])
        except ValueError as error:
            raise CallFailed(f"its result cannot be read as JSON ({error})") from None
        if later & (keys | {"error", "exception"}) or _is_followed(text[end:], outputs):
            raise CallFailed(f"its last result has no readable {', '.join(outputs)}")
        return result
    raise CallFailed(f"its output holds no JSON object with {', '.join(outputs)}")


def _is_followed(rest: str, outputs: Sequence[str]) -> bool:
    """Whether the text after an object makes that a mere part of the result, or a step to it."""
    last = number(rest.strip().rpartition("\n")[2])
    if _GOES_ON.match(rest) or (last is not None and not math.isfinite(last)):
        return True
    return any(re.search(rf'"{re.escape(name)}"\s*:', rest) for name in outputs)


def _objects(text: str) -> list[tuple[int, int, bool]]:
    """The start and end of each outermost object or list of objects, and whether it is closed."""
    found, end = [], 0
    while start := _START.search(text, end):
        end, closed = _end(text, start.start())
        found.append((start.start(), end, closed))
    return found


def _end(text: str, start: int) -> tuple[int, bool]:
    opened: list[str] = []
    for token in _BRACKET.finditer(text, start):
        bracket = token[1]
        if bracket in ("{", "["):
            # Within an object a value follows a colon. Anything else starts anew.
            if opened[-1:] == ["{"] and not token[0][:-1].rstrip().endswith(":"):
                return token.start(1), False
            opened.append(bracket)
        elif bracket:
            opened.pop()
            if not opened:
                return token.end(), True
    return len(text), False


def _keys(text: str) -> set[str]:
    """At any depth and in any quotes, also where the text is no JSON."""
    keys = set()
    for string, colon, bare in _KEY.findall(text):
        if colon or bare:
            key = bare or re.sub(r"\\u([\da-fA-F]{4})", lambda c: chr(int(c[1], 16)), string[1:-1])
            keys.add(output_of(key).lower())
    return keys


def _parsed(text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg == "Extra data" and text.lstrip()[0] in '{["':
                raise
            return json.loads(_WORD.sub(_as_json, text))
    except json.JSONDecodeError as error:
        raise ValueError(error.msg.lower()) from None
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _as_json(token: re.Match[str]) -> str:
    """A bare word in JSON's own spelling."""
    word = token[1]
    if word is None or re.fullmatch(r"-?(0|[1-9]\d*)", word):
        return token[0]
    if word.lower() in _NOTHING:
        return "null"
    value = number(word) if truth(word) is None else truth(word)
    if value is None or re.fullmatch(r"0\d+", word):  # as the 05 of a decimal comma in 1,05
        raise ValueError(f"{word[:30]!r} is no value")
    return json.dumps(value)
