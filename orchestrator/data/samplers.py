"""Samplers. The space-filling ones draw in the unit cube, and ``scale`` gives them units."""

import math

import numpy as np

_GOLDEN_RATIO = 0.618034


def latin_hypercube(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """One point in each of ``count`` equal slices of every axis."""
    slices = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (slices + rng.random((count, dimensions))) / count


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """The start of a scrambled Sobol sequence; most even when ``count`` is a power of two."""
    from scipy.stats import qmc  # slow to import, and workers never need it

    engine = qmc.Sobol(dimensions, seed=rng)
    return np.asarray(engine.random_base2(math.ceil(math.log2(count)))[:count])


def grid(count: int, dimensions: int) -> np.ndarray:
    """The finest regular grid, corners included, of at most ``count`` points."""
    levels = int(count ** (1 / dimensions) + 1e-9)
    if levels < 2:
        raise ValueError(f"a grid in {dimensions} dimensions needs {2**dimensions} points or more")
    axes = np.meshgrid(*[np.linspace(0, 1, levels)] * dimensions, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimensions)


def correlated_kumaraswamy(
    count: int,
    dimensions: int,
    rng: np.random.Generator,
    correlation: float = 0.75,
    a: float = 1.6,
    b: float = 2.8,
) -> np.ndarray:
    """Kumaraswamy(a, b) marginals under a Gaussian copula with one correlation for all pairs.

    The load model of Cremer et al., "Sample-Derived Disjunctive Rules for Secure Power System
    Operation". A shared factor gives the correlation: z = √ρ z₀ + √(1 − ρ) zᵢ.
    """
    from scipy.special import ndtr  # slow to import, and deciding never needs it

    normal = rng.standard_normal((count, dimensions + 1))
    z = math.sqrt(correlation) * normal[:, :1] + math.sqrt(1 - correlation) * normal[:, 1:]
    return np.asarray((1 - ndtr(-z) ** (1 / b)) ** (1 / a))


def scale(
    unit: np.ndarray, low: np.ndarray, high: np.ndarray, log: bool | np.ndarray = False
) -> np.ndarray:
    """Map the unit cube to a box, evenly in the logarithm on the axes marked ``log``."""
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    logs = np.broadcast_to(log, low.shape)
    if np.any(low[logs] <= 0):
        raise ValueError("a logarithmic axis needs a positive lower bound")
    points = low + unit * (high - low)
    points[:, logs] = low[logs] * (high[logs] / low[logs]) ** unit[:, logs]
    return np.clip(points, low, high)


def towards(
    centres: np.ndarray, others: np.ndarray, each: int, rng: np.random.Generator
) -> np.ndarray:
    """``each`` points for every centre, 0.3 to 30 % of the way to a random one of ``others``.

    Mixtures of valid points keep their bounds and linear equalities, such as a power balance.
    """
    starts = np.repeat(centres, each, axis=0)
    shares = 0.3 * 100.0 ** -rng.random((len(starts), 1))
    return starts + shares * (others[rng.integers(len(others), size=len(starts))] - starts)


def near_boundary(
    points: np.ndarray, accepted: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points between close pairs with different labels, which is where the boundary runs."""
    from scipy.spatial import KDTree

    if accepted.all() or not accepted.any():
        raise ValueError("resampling near the boundary needs points of both classes")
    spread = np.ptp(points, axis=0)
    unit = points / np.where(spread > 0, spread, 1)
    starts = rng.integers(len(points), size=count)
    ends = np.empty(count, dtype=int)
    for side in (True, False):
        opposite = np.flatnonzero(accepted != side)
        asking = accepted[starts] == side
        ends[asking] = opposite[KDTree(unit[opposite]).query(unit[starts[asking]])[1]]
    # The nearest opposite point is itself close to the boundary, so stay in its half.
    return points[ends] + 0.5 * rng.random((count, 1)) * (points[starts] - points[ends])


def drifting(
    periods: int, level: tuple[float, float], each: float, rng: np.random.Generator
) -> np.ndarray:
    """Factors on a profile: one level from a range, moved in each period by up to a share."""
    return rng.uniform(*level) * np.maximum(1 + rng.uniform(-each, each, periods), 0)


def evenly_spread(count: int) -> np.ndarray:
    """Places in [0, 1), of which those below any level pick rows from all over a table."""
    return np.arange(count) * _GOLDEN_RATIO % 1
