"""Column names and labels, compared as a person would."""

import re
import unicodedata
from functools import lru_cache

_FILLER = re.compile(r"(?:[\s_()\[\]#\ufeff\u200b]|(?<=\w)-(?=\w))+")


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    """A name without its case, spaces, underscores and brackets. Two numbers stay apart.

    >>> loose(" Gen 30 (MW)"), loose("line_1_12") == loose("line_11_2")
    ('gen30mw', False)
    """
    spaced = _FILLER.sub(" ", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


def quoted(text: object, longest: int = 40) -> str:
    """A user's value for a message: short, and with control characters spelt out."""
    shown = str(text)
    return repr(shown if len(shown) <= longest else shown[:longest] + "...")
