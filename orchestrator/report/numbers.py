"""Numbers as a reader wants them."""

import json
import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import pandas as pd

MISSING = "–"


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
