"""The optimum of a linear program over a tree's accepted leaves, by branching on the leaves.

A node of the search is a set of leaves, relaxed to their common bounding box. One warm LP serves
all nodes and instances. The optimum is that of the big-M or hull MILP, without their binaries.
"""

from collections.abc import Iterator

import numpy as np

from orchestrator.contract.problem import Answer, Problem
from orchestrator.deciding.linear_form import LinearForm, linear_form
from orchestrator.embedding import accepted_boxes
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.solver.matrix import LinearProgram

_MANY_CUTS = 100  # beyond which a cut enters the program only once a solution breaks it
_CUTS_AT_A_TIME = 10


class LeafSearch:
    """``exhaustive`` solves one LP for each leaf, the method that Cremer et al. compare with."""

    def __init__(
        self,
        form: LinearForm,
        features: tuple[np.ndarray, np.ndarray],
        boxes: tuple[np.ndarray, np.ndarray],
        cuts: tuple[np.ndarray, np.ndarray],
        exhaustive: bool,
        thin: bool = False,
    ) -> None:
        self._form, self._exhaustive = form, exhaustive
        matrix, offset = features
        ruled = np.isfinite(boxes[0]).any(axis=0) | np.isfinite(boxes[1]).any(axis=0)
        self._features = matrix[ruled]
        self._lower, self._upper = ((side - offset)[:, ruled] for side in boxes)
        self.has_thin_leaves = thin
        free = np.full(len(self._features), np.inf)
        endless = np.delete(cuts[0] * ~np.isfinite(form.bounds).all(axis=0), form.given, axis=1)
        at_once = 0 if len(cuts[1]) > _MANY_CUTS and not endless.any() else len(cuts[1])
        self._waiting = cuts[0][at_once:], cuts[1][at_once:].copy()
        cuts = cuts[0][:at_once], cuts[1][:at_once]
        self._lp = LinearProgram(
            form.sense * form.cost,
            np.vstack([self._features, form.matrix, cuts[0]]),
            (
                np.concatenate([-free, form.rows[0], np.full(len(cuts[1]), -np.inf)]),
                np.concatenate([free, form.rows[1], cuts[1]]),
            ),
            form.bounds,
        )
        self._rows = np.arange(len(free), dtype=np.int32)
        self._order = np.argsort(form.given)

    def answer(self, instance: np.ndarray) -> Answer:
        form, values = self._form, instance[self._order]
        self._lp.bound_columns(form.given[self._order], values, values)
        best = self._search()
        if best is None:
            return Answer("infeasible")
        x = np.clip(best, *form.bounds)
        cost = float(form.cost @ x + form.constant)
        return Answer("optimal", form.readout @ x + form.readout_offset, cost, cost)

    def _search(self) -> np.ndarray | None:
        everything = np.arange(len(self._lower))
        groups = list(everything[:, None]) if self._exhaustive else [everything]
        nodes = [(-np.inf, leaves) for leaves in groups if len(leaves)]
        best, least = None, np.inf
        while nodes:
            bound, leaves = nodes.pop()
            if bound >= least:
                continue
            lower, upper = self._lower[leaves], self._upper[leaves]
            box = lower.min(axis=0), upper.max(axis=0)
            self._lp.bound_rows(self._rows, *box)
            x = self._solve()
            if x is None or (cost := self._form.sense * float(self._form.cost @ x)) >= least:
                continue
            point = np.clip(self._features @ x, *box)
            misses = np.hstack([point < lower, point > upper])
            if misses.any(axis=1).all():
                nodes.extend((cost, leaves[group]) for group in _excluding_groups(misses))
            else:
                best, least = x, cost
        return best

    def _solve(self) -> np.ndarray | None:
        normals, limits = self._waiting
        while (x := self._lp.solve()) is not None and len(limits):
            excess = normals @ x - limits
            if not len(rows := np.flatnonzero(excess > 0)):
                break
            rows = rows[np.argsort(-excess[rows])[:_CUTS_AT_A_TIME]]
            self._lp.add_rows(normals[rows], np.full(len(rows), -np.inf), limits[rows])
            limits[rows] = np.inf
        return x


def _excluding_groups(misses: np.ndarray) -> Iterator[np.ndarray]:
    """Split the leaves so that all of a group miss the point on one side, and so does their box."""
    left = np.ones(len(misses), dtype=bool)
    while left.any():
        group = left & misses[:, misses[left].sum(axis=0).argmax()]
        yield group
        left = left & ~group


def leaf_search(
    problem: Problem, constraint: LearnedConstraint, margin: float, exhaustive: bool = False
) -> LeafSearch | None:
    """None unless the surrogate is a single tree and the rest of the problem a linear program."""
    form = linear_form(problem)
    if form is None:
        return None
    names = list(problem.variables)
    columns = [names.index(column) for column in constraint.features.columns]
    hinges = constraint.cuts.hinges
    normals, on_hinges = np.hsplit(constraint.cuts.normals, [len(columns)])
    if len(used := np.flatnonzero(on_hinges.any(axis=0))):
        rows, signs = np.array(columns)[hinges.at[used]], hinges.signs[used]
        knees = hinges.knees[used] - form.readout_offset[rows]
        form = form.with_hinges(signs[:, None] * form.readout[rows], -signs * knees)
    readout, readout_offset = form.readout[columns], form.readout_offset[columns]
    matrix = constraint.features.matrix @ readout
    offset = constraint.features.matrix @ readout_offset + constraint.features.offset
    with np.errstate(invalid="ignore"):
        ends = [np.where(matrix == 0, 0, matrix * side) for side in form.bounds]
    low, high = (pick(*ends).sum(axis=1) + offset for pick in (np.minimum, np.maximum))
    if not np.isfinite([low, high]).all():
        return None
    ranges = constraint.ranges
    boxes = accepted_boxes(constraint.surrogate, True, low, high, margin, ranges)
    if boxes is None:
        return None
    weights = normals @ readout
    weights[:, weights.shape[1] - len(used) :] = on_hinges[:, used]
    # In shares of each range, the LP's tolerance is small beside the gap at a split.
    return LeafSearch(
        form,
        (matrix / ranges[:, None], offset / ranges),
        (boxes[0] / ranges, boxes[1] / ranges),
        (weights, constraint.cut_limits(margin) - normals @ readout_offset),
        exhaustive,
        bool(np.any((np.maximum(boxes[0], low) >= np.minimum(boxes[1], high)) & (low < high))),
    )
