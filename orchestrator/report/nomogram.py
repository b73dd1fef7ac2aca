"""A nomogram: the region that a policy accepts over two inputs, with the others fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Constraint
from orchestrator.data.features import output_of
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.plots import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, new_figure
from orchestrator.report.numbers import shown
from orchestrator.surrogates.pieces import ON_EDGE, Inputs, LearnedLimits, Planes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRAME = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]])
_COLOURS = (INK, ORANGE, PURPLE, GREEN, SKY, "#8c564b", "#6a3d9a")  # the points are blue and red
_EMPTY = "With the others fixed, these two have no room"
_FILL = "#e2f3ed"
_POINTS, _CELLS = 150, 60  # the nearest that are drawn, and the places for them along an axis
_SAME_SLICE = 0.02  # of an axis, by which a point's other inputs may move the region's edge
_FAR = 3.0  # a scaled distance beyond which an edge is out of the plot
_SHORTEST = 0.005  # scaled; a shorter edge cannot be seen, and gets no name
_SLIVER = 0.2  # of an axis; a narrower region gets as much again on each side, and no more
_NEAR_INPUTS = 0.1  # of each other input's range, where no planes tell how much it matters
_CANDIDATES = 7  # inputs, among which the pair for a report is sought
_GRID = 120  # steps along each axis, for a classifier
_NAMED, _ELEMENTS = 14, 4  # fixed inputs that a caption lists, and elements of one vector


@dataclass(frozen=True)
class Slice:
    inputs: Inputs
    point: np.ndarray
    """Scaled, with shape (inputs,). All but two of its values stay."""
    axes: tuple[int, int]

    def onto(self, points: np.ndarray) -> np.ndarray:
        """Points with shape (points, 2), with the fixed values added."""
        found = np.tile(self.point, (len(points), 1))
        found[:, self.axes] = points
        return found

    def values(self, points: np.ndarray) -> np.ndarray:
        """Points with shape (points, 2) in the user's units, with shape (2, points)."""
        at = list(self.axes)
        return (self.inputs.centre[at] + self.inputs.radius[at] * points).T

    def fixed(self, first: Sequence[str] = ()) -> str:
        """In words, with these inputs ahead of the others. A long vector has only its ends."""
        values = self.inputs.unscaled(self.point[None]).iloc[0]
        values = values.drop([self.inputs.names[axis] for axis in self.axes])
        values, said = values[sorted(values.index, key=lambda name: name not in first)], []
        for vector, own in values.groupby(output_of, sort=False):
            if len(own) > _ELEMENTS:
                said.append(f"{len(own)} of {vector} from {shown(own.min())} to {shown(own.max())}")
            else:
                said += [f"{name}={shown(value)}" for name, value in own.items()]
        return "; ".join(said[:_NAMED]) + f"; and {len(said) - _NAMED:,} more" * (
            len(said) > _NAMED
        )


@dataclass(frozen=True)
class _Polygon:
    corners: np.ndarray
    """With shape (corners, 2), anticlockwise."""
    owners: np.ndarray
    """The quantity of the edge that starts at each corner, or -1 for a side of the frame."""

    @property
    def edges(self) -> np.ndarray:
        """With shape (corners, 2 ends, 2)."""
        return np.stack([self.corners, np.roll(self.corners, -1, axis=0)], axis=1)

    @property
    def area(self) -> float:
        return float(np.linalg.det(self.edges).sum() / 2)

    def below(self, plane: np.ndarray, owner: int) -> "_Polygon":
        """Its part where ``plane @ (x, y, 1) <= 0``, by Sutherland and Hodgman's clipping."""
        corners, owners = [], []
        for (start, end), own in zip(self.edges, self.owners, strict=True):
            here, there = plane[:2] @ start + plane[2], plane[:2] @ end + plane[2]
            if here <= 0:
                corners.append(start)
                owners.append(own)
            if (here <= 0) != (there <= 0):
                corners.append(start + here / (here - there) * (end - start))
                owners.append(owner if here <= 0 else own)
        return _Polygon(np.reshape(corners, (-1, 2)), np.array(owners, dtype=int))


def _sliced(limits: LearnedLimits, cut: Slice) -> list[tuple[_Polygon, np.ndarray, np.ndarray]]:
    """Of each piece in the slice: its box, its planes of shape (planes, 3), and their owners."""
    found, at, origin = [], list(cut.axes), cut.onto(np.zeros((1, 2)))[0]
    for piece in limits.pieces:
        inside = (cut.point >= piece.low - ON_EDGE) & (cut.point <= piece.high + ON_EDGE)
        if np.delete(inside, at).all():
            box = _Polygon(_FRAME.clip(piece.low[at], piece.high[at]), np.full(4, -1))
            planes = piece.planes.raised(limits.margins)
            rows = np.column_stack([planes.slopes[:, at], planes.slopes @ origin + planes.offsets])
            own = limits.is_limit[planes.owners]
            found.append((box, rows[own], planes.owners[own]))
    return found


