"""Gaussian processes on inputs scaled to ±1, as in Rasmussen and Williams, "Gaussian Processes for
Machine Learning". Many outputs share one kernel, and so one factorisation.

    x, centres   (rows, inputs)     where the simulator was asked
    y, weights   (rows, outputs)    what it said, and the inverse Gram matrix times that
    points       (points, inputs)   where a prediction is wanted
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize

_LEAST_NOISE = 1e-10  # of the kernel's diagonal; with less, a factorisation fails
_CHUNK = 100_000  # entries of a kernel matrix at a time, which then stays in the cache
_TUNING_STEPS = 30  # each fit goes on from the last one's kernel
# The ranges of tuning: from an input that hardly matters to a length of a twelfth of its radius.
_SCALE_RANGE, _SQUARE_RANGE, _LOCAL_RANGE = (3e-3, 12), (1e-6, 30), (1e-6, 300)
_NOISE_RANGE, _FAR_RANGE = (1e-10, 1), (1e-10, 10)
_TUNING_TOLERANCE = 1e-4  # of the log likelihood for each row


@dataclass(frozen=True)
class Kernel:
    """1 + a·b / d + square (1 + u·v)² + local ρ(|u − v|), where u and v are a and b, projected."""

    scales: np.ndarray
    """Of each input, or of each direction of the ``rotation``."""
    square: float
    local: float
    smooth: bool
    """Whether ρ is the Gaussian, or else Matérn's 5/2."""
    noise: float = 1e-8
    far: float = 0.0
    """More noise on each row, by its remoteness from the limit that matters."""
    axes: np.ndarray | None = None
    """Directions in which the function is known to bend. They multiply the linear term."""
    rotation: np.ndarray | None = None
    """With shape (inputs, directions): the active subspace, outside which all is linear."""

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gram = self.curved(a, self.projected(b))
        gram += 1 + a @ b.T / a.shape[1]
        return gram if self.axes is None else gram + self.bent(a, b)

    def projected(self, points: np.ndarray) -> np.ndarray:
        return (points if self.rotation is None else points @ self.rotation) * self.scales

    def curved(self, a: np.ndarray, v: np.ndarray) -> np.ndarray:
        """All but the first two terms, between points and projected ones."""
        products, squares = _pairs(self.projected(a), v)
        products *= products
        products *= self.square
        products += self.local * self.radial(squares)
        return products

    def diagonal(self, a: np.ndarray) -> np.ndarray:
        products = 1 + (self.projected(a) ** 2).sum(axis=1)
        along = 1 if self.axes is None else 1 + ((a @ self.axes.T) ** 2).sum(axis=1)
        return (1 + (a**2).mean(axis=1)) * along + self.square * products**2 + self.local

    def noises(self, x: np.ndarray, remoteness: np.ndarray | float) -> np.ndarray:
        return self.noise + self.far * remoteness + _LEAST_NOISE * self.diagonal(x)

    def radial(self, squares: np.ndarray) -> np.ndarray:
        if self.smooth:
            return np.exp(squares * -0.5)
        r = np.sqrt(5 * squares)
        return (1 + r + squares * (5 / 3)) * np.exp(-r)

    def pull(self, squares: np.ndarray) -> np.ndarray:
        """The derivative of ρ by the squared distance."""
        if self.smooth:
            return np.exp(squares * -0.5) * -0.5
        r = np.sqrt(5 * squares)
        return -5 / 6 * (1 + r) * np.exp(-r)

    def bent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """What the ``axes`` add."""
        assert self.axes is not None
        return (1 + a @ b.T / a.shape[1]) * ((a @ self.axes.T) @ (self.axes @ b.T))


