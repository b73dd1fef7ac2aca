"""Newton's method for the small convex fits, of which a tree needs hundreds from warm starts."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS, _MOST_HALVINGS = 100, 50  # after so many halvings, a step is lost in rounding


def minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]], start: np.ndarray
) -> np.ndarray:
    """``loss`` returns its value, gradient and Hessian; an infinite value rejects a step."""
    point, (value, gradient, hessian) = start, loss(start)
    for _ in range(_MOST_STEPS):
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if gradient @ step < 1e-10 * (1 + abs(value)):
            return point - step
        for _ in range(_MOST_HALVINGS):
            ahead = loss(point - step)
            if ahead[0] < value:
                break
            step = step / 2
        else:
            break
        point, (value, gradient, hessian) = point - step, ahead
    return point
