"""Secrets: finding them in settings, which are published, and hiding them in text."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

HIDDEN = "<secret>"
STAND_IN = re.compile(r"\{secret:(\w+)\}")

_WORDS = r"password|passwd|passphrase|secret|token|(?:api|access|secret|licen[cs]e)[-_]?key"
_IN_URL = re.compile(r"://[^\s/:@]*+:([^\s/]{1,500})@")
# A stand-in or a shell's variable only refers to a secret, and `token=2` is no secret.
_LITERAL = r"""["']?(?!\{secret:|\$)[^\s"'=;&-][^\s"';&]{3}"""
_IN_TEXT = re.compile(
    rf"""(?:(?:{_WORDS})(?:[-_]file)?=|;\s?pwd=|(?:{_WORDS})":\s?"|--(?:{_WORDS})\s"""
    rf"|authorization:\s?(?:bearer|basic|token)\s|(?:api-?key|-token):\s?){_LITERAL}",
    re.IGNORECASE,
)
_OPTION = re.compile(rf"-[\w-]*(?:{_WORDS})(?:[-_]file)?", re.IGNORECASE)
_KEY_FILE = re.compile(r"(?:^|/)(?:\.env|\.netrc|\.pgpass|id_rsa|id_ecdsa|id_ed25519)$")
_VARIABLE = re.compile(rf"(?:{_WORDS})$", re.IGNORECASE)
_SHORTEST_GUESS = 8  # characters; a shorter value of such a variable may be an ordinary word


def written_secrets(value: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """The keys under which settings hold what looks like a password, or a file of them.

    >>> list(written_secrets({"run": ["a", "--token", "x7Qp2", "db://ann:{secret:DB}@host"]}))
    [('run', 2)]
    """
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from written_secrets(item, (*keys, key))
    elif isinstance(value, list | tuple):
        for at, item in enumerate(value):
            after_option = (
                at and isinstance(value[at - 1], str) and _OPTION.fullmatch(value[at - 1])
            )
            if after_option and re.match(_LITERAL, str(item)):
                yield (*keys, at)
            else:
                yield from written_secrets(item, (*keys, at))
    elif isinstance(value, str | Path):
        text = str(value)
        in_url = any(not word.startswith(("{secret:", "$")) for word in _IN_URL.findall(text))
        if in_url or _IN_TEXT.search(text) or _KEY_FILE.search(text):
            yield keys


class Redactor:
    """Hides these values, those of variables that are named like secrets, and any URL's password.

    >>> Redactor(["p@ss"])({"log": ["p%40ss refused by db://ann:other@host"]})
    {'log': ['<secret> refused by db://ann:<secret>@host']}
    """

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        values = {*secrets} | {
            value
            for name, value in os.environ.items()
            if _VARIABLE.search(name) and len(value) >= _SHORTEST_GUESS
        }
        values |= {password for value in values for password in _IN_URL.findall(value)}
        forms = {form for value in values if value for form in _spellings(value)}
        longest_first = sorted(forms, key=len, reverse=True)
        self._known = re.compile("|".join(map(re.escape, longest_first))) if forms else None

    def __call__(self, value: Any) -> Any:
        """Text, or plain values with text in them."""
        if isinstance(value, str):
            text = self._known.sub(HIDDEN, value) if self._known else value
            return _IN_URL.sub(lambda url: f"{url[0][: -len(url[1]) - 1]}{HIDDEN}@", text)
        if isinstance(value, dict):
            return {self(key): self(item) for key, item in value.items()}
        if isinstance(value, list) and set(map(type, value)) != {float}:
            return [self(item) for item in value]
        return value


def _spellings(value: str) -> set[str]:
    """As it is, and as an address, JSON or a Python message would hold it."""
    raw = os.fsencode(value)
    return {
        value,
        quote(raw),
        quote(raw, ""),
        quote_plus(raw),
        json.dumps(value)[1:-1],
        repr(value)[1:-1],
    }