def _polygons(limits: LearnedLimits, cut: Slice) -> list[_Polygon]:
    found = []
    for polygon, rows, owners in _sliced(limits, cut):
        while len(polygon.corners) and len(rows):
            heights = (polygon.corners @ rows[:, :2].T + rows[:, 2]).max(axis=0)
            if heights[worst := heights.argmax()] <= ON_EDGE:
                break
            polygon = polygon.below(rows[worst] - [0, 0, ON_EDGE / 2], owners[worst])
        found += [polygon] * (len(polygon.corners) > 0)
    return found


def telling_slice(limits: LearnedLimits, point: np.ndarray, wanted: Sequence[int]) -> Slice:
    """Through a scaled decision, over the two ``wanted`` inputs that show the most limits."""
    limits, weights = limits.by_equation(), np.zeros(len(point))
    for piece in limits.tightened():
        planes = piece.planes.take(limits.is_limit[piece.planes.owners])
        tightest = np.argsort(-(planes.slopes @ point + planes.offsets))[:_CANDIDATES]
        slopes = np.abs(planes.slopes[tightest])
        weights += (slopes / (slopes.max(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    # Over two inputs that the limits hold at their bounds, the region is a mere point.
    weights = np.where(
        np.abs(point) < 1 - _SHORTEST, weights + weights.max() * (weights > 0), weights
    )
    ranked = sorted(sorted(wanted, key=lambda axis: -weights[axis])[:_CANDIDATES])

    def merit(cut: Slice) -> float:
        polygons = _polygons(limits, cut)
        share = sum(polygon.area for polygon in polygons) / 4
        owners = {owner for polygon in polygons for owner in polygon.owners if owner >= 0}
        return min(len(owners), 4) * float(np.sqrt(max(share * (1 - share), 0))) + 1e-3 * share

    return max((Slice(limits.inputs, point, pair) for pair in combinations(ranked, 2)), key=merit)


def nomogram(
    constraint: Constraint, margin: float, cut: Slice, points: pd.DataFrame, decision: bool
) -> "Figure":
    """``points`` have the inputs and ``verified``. ``decision`` marks the slice's point as one."""
    figure, axes = new_figure(width_in=7.2, height_in=5.6)
    if isinstance(constraint, LearnedLimits):
        limits = replace(constraint, margins=margin * constraint.margins).by_equation()
        limits, cut = _zoomed(limits, cut)
    scaled = cut.inputs.scaled(points)
    apart = np.abs(scaled - cut.onto(scaled[:, cut.axes]))
    axes.fill([], [], color=_FILL, label="The policy accepts")
    if isinstance(constraint, LearnedLimits):
        _draw_limits(axes, limits, cut)
        near = _alike(limits, cut, scaled)
    else:
        _draw_classifier(axes, constraint, margin, cut)
        near = apart.max(axis=1) <= 2 * _NEAR_INPUTS
    near &= (np.abs(scaled[:, cut.axes]) <= 1 + ON_EDGE).all(axis=1)
    rows = np.flatnonzero(near)[np.argsort((apart[near] ** 2).sum(axis=1))]
    passed = points["verified"].to_numpy(dtype=bool)
    # Of those that would cover each other, the nearest with each verdict stands for all.
    cells = np.column_stack([(scaled[:, cut.axes] * _CELLS / 2).round(), passed])[rows]
    rows = rows[np.sort(np.unique(cells, axis=0, return_index=True)[1])[:_POINTS]]
    passed = passed[rows]
    for own, verdict, colour, marker in (
        (passed, "accepted", BLUE, "o"),
        (~passed, "rejected", RED, "x"),
    ):
        if own.any():
            x, y = cut.values(scaled[rows[own]][:, cut.axes])
            style = {"marker": marker, "color": colour, "ms": 4, "alpha": 0.7, "clip_on": False}
            axes.plot(x, y, linestyle="", label=f"Simulated nearby, {verdict}", **style)
    if decision:
        style = {"ms": 13, "color": "white", "mec": INK, "clip_on": False, "zorder": 5}
        axes.plot(*cut.values(cut.point[None, cut.axes]), "*", label="The decision", **style)
    across, up = cut.values(_FRAME[::2])
    names = [cut.inputs.names[axis] for axis in cut.axes]
    axes.set(xlim=across, ylim=up, xlabel=names[0], ylabel=names[1])
    axes.set_axisbelow(False)
    axes.grid(color=INK, alpha=0.08)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _zoomed(limits: LearnedLimits, cut: Slice) -> tuple[LearnedLimits, Slice]:
    """The same, with the range of an axis narrowed where the region is a sliver of it."""
    corners = [polygon.corners for polygon in _polygons(limits, cut)]
    seen = np.vstack([*corners, cut.point[None, cut.axes]])
    sizes, at = np.ptp(seen, axis=0), list(cut.axes)
    room = np.where((sizes < 2 * _SLIVER) & (sizes > _SHORTEST), sizes, np.inf)
    low, high = np.maximum(seen.min(axis=0) - room, -1), np.minimum(seen.max(axis=0) + room, 1)
    shift, gain = np.zeros(len(cut.point)), np.ones(len(cut.point))
    shift[at], gain[at] = (low + high) / 2, (high - low) / 2
    ends = np.array([cut.inputs.low, cut.inputs.high])
    ends[:, at] = cut.values(np.array([low, high])).T
    inputs, pieces = Inputs(cut.inputs.names, *ends), []
    for piece in limits.pieces:
        slopes, offsets = piece.planes.slopes, piece.planes.offsets
        planes = Planes(slopes * gain, offsets + slopes @ shift, piece.planes.owners)
        box = {"low": (piece.low - shift) / gain, "high": (piece.high - shift) / gain}
        pieces.append(replace(piece, planes=planes, **box))
    limits = replace(limits, inputs=inputs, pieces=tuple(pieces))
    return limits, Slice(inputs, (cut.point - shift) / gain, cut.axes)


def _draw_limits(axes: Any, limits: LearnedLimits, cut: Slice) -> None:
    polygons, lengths = _polygons(limits, cut), dict[int, float]()
    for polygon in polygons:
        axes.fill(*cut.values(polygon.corners), color=_FILL, linewidth=0)
        for (start, end), owner in zip(polygon.edges, polygon.owners.tolist(), strict=True):
            lengths[owner] = lengths.get(owner, 0.0) + float(np.linalg.norm(end - start))
    longest = sorted(
        (n for n in lengths if n >= 0 and lengths[n] > _SHORTEST), key=lambda n: -lengths[n]
    )
    colours = dict(zip(sorted(longest[: len(_COLOURS)]), _COLOURS, strict=False))
    for owner, colour in colours.items():
        number = f"Equation {owner + 1}: " * (limits.equations is not None)
        axes.plot([], [], color=colour, linewidth=2, label=number + limits.quantities[owner].name)
    if len(longest) > len(colours):
        axes.plot([], [], color=GREY, linewidth=2, label="Other limits")
    for polygon in polygons:
        for edge, owner in zip(polygon.edges, polygon.owners.tolist(), strict=True):
            if owner >= 0:
                axes.plot(*cut.values(edge), color=colours.get(owner, GREY), linewidth=2)
    if sum(polygon.area for polygon in polygons) < _SHORTEST**2:
        axes.set_title(_EMPTY, fontsize=10)
    for frame, rows, owners in _sliced(limits, cut) if limits.equations is not None else ():
        for row, owner in zip(rows, owners.tolist(), strict=True):
            part = frame.below(row, owner)
            for edge in part.edges[part.owners == owner]:
                colour = colours.get(owner, GREY)
                axes.plot(*cut.values(edge), color=colour, linewidth=0.9, linestyle="--")
                # Numbers stand at different places along their lines, so that few collide.
                place = edge[0] + (0.1 + 0.8 * (0.382 * owner % 1)) * (edge[1] - edge[0])
                disc = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": colour}
                style = {"ha": "center", "va": "center", "fontsize": 8, "bbox": disc}
                axes.text(*cut.values(place[None])[:, 0], owner + 1, color=INK, **style)


def _alike(limits: LearnedLimits, cut: Slice, points: np.ndarray) -> np.ndarray:
    """Which points lie as far from the region's edge in the plot as in their own slice."""
    pieces = []
    for piece in limits.tightened():
        planes = piece.planes.take(limits.is_limit[piece.planes.owners])
        steepness = np.linalg.norm(planes.slopes[:, cut.axes], axis=1) + 1e-12
        slopes, offsets = planes.slopes / steepness[:, None], planes.offsets / steepness
        pieces.append(replace(piece, planes=Planes(slopes, offsets, planes.owners)))
    distances = replace(limits, pieces=tuple(pieces), margins=0 * limits.margins).excess
    own, here = (
        distances(at).max(axis=1, initial=-_FAR).clip(max=_FAR)
        for at in (points, cut.onto(points[:, cut.axes]))
    )
    return np.abs(own - here) <= 2 * _SAME_SLICE


def _draw_classifier(axes: Any, constraint: LearnedConstraint, margin: float, cut: Slice) -> None:
    """Its rules keep their margins. The classifier behind them is drawn without its own."""
    steps = np.linspace(-1, 1, _GRID)
    tight = replace(constraint, cuts=replace(constraint.cuts, limits=constraint.cut_limits(margin)))
    lines = (cut.onto(np.column_stack([steps, np.full(_GRID, height)])) for height in steps)
    accepted = np.array([tight.predict(cut.inputs.unscaled(line)) for line in lines], dtype=float)
    x, y = cut.values(np.column_stack([steps, steps]))
    axes.contourf(x, y, accepted, levels=[0.5, 2], colors=[_FILL])
    if accepted.sum() <= 1:
        axes.set_title(_EMPTY, fontsize=10)
    elif not accepted.all():
        axes.contour(x, y, accepted, levels=[0.5], colors=[INK], linewidths=1.2)
