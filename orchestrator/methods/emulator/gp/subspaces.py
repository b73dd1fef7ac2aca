"""Active subspaces: the few directions in which outputs bend, read from their slopes.

A voltage or a flow is a function of a few linear combinations of the inputs, and bends in the same
directions in which it and its neighbours rise. A kernel on those needs far fewer rows. See
Constantine's active subspaces, which take them from the mean outer product of the gradients.
"""

import numpy as np

from orchestrator.methods.emulator.gp.processes import Kernel

_KEPT = 0.999  # of the squared singular values; the other directions stay linear
_LENGTH = 0.5  # the norm of a kernel's scales, as in the smooth common kernels
_RIDGE = 1e-6  # for each row, in case there are fewer rows than inputs
_FLOOR = 0.2  # the weight of a row that is not like a decision, in the fit of the slopes


def unit_slopes(points: np.ndarray, excess: np.ndarray, focus: np.ndarray) -> np.ndarray:
    """Of each output's least-squares plane, with shape (inputs, outputs) and length 1."""
    weights = focus + _FLOOR
    x = points - np.average(points, axis=0, weights=weights)
    gram = (x.T * weights) @ x + _RIDGE * weights.sum() * np.eye(x.shape[1])
    slopes = np.linalg.solve(gram, (x.T * weights) @ excess)
    return slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)


def along(slopes: np.ndarray, like: Kernel, power: float = 1.0, length: float = _LENGTH) -> Kernel:
    """A kernel on the span of these columns. A lower ``power`` gives the minor directions more."""
    variances, directions = np.linalg.eigh(slopes @ slopes.T)
    sizes = np.maximum(variances[::-1], 1e-300) ** (power / 2)
    shares = np.cumsum(sizes**2) / (sizes**2).sum()
    count = int(np.searchsorted(shares, _KEPT)) + 1
    scales = length * sizes[:count] / np.linalg.norm(sizes)
    rotation = np.ascontiguousarray(directions[:, ::-1][:, :count])
    return Kernel(scales, like.square, like.local, like.smooth, like.noise, rotation=rotation)
