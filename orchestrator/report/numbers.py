"""Numbers as a reader wants them."""

import json
import math
import re
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np
import pandas as pd

MISSING = "–"

_PLAIN, _MOST_DECIMALS = (1e-4, 1e15), 6  # where a column's largest number needs no exponent
_NOISE = 1e-7  # of that number; a smaller one is a solver's rounding
_SYMBOLS = "W kW MW GW kWh MWh var kvar Mvar kVA MVA V kV A kA Hz pu s ms min h"
_UNITS = {symbol.lower(): symbol for symbol in _SYMBOLS.split()} | {"percent": "%"}
_AFTER_A_WORD = {"a": "curr", "v": "volt", "min": "time"}  # else a phase, or a least value
_NUMBER_AND_UNIT = re.compile(
    rf"(?<=\d) (?=[%€$£°]|({_SYMBOLS.replace(' ', '|')})\b)|(?<=[≤≥±]) (?=\d)"
)


def shown(value: Any, digits: int = 4) -> str:
    """Any cell or figure as text. Every number in a report goes through here.

    A number has so many significant digits or all its whole ones, and commas between thousands.

    >>> [shown(v) for v in (41263.94, 8165, 0.000123456, 2.5e-7, True, None, [8, 8])]
    ['41,264', '8,165', '0.0001235', '2.5e-07', 'yes', '–', '[8, 8]']
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if value is None or pd.isna(value) is True:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 10**digits - 0.5 <= abs(value) < 1e15:
        value = round(value)
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value + 0:,.{digits}g}"
    return str(value)


def percent(value: float | None, digits: int = 3) -> str:
    """A figure that is already in percent. What lies below 0.0001 % is a solver's noise.

    >>> percent(0.04567), percent(-7.5e-10)
    ('0.0457 %', '0 %')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{shown(float(value) if abs(value) >= 1e-4 else 0, digits)} %"


def bound_percent(share: float) -> str:
    """An upper bound, rounded up so that it stays one.

    >>> bound_percent(0.010001), bound_percent(0.01)
    ('1.01 %', '1 %')
    """
    rounded = Context(prec=3, rounding=ROUND_CEILING).multiply(Decimal(repr(float(share))), 100)
    return f"{shown(float(rounded))} %"


def duration(seconds: float) -> str:
    """
    >>> duration(4.26), duration(119.7), duration(4000)
    ('4.3 s', '2 min 0 s', '1 h 7 min')
    """
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    if seconds < 3599.5:
        return "{} min {} s".format(*divmod(round(seconds), 60))
    return "{} h {} min".format(*divmod(round(seconds / 60), 60))


def in_one_form(values: Sequence[Any]) -> list[str]:
    """A column's numbers, with the same decimals or all with an exponent.

    >>> in_one_form([41263.94, 8.0, None]), in_one_form([0.5, 0.0123, 2e-9])
    (['41,264', '8', '–'], ['0.5000', '0.0123', '0.0000'])
    >>> in_one_form([2.5e-7, 1e-6, 0.0])
    ['2.50e-07', '1.00e-06', '0.00e+00']
    """
    known = [value for value in values if not pd.isna(value) and math.isfinite(value)]
    largest = max(map(abs, known), default=0) or 1.0
    least = min((abs(value) for value in known if abs(value) > _NOISE * largest), default=largest)
    form = ".2e"
    if _PLAIN[0] <= largest < _PLAIN[1]:
        # Four digits of the largest, five if the least then has two, and more until it has one.
        first, small = (math.floor(math.log10(size)) for size in (largest, least))
        most = max(3 - first, min(1 - small, 4 - first), min(-small, _MOST_DECIMALS), 0)
        needed = (n for n in range(most) if all(round(v, n) == round(v, most) for v in known))
        form = f"z,.{next(needed, most)}f"
    return [
        shown(value) if pd.isna(value) or math.isinf(value) else format(value, form)
        for value in values
    ]


def exact(value: float) -> str:
    """With every digit, and no exponent.

    >>> exact(0.0000125), exact(1200.0)
    ('0.0000125', '1200')
    """
    return np.format_float_positional(value + 0.0, trim="-")


def unit_of(name: str) -> str:
    """The unit that ends a name, where it surely is one.

    >>> [unit_of(name) for name in ("export_kw[3]", "current_a", "phase_a", "x")]
    ['kW', 'A', '', '']
    """
    stem, _, last = name.partition("[")[0].lower().rpartition("_")
    if last in _AFTER_A_WORD and _AFTER_A_WORD[last] not in stem:
        return ""
    return _UNITS.get(last, "") if stem else ""


def together(text: str) -> str:
    """With a space that does not break between each number and its unit.

    >>> together("5 % of 7 s, 3 seeds").replace("\\xa0", "~")
    '5~% of 7~s, 3 seeds'
    """
    return _NUMBER_AND_UNIT.sub("\N{NO-BREAK SPACE}", text)
