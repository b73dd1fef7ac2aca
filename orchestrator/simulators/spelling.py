"""Numbers and truths as C, Fortran, MATLAB and R write them."""

import math
import re

_TRUTH = {
    **dict.fromkeys(("true", "t", ".true.", ".t.", "yes"), True),
    **dict.fromkeys(("false", "f", ".false.", ".f.", "no"), False),
}
# Fortran writes D or Q for E, and leaves the letter out before an exponent of three digits.
_FORTRAN = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++))[dq]([-+]?\d+)|([-+]?\d*+\.\d++)([-+]\d{3})")
_INFINITE = re.compile(r"([-+]?)1\.#inf0*")
_NAN = re.compile(r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan)0*)")


def truth(word: str) -> bool | None:
    return _TRUTH.get(word.lower())


def number(word: str) -> float | None:
    """None for a word that is no number.

    >>> [number(word) for word in ("0.125D+03", "0.1-100", "-1.#INF", "-nan(ind)", "****")]
    [125.0, 1e-101, -inf, nan, None]
    """
    try:
        return float(word)
    except ValueError:
        word = word.strip().lower()
    if found := _FORTRAN.fullmatch(word):
        return float("e".join(filter(None, found.groups())))
    if found := _INFINITE.fullmatch(word):
        return float(f"{found[1]}inf")
    return math.nan if _NAN.fullmatch(word) else None
