"""A worst value, such as the highest voltage, as the largest of several smooth functions.

No smooth fit follows its kinks, and optima lie on them. So its hidden elements are sought, by
annealing and one at a time, after Magnani and Boyd, "Convex piecewise-linear fitting".
"""

from dataclasses import replace

import numpy as np

from orchestrator.learning.emulation.annealing import anneal
from orchestrator.learning.emulation.elements import BENDS, Branches, descend, with_ones

_MOST = 10
_MOST_PARAMETERS = 900
_EXACT = 1e-3  # a noise, of values of unit size, that is not worth a wide search


def grow(
    points: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    start: Branches | None,
    attempts: int,
    rng: np.random.Generator,
) -> Branches:
    """Refit ``start`` to values of about unit size, and try more elements where it errs."""
    x, weights = with_ones(points), weights / weights.mean()
    count, width = x.shape

    def element(plane: np.ndarray) -> np.ndarray:
        return np.vstack([plane, rng.normal(0, 0.02, (len(BENDS), width))])[None]

    if start is None:
        plane = np.linalg.lstsq(x, values)[0]
        start = Branches(element(plane), float((values - x @ plane).std()) + 1e-6, np.inf)
    # A bend that has shrunk to nothing could never grow again.
    stirred = np.where(
        np.abs(start.terms) < 1e-3, rng.normal(0, 1e-3, start.terms.shape), start.terms
    )
    best = descend(x, values, weights, replace(start, terms=stirred), 12)
    most = min(_MOST, count // (3 * width), _MOST_PARAMETERS // start.terms[0].size)
    for number in range(attempts * (most >= 2)):
        if best.noise > _EXACT:
            known = (best.terms, best.noise) if number % 3 else None
            terms, noise = anneal(x, values, weights, known, most, rng)
            found = descend(x, values, weights, Branches(terms, noise, np.inf), 8)
            best = min(best, found, key=lambda branches: branches.loss)
    misses = 0
    for _ in range(attempts):
        terms, heights = best.terms, best.heights(points)
        owner, residual = heights.argmax(axis=1), values - heights.max(axis=1)
        rise = np.maximum(residual, 0) * weights + 1e-30
        seed = rng.choice(count, p=rise / rise.sum())
        above = np.flatnonzero(residual >= min(2 * best.noise, residual[seed]))
        near = above[np.argsort(((x[above] - x[seed]) ** 2).sum(axis=1))[: 5 * width]]
        if rng.random() < 0.5:  # a twin of the element there, or else a plane of its own
            fresh, rest = terms[[owner[seed]]].copy(), values - heights[:, owner[seed]]
        else:
            fresh, rest = element(np.zeros(width)), values
        fresh[0, 0] += _touching(x, rest, near)
        if len(terms) >= max(most, 2):
            terms = _without_least_used(terms, owner, weights, rng)
        noise = max(best.noise, float(np.median(residual[near])) / 2)
        grown = Branches(np.concatenate([terms, fresh]), noise, np.inf)
        found = descend(x, values, weights, grown, 16)
        best, misses = (found, 0) if found.loss < best.loss else (best, misses + 1)
        if misses > attempts // 4:
            break
    while attempts and len(best.terms) > 2:  # a spurious element would be a bump on the limit
        terms = _without_least_used(best.terms, best.heights(points).argmax(axis=1), weights, rng)
        found = descend(x, values, weights, replace(best, terms=terms), 8)
        if found.loss > best.loss:
            break
        best = found
    return best


def _without_least_used(
    terms: np.ndarray, owner: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    shares = np.bincount(owner, weights, len(terms)) * rng.uniform(0.4, 1, len(terms))
    return np.delete(terms, np.argmin(shares), axis=0)


def _touching(x: np.ndarray, values: np.ndarray, near: np.ndarray) -> np.ndarray:
    """A plane below all the values, or nearly, that comes closest to those of the near rows."""
    lean = np.full(len(x), 1e-6)
    lean[near] = 1.0
    weights, plane = lean, np.zeros(x.shape[1])
    for _ in range(25):  # least squares, reweighted towards one-sided absolute errors
        gram = (x.T * weights) @ x + 1e-4 * np.eye(x.shape[1])
        plane = np.linalg.solve(gram, x.T @ (weights * values))
        left = values - x @ plane
        found = np.where(left < 0, 5.0, lean) / (
            np.abs(left) + np.abs(left[near]).mean() / 10 + 1e-9
        )
        weights = (weights + found) / 2
    return plane
