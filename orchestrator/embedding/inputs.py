"""The caller's variables, expressions and numbers: put in order, checked and bounded."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from orchestrator.embedding.domain import Domain
from orchestrator.errors import InputError
from orchestrator.solver.translation import Affine, affine, variable_bounds
from orchestrator.surrogates import Surrogate
from orchestrator.surrogates.points import keys_for


def ordered(inputs: Any, surrogate: Surrogate) -> tuple[Any, ...]:
    """One entry per feature. Entries keyed by strings are matched to the model's feature names."""
    if isinstance(inputs, IndexedComponent_slice):
        entries = list(inputs)
    elif hasattr(inputs, "is_indexed") and not inputs.is_indexed():
        entries = [inputs]
    elif hasattr(inputs, "keys"):
        keys = list(inputs.keys())
        if surrogate.names is not None and any(isinstance(key, str) for key in keys):
            keys = keys_for(surrogate.names, keys, "the inputs")
        entries = [inputs[key] for key in keys]
    elif isinstance(inputs, Iterable) and not isinstance(inputs, str | set | frozenset):
        entries = list(inputs)
    else:
        entries = [inputs]
    if len(entries) != surrogate.n_features:
        raise InputError(f"the model has {surrogate.n_features} features, not {len(entries)}")
    return tuple(checked_entry(entry, describe(surrogate, j)) for j, entry in enumerate(entries))


def describe(surrogate: Surrogate, feature: int) -> str:
    return f"input {surrogate.names[feature]!r}" if surrogate.names else f"input {feature}"


def checked_entry(entry: Any, name: str) -> Any:
    if isinstance(entry, numbers.Real | np.bool_):
        entry = float(entry)
    elif not (hasattr(entry, "is_numeric_type") and entry.is_numeric_type()) or entry.is_indexed():
        kind = type(entry).__name__
        raise TypeError(f"{name} is a {kind}, not a variable, an affine expression or a number")
    terms = affine(entry)
    if terms is None:
        raise InputError(f"{name} is not affine: {entry}")
    if not np.isfinite([terms.constant, *terms.coefficients]).all():
        raise InputError(f"{name} holds a NaN or an infinite number: {entry}")
    return entry


def declared_range(entry: Any) -> tuple[float, float, bool]:
    """Bounds that hold wherever the variables are fixed later, and whether values are whole.

    A fixed variable counts with its bounds if it has both, and otherwise as its value.
    """
    variables = [] if isinstance(entry, float) else identify_variables(entry)
    loosened = [v for v in variables if v.fixed and None not in v.bounds]
    for variable in loosened:
        variable_bounds(variable)  # refuses a NaN
        variable.fixed = False
    try:
        terms = affine(entry)
        if terms is not None:
            return _range(terms, {})
    finally:
        for variable in loosened:
            variable.fixed = True
    return present_range(entry, {})  # a product, affine only while one factor stays fixed


def present_range(
    entry: Any, limits: Mapping[int, tuple[float, float]]
) -> tuple[float, float, bool]:
    """The same as things stand, with further ``limits`` on variables by ``id``."""
    terms = affine(entry)
    if terms is None:
        raise InputError(f"an embedded model's input is no longer affine: {entry}")
    return _range(terms, limits)


def present_value(entry: Any) -> float:
    value = pyo.value(entry, exception=False)
    if value is None:  # a variable whose coefficient is zero has not been solved for
        terms = generate_standard_repn(entry)
        pairs = zip(terms.linear_coefs, terms.linear_vars, strict=True)
        value = terms.constant + sum(coefficient * v.value for coefficient, v in pairs)
    return float(value)


def _range(terms: Affine, limits: Mapping[int, tuple[float, float]]) -> tuple[float, float, bool]:
    merged: dict[int, list[Any]] = {}
    for variable, coefficient in zip(terms.variables, terms.coefficients, strict=True):
        merged.setdefault(id(variable), [variable, 0.0])[1] += coefficient
    low = high = float(terms.constant)
    whole = low.is_integer()
    for key, (variable, coefficient) in merged.items():
        if not coefficient:
            continue
        least, most = variable_bounds(variable)
        if key in limits and max(least, limits[key][0]) <= min(most, limits[key][1]):
            least, most = max(least, limits[key][0]), min(most, limits[key][1])
        if coefficient < 0:
            least, most = most, least
        low, high = low + coefficient * least, high + coefficient * most
        whole = whole and coefficient % 1 == 0 and variable.is_integer() and least % 1 == 0
    return low, high, whole


def refuse_unbounded(
    entries: Sequence[Any], low: np.ndarray, high: np.ndarray, surrogate: Surrogate
) -> None:
    """Every big-M comes from the bounds, so name each variable that lacks one."""
    faults = []
    for feature in np.flatnonzero(~np.isfinite(high - low)).tolist():
        loose = identify_variables(entries[feature], include_fixed=False)
        names = [v.name for v in loose if not all(map(math.isfinite, variable_bounds(v)))]
        faults.append(f"{describe(surrogate, feature)} ({', '.join(names)})")
    if faults:
        raise InputError(
            f"no finite bounds on {', '.join(faults)}: bound the variables, or pass bounds="
        )


def domain_of(
    ranges: list[tuple[float, float, bool]],
    floor: np.ndarray,
    ceiling: np.ndarray,
    caution: int = 1,
) -> Domain:
    """The inputs' ranges within the imposed limits. It is empty where ``low > high``."""
    least, most, whole = map(np.array, zip(*ranges, strict=True))
    low, high = np.maximum(least, floor), np.minimum(most, ceiling)
    # Bounds that cross by rounding alone mean the input's own value.
    touching = (low > high) & (low - high <= 1e-9 * np.maximum(np.abs(low), np.abs(high)))
    nearest = np.clip(low, least, most)
    return Domain(
        np.where(touching, nearest, low), np.where(touching, nearest, high), whole, caution
    )
