"""Numbers written as text, with a decimal point or a decimal comma."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Digits may be grouped in threes by the other mark, a space or an apostrophe.
_PATTERN = (
    r"(?i)^[+-]?(((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    r"(e[+-]?\d+)?|inf|infinity)$"
)
_GROUP = {".": ",", ",": "."}
_NUMBER = {mark: _PATTERN.format(mark=mark, group=group) for mark, group in _GROUP.items()}
_GAP = r"(?i)^(|nan|na|n/a|#n/a|null)$"

# A thousand and more under one mark, and a little over one under the other.
EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def plain_numbers(cells: pa.Array) -> np.ndarray | None:
    """The quick way, for a column in which every cell is a number as programs write them."""
    try:
        return np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None


def parse_numbers(cells: pa.Array, mark: str) -> np.ndarray:
    """Each cell's value under a decimal mark, and NaN where it has none.

    >>> parse_numbers(pa.array(["1.234,5", "−2", "2.5"]), ",").tolist()
    [1234.5, -2.0, nan]
    """
    if mark == "." and (values := plain_numbers(cells)) is not None:
        return values
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pa.array([_narrow(cell or "") for cell in cells.to_pylist()], pa.string())
    valid = pc.if_else(matches(cells, _NUMBER[mark]), cells, None)
    bare = pc.replace_substring_regex(valid, f"[{_GROUP[mark]} '’]", "")
    return np.asarray(pc.cast(pc.replace_substring(bare, ",", "."), pa.float64()))


def gaps(cells: pa.Array) -> np.ndarray:
    """Which cells are empty, or say that they have no value."""
    return matches(cells, _GAP)


def _narrow(text: str) -> str:
    """Full-width signs and no-break spaces as ASCII. Superscripts stay: 10² is not 102."""
    forms = ("<wide>", "<noBreak>", "<compat> 0020")
    return "".join(
        unicodedata.normalize("NFKC", sign)
        if unicodedata.decomposition(sign).startswith(forms)
        else sign
        for sign in text.replace("\N{MINUS SIGN}", "-")
    )
