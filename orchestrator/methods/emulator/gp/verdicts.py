"""A smooth logit of a yes or no: kernel logistic regression, chosen by leave-one-out loss."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from orchestrator.methods.emulator.gp.processes import Kernel, Process

_CENTRES = 200  # of the Nyström basis; a Newton step grows with their square
_NEWTON_STEPS = 40
_CENTRE_WEIGHT, _LOSS_WEIGHT = 0.3, 0.1  # of a row that is not like a decision
_FIRST_KERNEL = (0.1, 0.3, True, 1e-3)  # mildly curved and sharp: square, local, smooth, noise
_NOISE_STEPS, _NOISE_RANGE = (0.1, 10), (1e-8, 0.1)  # factors that a fit tries, and their limits
_SCALE_STEP, _SCALE_STIR, _SCALE_RANGE = 1.5, 0.5, (0.01, 8)  # likewise; the stir is a logarithm
_LEAST_VARIATION = 0.02  # of a unit normal, so that no input's length grows without end
_CONVERGED = 1e-3  # Newton's decrement, in units of the log loss


@dataclass(frozen=True)
class Classifier:
    process: Process
    """The logit of a rejection."""
    left_out: np.ndarray
    loss: float


def classify(
    x: np.ndarray,
    rejected: np.ndarray,
    focus: np.ndarray,
    kernel: Kernel | None,
    rng: np.random.Generator,
) -> Classifier:
    """Climb from an earlier fit's kernel, whose ``noise`` is the inverse of the prior variance."""
    count, dimensions = x.shape
    centres = x[np.argsort(rng.exponential(size=count) / (focus + _CENTRE_WEIGHT))[:_CENTRES]]
    plain = Kernel(np.full(dimensions, dimensions**-0.5), *_FIRST_KERNEL)
    best = _fit(kernel or plain, x, rejected, focus, centres, np.zeros(count))

    def attempt(**changes: float | np.ndarray) -> bool:
        nonlocal best
        other = replace(best.process.kernel, **changes)  # type: ignore[arg-type]
        start = best.process.values(x)[:, 0]
        found = _fit(other, x, rejected, focus, centres, start)
        better = found.loss < best.loss
        best = found if better else best
        return better

    for factor in _NOISE_STEPS:
        if attempt(noise=float(np.clip(best.process.kernel.noise * factor, *_NOISE_RANGE))):
            break
    # An input in which the slope varies needs a short length, and one that acts linearly does not.
    rows = np.argsort(np.abs(best.left_out))[: max(count // 2, 2)]
    slopes = best.process.slopes(x[rows], np.arange(len(rows)), np.zeros(len(rows), dtype=int))
    variation = (slopes / (np.linalg.norm(slopes, axis=1)[:, None] + 1e-12)).std(
        axis=0
    ) + _LEAST_VARIATION
    shape = np.sqrt(variation / variation.mean())
    attempt(scales=best.process.kernel.scales * shape)
    for change in (_SCALE_STEP, *np.exp(rng.normal(0, _SCALE_STIR, (2, dimensions)))):
        if not attempt(scales=np.clip(best.process.kernel.scales * change, *_SCALE_RANGE)):
            attempt(scales=np.clip(best.process.kernel.scales / change, *_SCALE_RANGE))
    return best


def _fit(
    kernel: Kernel,
    x: np.ndarray,
    rejected: np.ndarray,
    focus: np.ndarray,
    centres: np.ndarray,
    start: np.ndarray,
) -> Classifier:
    sizes, axes = eigh(kernel(centres, centres))
    kept = sizes > 1e-11 * sizes[-1]
    basis = axes[:, kept] / np.sqrt(sizes[kept])
    features, side = kernel(x, centres) @ basis, np.where(rejected, 1.0, -1.0)
    ridge = kernel.noise * np.eye(basis.shape[1])

    def loss(w: np.ndarray) -> float:
        return np.logaddexp(0, -side * (features @ w)).sum() + kernel.noise * w @ w / 2

    w = cho_solve(cho_factor(features.T @ features + ridge), features.T @ start)
    for _ in range(_NEWTON_STEPS):
        logit = features @ w
        curvature, wrong = expit(logit) * expit(-logit), side * expit(-side * logit)
        near = curvature > 1e-9
        weighted = features[near] * np.sqrt(curvature[near])[:, None]
        factor = cho_factor(weighted.T @ weighted + ridge)
        descent = features.T @ wrong - kernel.noise * w
        step, before = cho_solve(factor, descent), loss(w)
        if step @ descent < _CONVERGED:
            break
        while loss(w + step) > before and np.abs(step).max() > 1e-9:
            step /= 2
        w = w + step
    variance = np.einsum("ij,ji->i", features, cho_solve(factor, features.T))
    left_out = logit - wrong * variance / np.maximum(1 - curvature * variance, 1e-3)
    # The root keeps one wild row from ruling out every sharp boundary.
    losses = np.sqrt(1 + np.logaddexp(0, -side * left_out))
    process = Process(kernel, centres, (basis @ w)[:, None], np.full(len(centres), 1e-3))
    return Classifier(process, left_out, float(np.average(losses, weights=focus + _LOSS_WEIGHT)))
