"""Dropping the planes that never matter, so that embedded and exported models are small."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from orchestrator.methods.emulator.fitting import Decisions
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes

_HIGHEST = 1e-7  # scales: a plane so near the highest of its quantity is taken for it


def in_use(limits: LearnedLimits, made: Decisions) -> LearnedLimits:
    """With the planes that these decisions lie on. A quantity that none lies on keeps all."""
    pieces = []
    for number, piece in enumerate(limits.pieces):
        own, planes = made.take(made.pieces == number), piece.planes
        heights = own.optima.points @ planes.slopes.T + planes.offsets
        on_top = heights > own.planes[:, planes.owners] - _HIGHEST
        kept = (on_top & (own.optima.prices > 0)[:, planes.owners]).any(axis=0)
        kept |= ~np.isin(planes.owners, planes.owners[kept])
        pieces.append(replace(piece, planes=planes.take(kept)))
    return replace(limits, pieces=tuple(pieces))


def without_implied(limits: LearnedLimits, idle: np.ndarray, time_limit_s: float) -> LearnedLimits:
    """The same region, at these margins. ``idle`` marks the quantities whose planes may go.

    A limit that never binds in the study may bind under a user's own objective, so it stays unless
    the others imply it.
    """
    session, pieces = Session(time_limit_s, 0.0), []
    for piece, tight in zip(limits.pieces, limits.tightened(), strict=True):
        is_limit, planes = limits.is_limit[piece.planes.owners], tight.planes
        kept = ~(is_limit & idle[planes.owners])
        bounding = planes.take(kept & is_limit)
        kept[~kept] = _reachable(session, piece, bounding, planes.take(~kept))
        pieces.append(replace(piece, planes=piece.planes.take(kept)))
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
