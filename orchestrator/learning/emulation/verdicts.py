"""A smooth logit of a yes or no: kernel logistic regression, chosen by leave-one-out loss."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from orchestrator.learning.emulation.processes import Kernel, Process

_CENTRES = 200
_NEWTON_STEPS = 40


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
    centres = x[np.argsort(rng.exponential(size=count) / (focus + 0.3))[:_CENTRES]]
    plain = Kernel(np.full(dimensions, dimensions**-0.5), 0.1, 0.3, True, 1e-3)
    best = _fit(kernel or plain, x, rejected, focus, centres, np.zeros(count))

    def attempt(**changes: float | np.ndarray) -> bool:
        nonlocal best
        other = replace(best.process.kernel, **changes)  # type: ignore[arg-type]
        start = best.process.values(x)[:, 0]
        found = _fit(other, x, rejected, focus, centres, start)
        better = found.loss < best.loss
        best = found if better else best
        return better

    for factor in (0.1, 10):
        if attempt(noise=float(np.clip(best.process.kernel.noise * factor, 1e-8, 0.1))):
            break
    # An input in which the slope varies needs a short length, and one that acts linearly does not.
    rows = np.argsort(np.abs(best.left_out))[: max(count // 2, 2)]
    slopes = best.process.slopes(x[rows], np.arange(len(rows)), np.zeros(len(rows), dtype=int))
    variation = (slopes / (np.linalg.norm(slopes, axis=1)[:, None] + 1e-12)).std(axis=0) + 0.02
    shape = np.sqrt(variation / variation.mean())
    attempt(scales=best.process.kernel.scales * shape)
    for change in (1.5, *np.exp(rng.normal(0, 0.5, (2, dimensions)))):
        if not attempt(scales=np.clip(best.process.kernel.scales * change, 0.01, 8)):
            attempt(scales=np.clip(best.process.kernel.scales / change, 0.01, 8))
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
        if step @ descent < 1e-3:
            break
        while loss(w + step) > before and np.abs(step).max() > 1e-9:
            step /= 2
        w = w + step
    variance = np.einsum("ij,ji->i", features, cho_solve(factor, features.T))
    left_out = logit - wrong * variance / np.maximum(1 - curvature * variance, 1e-3)
    # The root keeps one wild row from ruling out every sharp boundary.
    losses = np.sqrt(1 + np.logaddexp(0, -side * left_out))
    process = Process(kernel, centres, (basis @ w)[:, None], np.full(len(centres), 1e-3))
    return Classifier(process, left_out, float(np.average(losses, weights=focus + 0.1)))
