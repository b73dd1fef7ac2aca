"""The two errors that users see as a message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_LISTED = 40  # names, which fill about four lines of a terminal


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, and the cause. Exit status 2."""


class RunError(RuntimeError):
    """Valid input, but the work could not be finished. Exit status 1."""


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that a mistyped one most likely stands for. 0.6 is difflib's own cutoff."""
    return next(iter(get_close_matches(name, list(known), n=1, cutoff=cutoff)), None)


def suggestion(name: str, known: Iterable[str], heading: str = "Known") -> str:
    """A sentence for an error: the name that was probably meant, or else the choices.

    >>> suggestion("forrest", ["tree", "forest"]), suggestion("svm", ["tree", "forest"])
    ("Did you mean 'forest'?", 'Known: tree, forest.')
    """
    names = list(known)
    if meant := closest(name, names):
        return f"Did you mean {meant!r}?"
    listed = ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
    return f"{heading}: {listed or 'none'}."
