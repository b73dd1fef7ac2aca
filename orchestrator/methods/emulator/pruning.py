"""Dropping the planes that never matter, so that embedded and exported models are small."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes

_HIGHEST = 1e-7  # scales: a plane so near the highest of its quantity is taken for it


def pruned(fitted: Fitted, limits: LearnedLimits, made: Decisions) -> LearnedLimits:
    """With the planes that these decisions lie on, and those that hold another model back.

    A limit that never binds here may bind under a user's own objective, so its planes go only if
    the others imply them.
    """
    session, pieces = Session(fitted.solve.time_limit_s, 0.0), []
    for number, piece in enumerate(limits.pieces):
        own, planes = made.take(made.pieces == number), piece.planes
        heights = own.optima.points @ planes.slopes.T + planes.offsets
        on_top = heights > own.planes[:, planes.owners] - _HIGHEST
        kept = (on_top & (own.optima.prices > 0)[:, planes.owners]).any(axis=0)
        idle = ~np.isin(planes.owners, planes.owners[kept])
        kept |= idle & ~limits.is_limit[planes.owners]
        tight = planes.raised(limits.margins)
        bounding = tight.take(kept & limits.is_limit[planes.owners])
        doubtful = np.flatnonzero(idle & ~kept)
        kept[doubtful] = _reachable(session, piece, bounding, tight.take(doubtful))
        pieces.append(replace(piece, planes=planes.take(kept)))
    return replace(limits, pieces=tuple(pieces))


def _reachable(session: Session, piece: Piece, kept: Planes, planes: Planes) -> np.ndarray:
    """Which planes a point can break that keeps ``kept``, and those of them that come before."""
    low, high = np.maximum(piece.low, -1), np.minimum(piece.high, 1)
    found = np.maximum(planes.slopes * low, planes.slopes * high).sum(axis=1) + planes.offsets > 0
    whole = np.zeros(len(low), dtype=bool)
    for row in np.argsort(-(planes.slopes @ piece.centre + planes.offsets)):
        if not found[row]:
            continue
        sides = np.full(len(kept), -np.inf), -kept.offsets
        slope = planes.slopes[row]
        session.load(Milp(-slope, 0.0, csr_array(kept.slopes), *sides, low, high, whole))
        vertex = session.solve()
        found[row] = vertex is None or slope @ vertex.x + planes.offsets[row] > 0
        if found[row]:
            kept = kept.join(planes.take(np.array([row])))
    return found
