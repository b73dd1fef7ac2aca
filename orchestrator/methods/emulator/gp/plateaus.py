"""The trend of an output that rests on a floor, as shed load does at 0, or on a ceiling too.

Such a row only tells on which side the trend lies. Expectation propagation, as in Rasmussen and
Williams, "Gaussian Processes for Machine Learning", turns that into a value with a noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from orchestrator.methods.emulator.gp.processes import Kernel, regress
from orchestrator.methods.emulator.gp.regressions import Fit, Part, Warps, error

_SWEEPS = 10  # half steps, which leave a thousandth of the first error
_FIRST_NOISE = 0.1  # the variance of a flat row's value before the first sweep, in squared scales
_Z_RANGE = (-30, 5)  # deviations; beyond them a row's pull overflows, or is nothing
_FREEDOM = 5  # of the Student's t by which a kernel's forecasts are scored
_WORST_SCORE = -10  # of a flat row, so that no single one decides
_ERROR_WEIGHT, _SCORE_WEIGHT = 0.03, 0.1  # of a row that is not like a decision


def fit_through(
    points: np.ndarray,
    excess: np.ndarray,
    focus: np.ndarray,
    flat: np.ndarray,
    kernels: Sequence[Kernel],
) -> Fit:
    """By the kernel that best foresees each row when it is left out."""
    scored = [_propagated(points, excess, focus, flat, kernel) for kernel in kernels]
    return max(scored, key=lambda pair: pair[0])[1]


def _propagated(
    points: np.ndarray, excess: np.ndarray, focus: np.ndarray, flat: np.ndarray, kernel: Kernel
) -> tuple[float, Fit]:
    side, ends = np.where(excess[flat] > 0, 1.0, -1.0), excess[flat]
    values, noises = excess.copy(), kernel.far * np.minimum(excess**2, 100) ** 2
    values[flat], noises[flat], telling = ends + side, _FIRST_NOISE, np.ones(len(ends))
    for _ in range(_SWEEPS):
        found = regress(replace(kernel, far=1.0), points, values[:, None], noises)
        count = np.count_nonzero(~flat) + telling.sum()
        amplitude = np.sqrt(max(found.process.weights[:, 0] @ values / count, 1e-12))
        mean, variance = found.left_out[flat, 0], found.spread[flat] ** 2 - noises[flat]
        deviation = amplitude * np.sqrt(variance := np.maximum(variance, 1e-12))
        z = np.clip(side * (mean - ends) / deviation, *_Z_RANGE)
        pull = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        telling = np.clip(pull * (z + pull), 1e-6, 1 - 1e-6)
        # Half steps, since all rows move at once.
        old, new = 1 / noises[flat], telling / (variance * (1 - telling))
        target = mean + side * deviation * pull / telling
        values[flat], noises[flat] = (
            (old * values[flat] + new * target) / (old + new),
            2 / (old + new),
        )
    left_out, spread = found.left_out[:, 0].copy(), amplitude * found.spread
    spread[flat] = deviation
    scores = -np.log(spread) - (_FREEDOM + 1) / 2 * np.log1p(
        ((excess - left_out) / spread) ** 2 / _FREEDOM
    )
    scores[flat] = np.maximum(log_ndtr(z), _WORST_SCORE)
    left_out[flat] = np.where(z < 0, mean, np.nan)  # on the right side, it shows no error
    warps = Warps(*np.array([[1.0], [0.0], [1.0], [1.0], [0.0]]))
    part = Part(found.process, warps, np.zeros(1, dtype=int), np.array([amplitude]))
    missed = float(error(excess[~flat], left_out[~flat], focus[~flat] + _ERROR_WEIGHT))
    return float(scores @ (focus + _SCORE_WEIGHT)), Fit((part,), left_out, spread, missed)
