"""Newton's method for the small convex fits, of which a tree needs hundreds from warm starts."""

from collections.abc import Callable

import numpy as np


def minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]], start: np.ndarray
) -> np.ndarray:
    """``loss`` returns its value, gradient and Hessian; an infinite value rejects a step."""
    point, (value, gradient, hessian) = start, loss(start)
    for _ in range(100):
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if gradient @ step < 1e-10 * (1 + abs(value)):
            return point - step
        for _ in range(50):
            trial = loss(point - step)
            if trial[0] < value:
                break
            step = step / 2
        else:
            break
        point, (value, gradient, hessian) = point - step, trial
    return point
