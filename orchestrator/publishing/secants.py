"""Correcting planes that a solution far from the study's own decisions has shown to be wrong.

The planes are right about a piece's typical decision c. If plane a·z + b is too low by e at the
failed point p, a wider margin would charge e everywhere, and may leave no room at all. A further
plane charges it only towards p, like the secant of Broyden's method:

    a·z + b + e · (p − c)·(z − c) / |p − c|²
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from orchestrator.surrogates.pieces import ON_EDGE, LearnedLimits, Planes

_NEAR = 0.3  # in halves of a range: closer to c than this, the error says nothing of a slope


def with_secants(
    limits: LearnedLimits, failed: pd.DataFrame, free: np.ndarray
) -> LearnedLimits | None:
    """With a plane for each limit that the checked row breaks. ``free`` marks the decisions.

    None if the row measured no such limit, or lies too near the typical decision.
    """
    (point,), count = limits.inputs.scaled(failed), len(limits.quantities)
    columns = failed.reindex(columns=[quantity.column for quantity in limits.quantities])
    pairs = zip(limits.quantities, columns.to_numpy(float, na_value=np.nan)[0], strict=True)
    excess = np.array([q.excess(value) if q.kind == "limit" else np.nan for q, value in pairs])
    pieces, changed = list(limits.pieces), False
    for number, piece in enumerate(limits.pieces):
        if np.any((point < piece.low - ON_EDGE) | (point > piece.high + ON_EDGE)):
            continue
        planes, away = piece.planes, np.where(free, point - piece.centre, 0.0)
        errors = excess - planes.excess(point[None], count)[0]
        broken = np.flatnonzero(np.isfinite(errors) & (excess > 0))
        if not len(broken) or away @ away < _NEAR**2:
            return None
        heights = planes.slopes @ point + planes.offsets
        highest = [np.where(planes.owners == j, heights, -np.inf).argmax() for j in broken]
        lift = (errors + excess)[broken]  # beyond the error, or the next solution slides past
        steeper = np.outer(lift, away / (away @ away))
        old = planes.take(np.array(highest))
        added = Planes(old.slopes + steeper, old.offsets + lift - steeper @ point, broken)
        pieces[number], changed = replace(piece, planes=planes.join(added)), True
    return replace(limits, pieces=tuple(pieces)) if changed else None
