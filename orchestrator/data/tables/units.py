"""Rows of units under a header: telling them from data, and checking them against the names."""

import re
import unicodedata
from collections.abc import Collection, Sequence

_PREFIXED = "w|wh|wp|va|var|varh|vah|v|a|ah|hz|s|m|g|j|n|nm|pa|bar|l|f|h|ohms?|ω|t|rad|ws"
_PLAIN = (
    "pu|%|‰|°[cf]?|k|c|deg(rees?)?[cf]?|grad|percent|pct|sec(onds?)?|min(ute)?s?|hrs?|hours?|d|"
    "days?|y(ea)?rs?|rpm|ppm|db|[km]?([$€£¥]|eur|usd|gbp|chf)|ct"
)
_UNIT = re.compile(f"[tgmkcμunp]?({_PREFIXED})|{_PLAIN}")
_BRACKETED = re.compile(r"\[[^\d\[\]]*\]")
_NO_VALUE = re.compile(r"[\[(]?(nan?|n[/.]?a\.?|nil|null|none|inf|error|#.+)[\])]?", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-–—]*|\[?(units?|einheit(en)?)\]?:?", re.IGNORECASE)
_POWER = re.compile(r"(?<=[^\W\d])\^?[-−]?[123]\b|^1(?=/|$)")
_SAME = {"percent": "%", "pct": "%", "°": "deg", "ω": "ohm", "€": "eur", "$": "usd", "£": "gbp"}
_SAME |= {"sec": "s", "second": "s", "seconds": "s", "hr": "h", "hour": "h", "hours": "h"}
_SAME |= {"degree": "deg", "degrees": "deg", "grad": "deg", "ohms": "ohm"}
# The ends of names that are surely units. A single letter may be a phase or an index.
_IN_NAMES = re.compile("[kmg](w|wh|va|var|v|a|hz)|wh|hz|pu|%|ms|km|kg|deg|rad|ohm|eur|usd|gbp")
_RESCALED = {"s": "ms|μs|us|min|h", "h": "s|min|d", "m": "[kcm]m"}


def _parts(cell: str) -> list[str]:
    """
    >>> _parts("[€/MWh]"), _parts("p.u."), _parts("in m/s²")
    (['eur', 'mwh'], ['pu'], ['m', 's'])
    """
    text = unicodedata.normalize("NFKC", cell).casefold().strip("[]() ").removeprefix("in ")
    text = _POWER.sub("", re.sub(r"\bp\.? ?u\b\.?|per.unit", "pu", text))
    return [_SAME.get(part, part) for part in re.split(r"[\s/*·.()\[\]_-]+|\bper\b", text) if part]


def is_unit(cell: str) -> bool:
    """
    >>> [is_unit(cell) for cell in ("MVAr", "1/s", "[buses]", "n/a", "5 MW", "low")]
    [True, True, True, False, False, False]
    """
    if _NO_VALUE.fullmatch(cell := cell.strip()):
        return False
    parts = _parts(cell)
    return bool(_BRACKETED.fullmatch(cell) or (parts and all(map(_UNIT.fullmatch, parts))))


def holds_units(row: Sequence[str], numeric: Collection[int]) -> bool:
    """Whether the columns of numbers have a unit in this row, and nothing like a value.

    A row of nothing but dashes says that no column has one.
    """
    if all(_NO_UNIT.fullmatch(cell.strip()) for cell in row):
        return True
    cells = [row[at].strip() for at in numeric if at < len(row)]
    others = [cell for cell in cells if not is_unit(cell)]
    # Beside units, 1 means that there is none, unless it could as well be a value.
    units = len(cells) - len(others)
    ones = others.count("1")
    has_digits = any(re.search(r"\d", cell) for cell in others if cell != "1")
    return units > 2 * ones and not has_digits


def contradicts(cell: str, name: str) -> bool:
    """Whether a column's name gives another unit than the cell.

    >>> contradicts("kW", "gen_mw"), contradicts("MW/h", "ramp_mw"), contradicts("MW", "phase_a")
    (True, False, False)
    """
    words, given = _parts(name), _parts(cell)
    if len(words) < 2 or not given or not is_unit(cell) or words[-1] in given:
        return False
    if _IN_NAMES.fullmatch(words[-1]):
        return all(map(_UNIT.fullmatch, given))
    rescaled = _RESCALED.get(words[-1], f"[kmg]{re.escape(words[-1])}")
    return any(re.fullmatch(rescaled, part) for part in given)
