"""A search for the hidden elements of a worst value that does not stop at the nearest minimum.

Far more elements than needed descend together, under a maximum that is soft at first, so that each
feels every row. Those that turn out to be spare are dropped. Martinelli and others use this in
"Expand-and-Cluster: Parameter Recovery of Neural Networks".
"""

import numpy as np

from orchestrator.methods.emulator.gp.elements import BENDS, heights_of

_CROWD = 16  # elements that descend together; about twice those that stay
_STEPS = 700  # with fewer, the maximum hardens before the elements have parted
_ROUGH = 0.03  # the error of a search from nothing, for values of unit size
_NEEDED = 0.1  # the share by which the error rises without an element that stays
# Starts, for values of unit size: random elements about the least-squares plane and below it.
_FIRST_BEND, _FIRST_SLOPE, _FIRST_DEPTH, _FIRST_SOFTNESS = 0.03, 0.2, 0.5, 0.2
_TWIN_STIR, _BELOW_SHARE = 0.05, 0.97  # a twin of a known element starts below so many values
_SOFTNESS_RANGE = (1, 6)  # in noises, where elements are known
_SPARSITY, _SPARSITY_LOGS = 1e-3, (-2, 0.5)  # the weight of the slopes' sizes, and its random range
# Adam, whose steps and penalties shrink as the fit gets finer.
_RATE, _WARM_UP, _MOMENTUM, _MEMORY = 0.06, 30, 0.1, 0.01
_HUBER, _BEND_DECAY = 0.7, 2e-3  # noises within which an error is squared; the bends' ridge


def anneal(
    x: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    known: tuple[np.ndarray, float] | None,
    most: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Up to ``most`` elements and a guess of their noise, from ``known`` ones or from nothing."""
    centre = np.append(weights @ x[:, :-1] / weights.sum(), 0)
    centred, noise = x - centre, known[1] if known else _ROUGH
    terms = rng.normal(0, _FIRST_BEND, (_CROWD, 1 + len(BENDS), x.shape[1]))
    terms[:, 0] = np.linalg.lstsq(centred, values)[0] + rng.normal(
        0, _FIRST_SLOPE, terms[:, 0].shape
    )
    terms[:, 0, -1] -= _FIRST_DEPTH
    softness = _FIRST_SOFTNESS
    if known:
        count, twins = len(known[0]), (_CROWD - len(known[0])) // 2
        terms[:count] = known[0]
        terms[:count, :, -1] += known[0] @ centre
        stir = rng.normal(0, _TWIN_STIR, terms[:twins].shape)
        terms[count : count + twins] = terms[rng.integers(count, size=twins)] + stir
        # A newcomer starts below all but a few of the values.
        above = heights_of(terms[count:], centred)[0] - values[:, None]
        terms[count:, 0, -1] -= np.quantile(above, _BELOW_SHARE, axis=0)
        softness = noise * rng.uniform(*_SOFTNESS_RANGE)
    sparsity = _SPARSITY * np.exp(rng.uniform(*_SPARSITY_LOGS))
    terms = _cooled(centred, values, weights, terms, softness, noise, sparsity)
    terms[:, :, -1] -= terms @ centre
    return _needed(terms, x, values, weights, most), noise


def _cooled(
    x: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    softness: float,
    noise: float,
    sparsity: float,
) -> np.ndarray:
    """Adam on absolute errors. Single precision, with the rows last, is several times as fast."""
    x, values, weights, terms, bends = (
        part.astype(np.float32) for part in (x, values, weights / weights.sum(), terms, BENDS)
    )
    across, fine = np.ascontiguousarray(x.T), min(float(noise) / _ROUGH, 1.0)
    momentum, size = np.zeros_like(terms), np.zeros_like(terms[:, :, :1])
    for step, soft in enumerate(np.geomspace(softness, noise / 3, _STEPS).tolist(), start=1):
        along = (terms.reshape(-1, len(across)) @ across).reshape(*terms.shape[:2], -1)
        heights = along[:, 0] + bends @ along[:, 1:] ** 2
        top = heights.max(axis=0)
        shares = np.exp(np.maximum((heights - top) / soft, -20))
        total = shares.sum(axis=0)
        residual = top + soft * np.log(total) - values
        along[:, 0], along[:, 1:] = 1, 2 * bends[:, None] * along[:, 1:]
        along *= (shares * (weights * residual / np.hypot(residual, _HUBER * noise) / total))[
            :, None
        ]
        slope = (along.reshape(-1, len(x)) @ x).reshape(terms.shape)
        slope[:, 1:] += _BEND_DECAY * fine * terms[:, 1:]
        inputs = terms[:, :, :-1]
        slope[:, :, :-1] += float(sparsity) * fine**0.5 * inputs / np.sqrt(inputs**2 + 1e-5)
        momentum += _MOMENTUM * (slope - momentum)
        size += _MEMORY * ((slope**2).mean(axis=2, keepdims=True) - size)
        rate = _RATE * fine**0.5 * min(step / _WARM_UP, 1.01 - step / _STEPS)
        terms -= rate * momentum / (np.sqrt(size / (1 - (1 - _MEMORY) ** step)) + 1e-6)
    return terms.astype(float)


def _needed(
    terms: np.ndarray, x: np.ndarray, values: np.ndarray, weights: np.ndarray, most: int
) -> np.ndarray:
    heights = heights_of(terms, x)[0]
    while len(terms) > 1:
        without, now = np.abs(np.sort(heights, axis=1)[:, -2:].T - values)
        harm = np.bincount(heights.argmax(axis=1), weights * (without - now), len(terms))
        if len(terms) <= most and harm.min() > _NEEDED * weights @ now:
            break
        terms, heights = np.delete(terms, harm.argmin(), 0), np.delete(heights, harm.argmin(), 1)
    return terms
