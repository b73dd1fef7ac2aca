"""A worst value, such as the highest voltage, as the largest of several smooth functions.

No smooth fit follows its kinks, and optima lie on them. So its hidden elements are sought, by
annealing and one at a time, after Magnani and Boyd, "Convex piecewise-linear fitting".
"""

from dataclasses import replace

import numpy as np

from orchestrator.methods.emulator.gp.annealing import anneal
from orchestrator.methods.emulator.gp.elements import BENDS, Branches, descend, with_ones

_MOST = 10  # elements; more are seldom the worst near an optimum
_MOST_PARAMETERS = 900  # each step factorises a matrix of this order
_EXACT = 1e-3  # a noise, of values of unit size, that is not worth a wide search
_ROWS_FOR_AN_ELEMENT, _ROWS_TO_START = 3, 5  # for each input: to fit one, and to aim a new one at
_FIRST_BEND, _LEAST_BEND = 0.02, 1e-3  # of a new element, and of one that has flattened
_REFIT_STEPS, _POLISH_STEPS, _GROWTH_STEPS = 12, 8, 16  # of Levenberg–Marquardt
_FRESH_START = 3  # one annealing in so many forgets the known elements
_PATIENCE = 4  # growing ends after this part of the attempts have failed in a row
_USE_STIR = (0.4, 1)  # a random factor, so that the same element is not always the one to go
_REWEIGHTINGS, _OVERSHOOT_WEIGHT = 25, 5.0  # of a new plane's fit, in which lying above costs more


def has_room_for_kinks(inputs: int) -> bool:
    """Whether two elements can be fitted, which is up to 111 inputs."""
    return 2 * (1 + len(BENDS)) * (inputs + 1) <= _MOST_PARAMETERS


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
        return np.vstack([plane, rng.normal(0, _FIRST_BEND, (len(BENDS), width))])[None]

    if start is None:
        plane = np.linalg.lstsq(x, values)[0]
        start = Branches(element(plane), float((values - x @ plane).std()) + 1e-6, np.inf)
    # A bend that has shrunk to nothing could never grow again.
    stirred = np.where(
        np.abs(start.terms) < _LEAST_BEND,
        rng.normal(0, _LEAST_BEND, start.terms.shape),
        start.terms,
    )
    best = descend(x, values, weights, replace(start, terms=stirred), _REFIT_STEPS)
    most = min(
        _MOST, count // (_ROWS_FOR_AN_ELEMENT * width), _MOST_PARAMETERS // start.terms[0].size
    )
    for number in range(attempts * (most >= 2)):
        if best.noise > _EXACT:
            known = (best.terms, best.noise) if number % _FRESH_START else None
            terms, noise = anneal(x, values, weights, known, most, rng)
            found = descend(x, values, weights, Branches(terms, noise, np.inf), _POLISH_STEPS)
            best = min(best, found, key=lambda branches: branches.loss)
    misses = 0
    for _ in range(attempts):
        terms, heights = best.terms, best.heights(points)
        owner, residual = heights.argmax(axis=1), values - heights.max(axis=1)
        rise = np.maximum(residual, 0) * weights + 1e-30
        seed = rng.choice(count, p=rise / rise.sum())
        above = np.flatnonzero(residual >= min(2 * best.noise, residual[seed]))
        near = above[np.argsort(((x[above] - x[seed]) ** 2).sum(axis=1))[: _ROWS_TO_START * width]]
        if rng.random() < 0.5:  # a twin of the element there, or else a plane of its own
            fresh, rest = terms[[owner[seed]]].copy(), values - heights[:, owner[seed]]
        else:
            fresh, rest = element(np.zeros(width)), values
        fresh[0, 0] += _touching(x, rest, near)
        if len(terms) >= max(most, 2):
            terms = _without_least_used(terms, owner, weights, rng)
        noise = max(best.noise, float(np.median(residual[near])) / 2)
        grown = Branches(np.concatenate([terms, fresh]), noise, np.inf)
        found = descend(x, values, weights, grown, _GROWTH_STEPS)
        best, misses = (found, 0) if found.loss < best.loss else (best, misses + 1)
        if misses > attempts // _PATIENCE:
            break
    while attempts and len(best.terms) > 2:  # a spurious element would be a bump on the limit
        terms = _without_least_used(best.terms, best.heights(points).argmax(axis=1), weights, rng)
        found = descend(x, values, weights, replace(best, terms=terms), _POLISH_STEPS)
        if found.loss > best.loss:
            break
        best = found
    return best


def _without_least_used(
    terms: np.ndarray, owner: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    shares = np.bincount(owner, weights, len(terms)) * rng.uniform(*_USE_STIR, len(terms))
    return np.delete(terms, np.argmin(shares), axis=0)


def _touching(x: np.ndarray, values: np.ndarray, near: np.ndarray) -> np.ndarray:
    """A plane below all the values, or nearly, that comes closest to those of the near rows."""
    lean = np.full(len(x), 1e-6)
    lean[near] = 1.0
    weights, plane = lean, np.zeros(x.shape[1])
    for _ in range(_REWEIGHTINGS):  # least squares, reweighted towards one-sided absolute errors
        gram = (x.T * weights) @ x + 1e-4 * np.eye(x.shape[1])
        plane = np.linalg.solve(gram, x.T @ (weights * values))
        left = values - x @ plane
        found = np.where(left < 0, _OVERSHOOT_WEIGHT, lean) / (
            np.abs(left) + np.abs(left[near]).mean() / 10 + 1e-9
        )
        weights = (weights + found) / 2
    return plane
