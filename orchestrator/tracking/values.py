"""Any names and values, turned into the ones that MLflow accepts."""

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

_MAX_NAME = 240


def flatten(mapping: Mapping[Any, Any] | None) -> dict[str, Any]:
    """Nested keys joined with dots, as distinct names that MLflow accepts.

    >>> flatten({"gap (%)": {"mean": 1}, "gap [%]": {"mean": 2}})
    {'gap _percent_.mean': 1, 'gap _percent_.mean_2': 2}
    """
    flat: dict[str, Any] = {}
    for key, value in _leaves(mapping or {}, ""):
        flat[unused(safe_name(key), flat)] = value
    return flat


def unused(name: str, taken: Mapping[str, Any]) -> str:
    """The name, numbered if it is taken."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def safe_name(name: str) -> str:
    """A name that is also safe as a relative path, as MLflow demands.

    >>> safe_name("../a=b")
    '__/a_b'
    """
    name = re.sub(r"[^\w.\- /]", "_", name.replace("%", "percent"))
    parts = (re.sub(r"^\.+", lambda dots: "_" * len(dots[0]), part) for part in name.split("/"))
    name = "/".join(part or "_" for part in parts)
    if len(name) > _MAX_NAME:
        name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return name


def model_name(name: str) -> str:
    """The name of a study's registered model.

    >>> model_name("north/south: winter")
    'north-south- winter'
    """
    return re.sub(r"[/:]|^\.", "-", as_text(name)).strip() or "policy"


def as_text(value: Any) -> str:
    """Text that any database can hold: lists as JSON, no NUL and no lone surrogate."""
    value = _plain(value)
    if isinstance(value, list | tuple):
        value = json.dumps(value, ensure_ascii=False, default=_jsonable, skipkeys=True)
    return str(value).replace("\0", "\ufffd").encode(errors="replace").decode()


def split_metrics(metrics: Mapping[str, Any] | None) -> tuple[dict[str, float], dict[str, str]]:
    """The finite numbers, and as text whatever else has a value.

    >>> split_metrics({"met": True, "gap": None, "cost": float("inf")})
    ({'met': 1.0}, {'cost': 'inf'})
    """
    numbers, others = {}, {}
    for name, given in flatten(metrics).items():
        value = _plain(given)
        if isinstance(value, Real) and math.isfinite(value):
            numbers[name] = float(value)
        elif value is not None:
            others[name] = as_text(value)
    return numbers, others


def as_markdown(text: str) -> str:
    r"""Markdown that shows the text as it is.

    >>> print(as_markdown("![x](y) <b> line_limit_mw"))
    !\[x\](y) &lt;b> line_limit_mw
    """
    text = re.sub(r"[\\`*\[\]~|]|^#|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text, flags=re.MULTILINE)
    return text.replace("&", "&amp;").replace("<", "&lt;")


def _leaves(mapping: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
