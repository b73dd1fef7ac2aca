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


def identifier(name: str) -> str:
    """What a study calls a column whose own name is no identifier.

    >>> identifier("Actual Total Load [MW] - BZN|DE-LU"), identifier("Load_MW")
    ('actual_total_load_mw_bzn_de_lu', 'Load_MW')
    """
    if name.isidentifier():
        return name
    words = "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))
    # "-delta" and "load %" must not pass for delta and load.
    is_clear = words.isidentifier() and "_" in words and name[0].isalpha()
    return words if is_clear else f"column_{words}"


def quoted(text: object, longest: int = 40) -> str:
    """A user's value for a message: short, and with control characters spelt out."""
    shown = str(text)
    return repr(shown if len(shown) <= longest else shown[:longest] + "...")
