"""How the unknowns turn out, given the instance: a location–scale model with empirical residuals.

    outcome = φ(instance) · location + (φ(instance) · scale) residual

A residual is that of a similar instance in the sample, so skew and correlation carry over.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from orchestrator.contract.task import Task
from orchestrator.surrogates.pieces import Inputs
from orchestrator.surrogates.probes import Basis

_SAMPLE = 8000  # rows; a quantile at 0.2 % still has 16 beyond it
_NORMAL_REACH = 3.5  # standard deviations that are scaled to ±1
_OWN_BUMPS = 8  # most instance columns that get bumps of their own, beside two main directions
_KNOTS = np.array([0.05, 0.275, 0.5, 0.725, 0.95])  # quantiles along a direction
_RIDGES = np.geomspace(1e-4, 10, 6)  # for each row; cross-validation picks one for each unknown
_FOLDS = 5
_LEAST_SCALE = 0.1  # of the mean one, where a fitted scale falls to nothing
_NEIGHBOURS = 8  # residuals are drawn from the nearest such part of the sample


@dataclass(frozen=True)
class Outcomes:
    """All in scaled units. The weights have shape (functions, unknowns)."""

    ranges: Inputs
    basis: Basis
    location: np.ndarray
    scale: np.ndarray
    instances: np.ndarray
    """With shape (sample, basis axes)."""
    residuals: np.ndarray
    """With shape (sample, unknowns)."""

    @classmethod
    def of(cls, task: Task, rng: np.random.Generator) -> Self:
        plan, inputs = task.call_plan, task.ranges
        rows = task.instances(-(-_SAMPLE // plan.periods), rng)
        ranges, basis = _ranges(task, rows), Basis.constant(len(inputs.names))
        points = np.nan_to_num(inputs.scaled(rows.reindex(columns=inputs.names)))
        if any(item.role == "unknown" and item.is_drawn for item in plan.inputs):
            basis = _basis(points)
        functions, outcomes = basis.values(points), ranges.scaled(rows)
        # Copies of a history's row must not stand on both sides of a fold.
        folds = np.unique(outcomes, axis=0, return_inverse=True)[1].ravel() % _FOLDS
        location = _ridge(functions, outcomes, folds)
        errors = outcomes - functions @ location
        scale = _ridge(functions, np.abs(errors), folds)
        sizes = np.maximum(functions @ scale, _LEAST_SCALE * np.abs(errors).mean(axis=0) + 1e-12)
        return cls(ranges, basis, location, scale, points[:, basis.axes], errors / sizes)

    def weights(self, residual: np.ndarray) -> np.ndarray:
        """Of the outcome with this residual, which has shape (..., unknowns)."""
        return self.location + self.scale * residual[..., None, :]

    def at(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """An outcome for each scaled decision, from its residual."""
        functions = self.basis.values(points)
        return functions @ self.location + (functions @ self.scale) * residuals

    def drawn(self, points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Residuals for each of the scaled decisions, with shape (points · count, unknowns)."""
        if not len(self.basis.axes):
            return self.residuals[rng.integers(len(self.residuals), size=len(points) * count)]
        apart = (self.instances**2).sum(axis=1) - 2 * points[:, self.basis.axes] @ self.instances.T
        size = len(self.residuals) // _NEIGHBOURS
        nearest = np.argpartition(apart, size, axis=1)[:, :size]
        picks = np.take_along_axis(nearest, rng.integers(size, size=(len(points), count)), axis=1)
        return self.residuals[picks.ravel()]

    def design_points(self, points: np.ndarray, slopes: np.ndarray, risk: float) -> np.ndarray:
        """The likeliest residual at which a linear function reaches its quantile at 1 − risk.

        Row i of ``slopes``, of shape (points, unknowns), is that function's gradient at point i.
        """
        along = (slopes * (self.basis.values(points) @ self.scale)) @ self.residuals.T
        direction, length = along @ self.residuals, np.einsum("ij,ij->i", along, along)
        along.partition(rank := int((1 - risk) * (len(self.residuals) - 1)), axis=1)
        return direction * (along[:, rank] / (length + 1e-300))[:, None]

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A few residuals and their weights, whose mean stands in for that over all outcomes."""
        distinct = np.unique(self.residuals, axis=0)
        starts = distinct[np.unique(np.linspace(0, len(distinct) - 1, count).astype(int))]
        with warnings.catch_warnings(action="ignore"):  # of a cluster that ends up empty
            centres, members = kmeans2(self.residuals, starts, minit="matrix")
        shares = np.bincount(members, minlength=len(centres)) / len(members)
        # The centres of clusters lie closer together than their members.
        mean = self.residuals.mean(axis=0)
        widening = np.sqrt(
            self.residuals.var(axis=0).sum() / (shares @ (centres - mean) ** 2 + 1e-300).sum()
        )
        return mean + min(widening, 2.0) * (centres - mean), shares


def _ranges(task: Task, rows: pd.DataFrame) -> Inputs:
    ends = []
    for item in (item for item in task.call_plan.inputs if item.role == "unknown"):
        low, high = item.low, item.high
        if item.sd is not None:
            reach = _NORMAL_REACH * item.sd
            low, high = max(low, item.mean - reach), min(high, item.mean + reach)
        elif not np.isfinite(high - low):
            low, high = rows[item.name].min(), rows[item.name].max()
        ends.append((low, high))
    return Inputs(tuple(task.call_plan.unknowns), *np.array(ends, dtype=float).T)


def _basis(points: np.ndarray) -> Basis:
    axes = np.flatnonzero(points.std(axis=0) > 0)
    directions = np.eye(points.shape[1])[axes if len(axes) <= _OWN_BUMPS else axes[:0]]
    if len(axes) > 1:
        main = np.linalg.eigh(np.cov(points.T))[1][:, -2:].T
        directions = np.vstack([directions, main])
    knots = np.quantile(points @ directions.T, _KNOTS, axis=0).T
    widths = np.maximum(np.gradient(knots, axis=1), np.ptp(knots, axis=1)[:, None] / 20 + 1e-6)
    scaled = directions.repeat(len(_KNOTS), axis=0) / widths.reshape(-1, 1)
    return Basis(axes, scaled, (knots / widths).ravel())


def _ridge(functions: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Least squares for each column, shrunk towards its mean by as much as predicts best."""

    def fit(rows: np.ndarray, ridge: float) -> np.ndarray:
        x = functions[rows]
        penalty = np.diag(len(x) * ridge * functions.var(axis=0) + 1e-9)
        return np.linalg.solve(x.T @ x + penalty, x.T @ values[rows])

    losses = [
        sum(
            ((functions[folds == k] @ fit(folds != k, r) - values[folds == k]) ** 2).sum(axis=0)
            for k in range(_FOLDS)
        )
        for r in _RIDGES
    ]
    fits = np.array([fit(folds >= 0, ridge) for ridge in _RIDGES])
    return fits[np.argmin(losses, axis=0), :, np.arange(values.shape[1])].T
