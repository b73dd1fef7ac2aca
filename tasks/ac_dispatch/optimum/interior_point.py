"""A sparse primal-dual interior-point method, for min f(x) with g(x) = 0, h(x) ≤ 0 and bounds.

Each inequality has a slack s > 0 and a price z > 0, and Newton's method follows s·z = μ towards 0.
The iterates keep the bounds on x. It promises nothing: the caller simulates what it finds.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

_STEPS = 150  # PGLib's cases of up to 3,000 buses take 10 to 55
_TO_BOUNDARY = 0.995  # of the way there, in one step
_INSIDE = 0.05  # of its range, or of 1: the start's distance from a bound
_FEASIBLE, _STATIONARY = 1e-6, 1e-3
_GAP = 1e-6  # of the cost. Far below it, rounding spoils the steps
_CENTRING = (0.1, 0.8)  # the factors by which μ may fall in a step
_REGULARISATION = 1e-6  # lets the factorisation do without pivoting; 1e-8 is too little
_DAMPINGS = (1e-4, 1e12)  # the least and the most that is added to the curvature, if any is
_DAMPING_RISE, _DAMPING_FALL = 8, 4
_DIVERGED = 1e12  # a price


@dataclass(frozen=True)
class Linearised:
    cost: float
    gradient: np.ndarray
    equalities: np.ndarray
    by_equality: sparse.csr_array
    inequalities: np.ndarray
    by_inequality: sparse.csr_array


class Smooth(Protocol):
    """The cost's gradient and the constraints should be of the order of 1."""

    low: np.ndarray
    high: np.ndarray

    def linearised(self, x: np.ndarray) -> Linearised: ...

    def hessian(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> sparse.csr_array:
        """Of f + y·g + z·h."""


def minimise(problem: Smooth, start: np.ndarray) -> np.ndarray | None:
    """A local optimum, or None."""
    low, high = problem.low, problem.high
    free, inside = np.flatnonzero(low < high), _INSIDE * np.minimum(high - low, 1.0)
    x = np.clip(start, low + inside, high - inside)
    identity, ends = sparse.eye_array(len(x), format="csr")[free], np.r_[-low[free], high[free]]
    bounds, ends = sparse.vstack([-identity, identity], "csr")[ends < np.inf], ends[ends < np.inf]
    at, damping = problem.linearised(x), 0.0
    s = np.r_[np.maximum(-at.inequalities, 1.0), ends - bounds @ x]
    y, z = np.zeros(len(at.equalities)), 1 / s
    for _ in range(_STEPS):
        g, h, by_g = (
            at.equalities,
            np.r_[at.inequalities, bounds @ x - ends],
            at.by_equality[:, free],
        )
        by_h = sparse.vstack([at.by_inequality, bounds], format="csr")[:, free]
        stationarity, gap = at.gradient[free] + y @ by_g + z @ by_h, _GAP * (1 + abs(at.cost))
        if not (np.isfinite(at.cost) and z.max() < _DIVERGED):
            return None
        stationary = np.abs(stationarity).max() < _STATIONARY * (1 + np.abs(np.r_[y, z]).max())
        if stationary and np.abs(np.r_[g, h + s]).max() < _FEASIBLE and s @ z < gap:
            return x
        curvature = problem.hessian(x, y, z[: len(at.inequalities)])[free][:, free]
        curvature = curvature + by_h.T @ sparse.diags_array(z / s) @ by_h
        factors, damping = _factorised(curvature, by_g, damping)
        if factors is None:
            return None
        newton = _Newton(factors, stationarity, g, h, by_h, s, z)
        # Mehrotra's predictor tells how far μ can fall, and corrects for the product of the steps.
        _, _, ds, dz = newton.step(0.0)
        ds, dz = _longest(s, ds) * ds, _longest(z, dz) * dz
        centring = np.clip(((s + ds) @ (z + dz) / (s @ z)) ** 2, *_CENTRING)
        dx, dy, ds, dz = newton.step(max(centring * (s @ z), gap / 10) / len(s) - ds * dz)
        length = _longest(s, ds)
        x[free] += length * dx
        s, y, z = s + length * ds, y + length * dy, z + _longest(z, dz) * dz
        at = problem.linearised(x)
    return None


@dataclass(frozen=True)
class _Newton:
    factors: SuperLU
    stationarity: np.ndarray
    g: np.ndarray
    h: np.ndarray
    by_h: sparse.csr_array
    s: np.ndarray
    z: np.ndarray

    def step(self, target: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """Of x, y, s and z, towards s·z = target."""
        pull = (target + self.z * self.h) / self.s
        both = self.factors.solve(-np.r_[self.stationarity + pull @ self.by_h, self.g])
        dx, dy = np.split(both, [len(self.stationarity)])
        ds = -self.h - self.s - self.by_h @ dx
        return dx, dy, ds, (target - self.z * ds) / self.s - self.z


def _factorised(
    curvature: sparse.csr_array, by_g: sparse.csr_array, damping: float
) -> tuple[SuperLU | None, float]:
    """Newton's system, damped until its step leads to a minimum, and the damping that took.

    That is so when there are no more negative pivots than equalities.
    """
    system = sparse.block_array([[curvature, by_g.T], [by_g, None]], format="csc")
    (equalities, variables), (least, most) = by_g.shape, _DAMPINGS
    damping = damping / _DAMPING_FALL if damping > least / 10 else 0.0
    while damping < most:
        diagonal = np.repeat(
            [damping + _REGULARISATION / 100, -_REGULARISATION], [variables, equalities]
        )
        with suppress(RuntimeError):  # singular
            factors = splu(
                system + sparse.diags_array(diagonal, format="csc"),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            if (factors.U.diagonal() < 0).sum() <= equalities:
                return factors, damping
        damping = max(least, _DAMPING_RISE * damping)
    return None, damping


def _longest(values: np.ndarray, changes: np.ndarray) -> float:
    """The share of a step that keeps positive values so."""
    return _TO_BOUNDARY / max(_TO_BOUNDARY, float((-changes / values).max()))
