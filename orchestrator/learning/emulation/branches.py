"""A worst value, such as the highest voltage, as the largest of several smooth functions.

No smooth fit follows its kinks, and optima lie on them. So a soft maximum is grown, one hidden
element at a time, after Magnani and Boyd, "Convex piecewise-linear fitting". Each element is a
plane that bends in a few directions, which is exact for the square of a flow, P² + Q².
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logsumexp, softmax

_BENDS = np.array([1.0, 1.0, -1.0])  # two directions upward, one downward
_MOST = 10
_WORTH_AN_ELEMENT = 0.08  # the share by which it must lower the error
_MOST_PARAMETERS = 900
_BEND_PRIOR = 15.0  # of a bend's parameters against a plane's, as the inverse of a variance


@dataclass(frozen=True)
class Branches:
    """With x the scaled inputs and a 1: element k is t[k, 0]·x + Σ bend[r] (t[k, r]·x)²."""

    terms: np.ndarray
    noise: float
    loss: float
    """The logarithm of the typical error, each row left out in its turn."""

    def heights(self, points: np.ndarray) -> np.ndarray:
        return _heights(self.terms, _with_ones(points))[0]

    def axes(self, element: int) -> np.ndarray:
        """For a kernel that spans small changes of this element, by their prior."""
        bends = self.terms[element, 1:, :-1]
        return 2 * bends * np.sqrt(bends.shape[1] / _BEND_PRIOR)

    def quadratic(self, element: int) -> np.ndarray:
        """The matrix Q of x·Qx."""
        plane, *bends = self.terms[element]
        form = np.einsum("r,ri,rj->ij", _BENDS, bends, bends)
        form[-1] += plane / 2
        form[:, -1] += plane / 2
        return form


def grow(
    points: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    start: Branches | None,
    attempts: int,
    rng: np.random.Generator,
) -> Branches:
    """Refit ``start`` to values of about unit size, and try more elements where it errs."""
    x, weights = _with_ones(points), weights / weights.mean()
    count, width = x.shape

    def element(plane: np.ndarray) -> np.ndarray:
        return np.vstack([plane, rng.normal(0, 0.02, (len(_BENDS), width))])[None]

    if start is None:
        plane = np.linalg.lstsq(x, values)[0]
        start = Branches(element(plane), float((values - x @ plane).std()) + 1e-6, np.inf)
    # A bend that has shrunk to nothing could never grow again.
    stirred = np.where(
        np.abs(start.terms) < 1e-3, rng.normal(0, 1e-3, start.terms.shape), start.terms
    )
    best = _descend(x, values, weights, replace(start, terms=stirred), 12)
    most = min(_MOST, count // (3 * width), _MOST_PARAMETERS // start.terms[0].size)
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
        found = _descend(x, values, weights, grown, 16)
        best, misses = (found, 0) if found.loss < best.loss else (best, misses + 1)
        if misses > attempts // 4:
            break
    while attempts and len(best.terms) > 2:  # a spurious element would be a bump on the limit
        terms = _without_least_used(best.terms, best.heights(points).argmax(axis=1), weights, rng)
        found = _descend(x, values, weights, replace(best, terms=terms), 8)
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


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


def _heights(terms: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    along = (x @ terms.reshape(-1, x.shape[1]).T).reshape(len(x), *terms.shape[:2])
    return along[:, :, 0] + along[:, :, 1:] ** 2 @ _BENDS, along


def _descend(
    x: np.ndarray, values: np.ndarray, weights: np.ndarray, start: Branches, steps: int
) -> Branches:
    """Levenberg–Marquardt on a Cauchy loss, so that an element not yet found distorts no other."""
    terms, noise, damping = start.terms, start.noise, 1e-3
    prior = np.broadcast_to(
        np.array([0.3, *[_BEND_PRIOR] * len(_BENDS)])[:, None], terms.shape
    ).ravel()

    def judge(terms: np.ndarray) -> tuple[np.ndarray, float]:
        soft = noise / 3 * logsumexp(_heights(terms, x)[0] * 3 / noise, axis=1)
        misfit = weights @ np.log1p(((values - soft) / (2 * noise)) ** 2) * 4
        return values - soft, float(misfit + prior @ terms.ravel() ** 2) * noise**2

    for step in range(steps):
        (residual, loss), (heights, along) = judge(terms), _heights(terms, x)
        root = np.sqrt(weights / (1 + (residual / (2 * noise)) ** 2))
        along[:, :, 0], along[:, :, 1:] = 1, 2 * _BENDS * along[:, :, 1:]
        along *= (softmax(heights * 3 / noise, axis=1) * root[:, None])[:, :, None]
        along[np.abs(along) < 1e-9] = 0  # subnormal numbers are slow
        jacobian = (along.reshape(len(x), -1, 1) * x[:, None, :]).reshape(len(x), -1)
        gram, ridge = jacobian.T @ jacobian, prior * noise**2 + 1e-9
        if step % 4 == 3 or step == steps - 1:
            factor, _ = cho_factor(gram + np.diag(ridge), lower=True, check_finite=False)
            leverage = (
                solve_triangular(factor, jacobian.T, lower=True, check_finite=False) ** 2
            ).sum(axis=0)
            left_out = np.abs(values - heights.max(axis=1)) / np.maximum(1 - leverage, 0.1)
        descent = jacobian.T @ (residual * root) - ridge * terms.ravel()
        for _ in range(5):
            system = cho_factor(gram + np.diag(ridge + damping), check_finite=False)
            trial = terms + cho_solve(system, descent).reshape(terms.shape)
            if judge(trial)[1] < loss:
                terms, damping = np.where(np.abs(trial) < 1e-12, 0, trial), damping / 6
                break
            damping = damping * 10 + 1e-6
        if step % 4 == 3:
            noise = max(_typical(left_out, weights), noise / 4)
    used = np.bincount(_heights(terms, x)[0].argmax(axis=1), minlength=len(terms)) >= 3
    loss = np.log(_typical(left_out, weights)) + _WORTH_AN_ELEMENT * used.sum()
    return Branches(terms[used], noise, float(loss))


def _typical(errors: np.ndarray, weights: np.ndarray) -> float:
    """Between the median and the mean: one exact element must not hide the others' errors."""
    return float(np.average(errors**0.75, weights=weights) ** (4 / 3)) + 1e-6
