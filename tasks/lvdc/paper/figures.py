"""The study's plots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from orchestrator import regions
from orchestrator.plots import BLUE, GREEN, GREY, INK, ORANGE, RED, new_figure
from orchestrator.report.exhibits import panels
from orchestrator.report.numbers import shown
from orchestrator.surrogates import Trees
from orchestrator.task import Lab, Section

from ..model.designs import Designs

_COLOURS = {"cube": ORANGE, "box": GREEN}
_MAP_POINTS = 61


def ends(box: regions.Result) -> list[list[float]]:
    """The lowest and highest value of each parameter."""
    return np.transpose(np.array([box.lower, box.upper])).tolist()


def ranges(
    designs: Designs, importances: np.ndarray | None, boxes: Mapping[str, regions.Result]
) -> Section:
    """Each parameter's importance, beside its range in each box."""
    (low, high), count = designs.bounds, len(designs.names)
    weights = np.zeros(count) if importances is None else importances
    order, rows = np.argsort(weights, kind="stable"), np.arange(count)
    figure, (left, right) = new_figure(1, 2, height_in=1.4 + 0.27 * count, sharey=True)
    left.barh(rows, weights[order], color=BLUE)
    left.set(xlabel="Importance in the forest", yticks=rows)
    left.set_yticklabels(np.array(designs.names)[order])
    for place, (shape, box) in enumerate(boxes.items()):
        lower, upper = ((end - low) / (high - low) for end in (box.lower, box.upper))
        widths, colour = (upper - lower)[order], _COLOURS[shape]
        right.barh(rows + 0.2 - 0.4 * place, widths, 0.36, lower[order], color=colour, label=shape)
    right.set(xlabel="Stable range, as a share of the whole", xlim=(0, 1))
    if boxes:
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
    table = pd.DataFrame({"Parameter": designs.names})
    spans = {shape.capitalize(): ends(box) for shape, box in boxes.items()}
    for title, pairs in {"Allowed": np.transpose([low, high]).tolist(), **spans}.items():
        table[title] = [f"{shown(least)} to {shown(most)}" for least, most in pairs]
    text = "Importance is the parameter's share of the impurity that the forest's splits remove."
    return Section("Parameter ranges", text, figure, table)


def stability_map(
    lab: Lab,
    designs: Designs,
    trees: Trees,
    answers: Mapping[str, tuple[Mapping[str, regions.Result], np.ndarray]],
    start: np.ndarray,
) -> Section:
    """The vote over two parameters and the simulator's boundary, under each panel's answers."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Rectangle

    def grid(count: int) -> tuple[list[np.ndarray], np.ndarray]:
        axes = list(np.linspace(*designs.bounds, count).T)
        return axes, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    (coarse, checked), (fine, voted) = grid(_MAP_POINTS), grid(2 * _MAP_POINTS)
    truth: pd.DataFrame = lab.ask(designs.check(designs.points(checked)))
    stable = truth["verified"].to_numpy(dtype=float).reshape(_MAP_POINTS, -1)
    scores = trees.scores(voted)
    vote = scores[:, 1] if trees.average else 1 / (1 + np.exp(scores[:, 0] - scores[:, 1]))
    figure, cells = panels(answers, 4.9, *designs.names)
    for axes, (boxes, point) in zip(cells, answers.values(), strict=True):
        axes.grid(False)
        shade = axes.pcolormesh(
            *fine, vote.reshape(len(fine[0]), -1), cmap="RdBu", vmin=0, vmax=1, alpha=0.55,
            rasterized=True,
        )  # fmt: skip
        if np.ptp(stable):
            axes.contour(*coarse, stable, [0.5], colors=INK, linewidths=1.2, linestyles="dashed")
        for shape, box in boxes.items():
            assert box.lower is not None and box.upper is not None
            (x, y), (width, height) = box.lower, box.upper - box.lower
            outline = Rectangle((x, y), width, height, fill=False, color=_COLOURS[shape])
            outline.set(clip_on=False, linewidth=3.5 if shape == "cube" else 2)
            axes.add_patch(outline)
        axes.plot(*np.transpose([start, point]), color=GREY, linewidth=1)
        axes.plot(*start, "X", color=RED, markeredgecolor="white", markersize=9)
        axes.plot(*point, "o", color=INK, markeredgecolor="white", markersize=7)
        axes.set(box_aspect=1)
    figure.colorbar(shade, ax=cells, label="The forest's vote for stable", shrink=0.7)
    keys = [
        Line2D([], [], color=INK, linestyle="dashed", label="simulator's boundary, all loads"),
        Line2D([], [], color=RED, marker="X", linestyle="", label="start"),
        Line2D([], [], color=INK, marker="o", linestyle="", label="adjusted"),
        Line2D([], [], color=ORANGE, linewidth=3.5, label="largest square"),
        Line2D([], [], color=GREEN, linewidth=2, label="largest box"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return Section("Stability map", figure=figure)
