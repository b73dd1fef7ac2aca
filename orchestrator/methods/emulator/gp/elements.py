"""The hidden elements of a worst value, and how they settle into the nearest best fit.

Each is a plane that bends in a few directions, which is exact for the square of a flow, P² + Q².
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logsumexp, softmax

BENDS = np.array([1.0, 1.0, -1.0])  # two directions upward, one downward
_WORTH_AN_ELEMENT = 0.08  # the share by which it must lower the error
_BEND_PRIOR = 15.0  # of a bend's parameters against a plane's, as the inverse of a variance
_HARDNESS = 3  # the soft maximum blends elements that lie within a third of the noise
_FIRST_DAMPING, _EASING, _STIFFENING, _RETRIES = 1e-3, 6, 10, 5  # as usual for the method
_REVIEW = 4  # steps between two estimates of the noise, which may fall to this part each time
_FIRST_FLOOR, _FLOOR = 1e-2, 3e-3  # the prior variance of a slope that is 0
_OFFSET_PRIOR = 0.3  # the inverse variance of an element's height, which is all but free
_MOST_LEVERAGE = 0.9  # so that a row that one element has to itself counts as ten errors
_FEWEST_ROWS = 3  # at which an element must be the highest, to stay


@dataclass(frozen=True)
class Branches:
    """With x the scaled inputs and a 1: element k is t[k, 0]·x + Σ bend[r] (t[k, r]·x)²."""

    terms: np.ndarray
    noise: float
    loss: float
    """The logarithm of the typical error, each row left out in its turn."""

    def heights(self, points: np.ndarray) -> np.ndarray:
        return heights_of(self.terms, with_ones(points))[0]

    def axes(self, element: int) -> np.ndarray:
        """For a kernel that spans small changes of this element, by their prior."""
        bends = self.terms[element, 1:, :-1]
        return 2 * bends * np.sqrt(bends.shape[1] / _BEND_PRIOR)

    def quadratic(self, element: int) -> np.ndarray:
        """The matrix Q of x·Qx."""
        plane, *bends = self.terms[element]
        form = np.einsum("r,ri,rj->ij", BENDS, bends, bends)
        form[-1] += plane / 2
        form[:, -1] += plane / 2
        return form


def with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


def heights_of(terms: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    along = (x @ terms.reshape(-1, x.shape[1]).T).reshape(len(x), *terms.shape[:2])
    return along[:, :, 0] + along[:, :, 1:] ** 2 @ BENDS, along


def descend(
    x: np.ndarray, values: np.ndarray, weights: np.ndarray, start: Branches, steps: int
) -> Branches:
    """Levenberg–Marquardt on a Cauchy loss, so that an element not yet found distorts no other."""
    terms, noise, damping = start.terms, start.noise, _FIRST_DAMPING
    prior = _prior(terms, _FIRST_FLOOR)

    def judge(terms: np.ndarray) -> tuple[np.ndarray, float]:
        soft = noise / _HARDNESS * logsumexp(heights_of(terms, x)[0] * _HARDNESS / noise, axis=1)
        misfit = weights @ np.log1p(((values - soft) / (2 * noise)) ** 2) * 4
        return values - soft, float(misfit + prior @ terms.ravel() ** 2) * noise**2

    for step in range(steps):
        (residual, loss), (heights, along) = judge(terms), heights_of(terms, x)
        root = np.sqrt(weights / (1 + (residual / (2 * noise)) ** 2))
        along[:, :, 0], along[:, :, 1:] = 1, 2 * BENDS * along[:, :, 1:]
        along *= (softmax(heights * _HARDNESS / noise, axis=1) * root[:, None])[:, :, None]
        along[np.abs(along) < 1e-9] = 0  # subnormal numbers are slow
        jacobian = (along.reshape(len(x), -1, 1) * x[:, None, :]).reshape(len(x), -1)
        gram, ridge = jacobian.T @ jacobian, prior * noise**2 + 1e-9
        if step % _REVIEW == _REVIEW - 1 or step == steps - 1:
            factor, _ = cho_factor(gram + np.diag(ridge), lower=True, check_finite=False)
            leverage = (
                solve_triangular(factor, jacobian.T, lower=True, check_finite=False) ** 2
            ).sum(axis=0)
            left_out = np.abs(values - heights.max(axis=1)) / (
                1 - np.minimum(leverage, _MOST_LEVERAGE)
            )
        descent = jacobian.T @ (residual * root) - ridge * terms.ravel()
        for _ in range(_RETRIES):
            system = cho_factor(gram + np.diag(ridge + damping), check_finite=False)
            stepped = terms + cho_solve(system, descent).reshape(terms.shape)
            if judge(stepped)[1] < loss:
                terms, damping = np.where(np.abs(stepped) < 1e-12, 0, stepped), damping / _EASING
                break
            damping = damping * _STIFFENING + 1e-6
        if step % _REVIEW == _REVIEW - 1:
            noise, prior = max(_typical(left_out, weights), noise / _REVIEW), _prior(terms, _FLOOR)
    used = np.bincount(heights_of(terms, x)[0].argmax(axis=1), minlength=len(terms)) >= _FEWEST_ROWS
    loss = np.log(_typical(left_out, weights)) + _WORTH_AN_ELEMENT * used.sum()
    return Branches(terms[used], noise, float(loss))


def _typical(errors: np.ndarray, weights: np.ndarray) -> float:
    """Between the median and the mean: one exact element must not hide the others' errors."""
    return float(np.average(errors**0.75, weights=weights) ** (4 / 3)) + 1e-6


def _prior(terms: np.ndarray, floor: float) -> np.ndarray:
    """The inverse variance of each parameter. An element of a grid feels few of the inputs, so a
    slope that is small is pulled towards 0, and one that is large is left alone."""
    sizes = terms**2
    sizes[:, 1:] = sizes[:, 1:].mean(axis=1, keepdims=True)
    prior = 2 / (sizes + floor)
    prior[:, 0, -1], prior[:, 1:, -1] = _OFFSET_PRIOR, _BEND_PRIOR
    return prior.ravel()