def _pairs(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1 + u·v, and |u − v|²."""
    inner = u @ v.T
    squares = inner * -2
    squares += (u**2).sum(axis=1)[:, None]
    squares += (v**2).sum(axis=1)
    inner += 1
    return inner, np.maximum(squares, 0, out=squares)


def _chunks(count: int, centres: int) -> list[slice]:
    size = max(_CHUNK // max(centres, 1), 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def common_kernels(dimensions: int) -> list[Kernel]:
    """From all but linear to rough and noisy."""
    forms = [  # scale, square, local, smooth, noise
        (0.3, 0.01, 0.01, True, 1e-9),
        (0.5, 0.3, 0.3, True, 1e-8),
        (0.6, 0.1, 0.3, False, 1e-7),
        (1.5, 0.02, 0.05, False, 1e-5),
        (3.0, 0.01, 0.5, False, 1e-4),
        (1.0, 0.05, 0.1, False, 3e-3),
        (0.5, 0.05, 0.02, True, 0.05),
        (0.3, 0.01, 0.01, True, 0.5),
    ]
    unit = np.full(dimensions, dimensions**-0.5)
    return [Kernel(s * unit, square, local, smooth, n) for s, square, local, smooth, n in forms]


def inverse(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of a positive definite matrix, and the logarithm of its determinant."""
    root = cholesky(gram, lower=True, check_finite=False)
    return _inverted(root), 2 * float(np.log(root.diagonal()).sum())


def _inverted(root: np.ndarray) -> np.ndarray:
    half, _ = lapack.dpotri(root, lower=True)
    return np.asarray(half + np.tril(half, -1).T)


@dataclass(frozen=True)
class Process:
    """``kernel(points, centres) @ weights``, with a column of weights for each output."""

    kernel: Kernel
    centres: np.ndarray
    weights: np.ndarray
    noises: np.ndarray
    trend: np.ndarray | None = None
    """Adds x·(trend x), where x is the point followed by a 1."""

    def values(self, points: np.ndarray) -> np.ndarray:
        """With shape (points, outputs)."""
        kernel, x = self.kernel, np.column_stack([points, np.ones(len(points))])
        values = x @ self._linear
        for rows in _chunks(len(points), len(self.centres)):
            values[rows] += kernel.curved(points[rows], self._projected) @ self.weights
        if kernel.axes is not None:
            values += kernel.bent(points, self.centres) @ self.weights
        if self.trend is not None:
            values += np.einsum("ij,ij->i", x @ self.trend, x)[:, None]
        return values

    def slopes(self, points: np.ndarray, at: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The gradient of ``outputs[i]`` at ``points[at[i]]``."""
        kernel, centres, v = self.kernel, self.centres, self._projected
        by_output, slopes = np.ascontiguousarray(self.weights.T), self._linear[:-1].T[outputs]
        for rows in _chunks(len(at), len(centres)):
            own, place = np.unique(at[rows], return_inverse=True)
            here, weights = points[own], by_output[outputs[rows]]
            u = kernel.projected(here)
            products, squares = _pairs(u, v)
            pull = 2 * kernel.local * kernel.pull(squares)
            curved = (weights * (2 * kernel.square * products - pull)[place]) @ v
            curved += np.einsum("ij,ij->i", weights, pull[place])[:, None] * u[place]
            curved *= kernel.scales
            slopes[rows] += curved if kernel.rotation is None else curved @ kernel.rotation.T
            if kernel.axes is not None:
                bent, size = centres @ kernel.axes.T @ kernel.axes, centres.shape[1]
                slopes[rows] += (weights * (here @ bent.T)[place]) @ centres / size
                slopes[rows] += (weights * (1 + here @ centres.T / size)[place]) @ bent
        if self.trend is None:
            return slopes
        return slopes + 2 * (points[at] @ self.trend[:-1, :-1] + self.trend[-1, :-1])

    @cached_property
    def _projected(self) -> np.ndarray:
        return self.kernel.projected(self.centres)

    @cached_property
    def _linear(self) -> np.ndarray:
        """The kernel's first two terms as plain coefficients, the constant last."""
        slopes = self.centres.T @ self.weights / self.centres.shape[1]
        return np.vstack([slopes, self.weights.sum(axis=0)])

    def with_weights(self, weights: np.ndarray) -> "Process":
        """For other outputs. The two share their factorisation, once either has made it."""
        other = replace(self, weights=weights)
        vars(other)["_shared"] = self._shared
        return other

    @cached_property
    def _shared(self) -> dict[str, np.ndarray]:
        return {}

    def spread(self, points: np.ndarray) -> np.ndarray:
        """The deviation of a new measurement, up to a factor for each output."""
        across = self.kernel(self.centres, points)
        known = lapack.dtfsm(1.0, self._root, across, uplo="L")
        left = self.kernel.diagonal(points) - (known**2).sum(axis=0)
        return np.sqrt(np.maximum(left, 0) + self.noises.min())

    @property
    def _root(self) -> np.ndarray:
        """Cholesky's factor, in LAPACK's rectangular full packed form, which halves its size."""
        if "root" not in self._shared:
            gram = self.kernel(self.centres, self.centres) + np.diag(self.noises)
            root = cholesky(gram, lower=True, check_finite=False)
            self._shared["root"] = lapack.dtrttf(root, uplo="L")[0]
        return self._shared["root"]

    def __getstate__(self) -> dict[str, object]:
        """The root is large, and quicker to compute again than to send to a worker."""
        return {name: value for name, value in vars(self).items() if name[0] != "_"}


@dataclass(frozen=True)
class Regression:
    """A process, and how it does on each row when that row is left out."""

    process: Process
    left_out: np.ndarray
    spread: np.ndarray


def regress(
    kernel: Kernel, x: np.ndarray, y: np.ndarray, remoteness: np.ndarray | float = 0.0
) -> Regression:
    noises = kernel.noises(x, remoteness)
    root = cholesky(kernel(x, x) + np.diag(noises), lower=True, check_finite=False)
    # A product with the inverse would miss the rows by more than the least margin, and the
    # left-out residuals would not show it.
    weights, diagonal = cho_solve((root, True), y, check_finite=False), _inverted(root).diagonal()
    process = Process(kernel, x, weights, noises)
    return Regression(process, y - weights / diagonal[:, None], diagonal**-0.5)


def tuned(kernel: Kernel, x: np.ndarray, y: np.ndarray, remoteness: np.ndarray) -> Kernel:
    """The kernel of greatest marginal likelihood near the given one, for one output."""
    count, dimensions = len(x), len(kernel.scales)
    linear = 1 + x @ x.T / x.shape[1]

    def at(logs: np.ndarray) -> Kernel:
        square, local, noise, far = np.exp(logs[dimensions:]).tolist()
        return replace(
            kernel,
            scales=np.exp(logs[:dimensions]),
            square=square,
            local=local,
            noise=noise,
            far=far,
        )

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        k = at(logs)
        u = k.projected(x)
        products, distances = _pairs(u, u)
        radial, pull = k.radial(distances), k.pull(distances)
        gram = linear + k.square * products**2 + k.local * radial
        precision, volume = inverse(gram + np.diag(k.noises(x, remoteness)))
        weights = precision @ y
        amplitude = max(float(weights @ y) / count, 1e-30)
        by_gram = (precision - np.outer(weights, weights / amplitude)) / 2
        by_product, by_distance = by_gram * products, by_gram * pull
        scales = (u * ((k.square * by_product - k.local * by_distance) @ u)).sum(axis=0)
        scales += k.local * by_distance.sum(axis=1) @ u**2
        apart = logs[:dimensions] - logs[:dimensions].mean()  # a weak prior keeps them together
        rest = [
            k.square * np.vdot(by_product, products),
            k.local * np.vdot(by_gram, radial),
            k.noise * by_gram.trace(),
            k.far * by_gram.diagonal() @ remoteness,
        ]
        value = (count * np.log(amplitude) + volume + apart @ apart) / 2
        return value / count, np.concatenate([4 * scales + apart, rest]) / count

    start = [*kernel.scales, kernel.square, kernel.local, kernel.noise, kernel.far or kernel.noise]
    bounds = np.log(
        [*[_SCALE_RANGE] * dimensions, _SQUARE_RANGE, _LOCAL_RANGE, _NOISE_RANGE, _FAR_RANGE]
    )
    found = minimize(
        loss,
        np.clip(np.log(start), *bounds.T),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": _TUNING_STEPS, "maxiter": _TUNING_STEPS, "ftol": _TUNING_TOLERANCE},
    )
    return at(found.x)
