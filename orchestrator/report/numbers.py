"""Numbers as a reader wants them."""

import json
import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import pandas as pd

MISSING = "–"


def shown(value: Any) -> str:
    """Any cell or setting as text, with four significant digits or all whole ones.

    >>> [shown(v) for v in (41263.94, 0.000123456, 20000, True, None, [8, 8])]
    ['41,264', '0.0001235', '20,000', 'yes', '–', '[8, 8]']
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if value is None or pd.isna(value) is True:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}" if abs(value) >= 10_000 else str(value)
    if isinstance(value, float):
        return shown(round(value)) if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return str(value)


def percent(value: float | None, digits: int = 3) -> str:
    """A figure that is already in percent.

    >>> percent(0.04567), percent(-1e-12)
    ('0.0457 %', '0 %')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{Context(prec=digits).create_decimal(f'{round(value, 7) + 0:.7f}').normalize():f} %"


def bound_percent(share: float) -> str:
    """An upper bound, rounded up so that it stays one.

    >>> bound_percent(0.010001), bound_percent(0.01)
    ('1.01 %', '1 %')
    """
    rounded = Context(prec=3, rounding=ROUND_CEILING).multiply(Decimal(repr(float(share))), 100)
    return f"{rounded.normalize():f} %"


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
