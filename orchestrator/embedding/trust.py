"""Trust regions, which keep a solution where the model has seen data.

The box is the rows' least and greatest value of each feature. The convex hull of rows z_i adds

    z = Σ λ_i · z_i,    Σ λ_i = 1,    λ >= 0

as in Maragno and others, "Mixed-Integer Optimization with Constraint Learning".
"""

from typing import Any

import numpy as np

from orchestrator.embedding.domain import Domain
from orchestrator.embedding.encoding import Encoding
from orchestrator.errors import InputError
from orchestrator.surrogates import Surrogate
from orchestrator.surrogates.points import as_points


def trust_rows(trust_region: Any, surrogate: Surrogate) -> tuple[np.ndarray, bool]:
    """The distinct rows, and whether their hull is wanted as well as their box."""
    kind, rows = "hull", trust_region
    if isinstance(trust_region, tuple | list) and trust_region and isinstance(trust_region[0], str):
        kind, rows = trust_region[0], trust_region[-1]
    if kind not in ("box", "hull") or isinstance(rows, str):
        raise InputError('trust_region must be ("box", rows) or ("hull", rows)')
    try:
        points = as_points(rows, surrogate.n_features, surrogate.names)
    except InputError as error:
        raise InputError(f"trust_region: {error}") from None
    if not len(points):
        raise InputError("trust_region has no rows")
    return np.unique(points, axis=0), kind == "hull"


def within_hull(encoding: Encoding, points: np.ndarray, domain: Domain) -> None:
    mix = encoding.variables("mix", len(points))
    encoding.row(mix, low=1, high=1)
    for z, values, low, span in zip(encoding.z, points.T, domain.low, domain.span, strict=True):
        if unit := max(span, np.abs(values - low).max()):
            encoding.row(np.append(mix, z), np.append(values - low, -span) / unit, low=0, high=0)
