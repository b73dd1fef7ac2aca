"""The look that all figures share, the loop's and the tasks'."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "BLUE",
    "GREEN",
    "GREY",
    "INK",
    "ORANGE",
    "PALETTE",
    "PURPLE",
    "RED",
    "SKY",
    "new_figure",
]

# From Okabe and Ito's palette, whose colours stay distinct under the common colour blindnesses.
BLUE = "#0072b2"
RED = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
GREY = "#6b7480"
INK = "#1c2430"
PALETTE = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, GREY, INK)

WIDTH_IN = 9.6


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width_in: float = WIDTH_IN,
    height_in: float | None = None,
    **subplots: Any,
) -> tuple["Figure", Any]:
    """A figure as wide as the report, and its axes as ``Figure.subplots`` returns them.

    Further keywords, such as ``sharex``, go to ``subplots``. No global state is touched, and the
    figure needs no closing. The section's title names the figure, so it needs none of its own.
    The report shows labels as plain text, so write ε and not a formula.
    """
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(wspace=0.06, hspace=0.06)
    figure = Figure(figsize=(width_in, height_in or 0.6 + 3.0 * rows), layout=layout)
    grid = figure.subplots(rows, columns, **subplots)
    for axes in figure.axes:
        axes.set_prop_cycle(color=PALETTE)
        axes.set_axisbelow(True)
        axes.grid(color="#e6e9ed", linewidth=0.8)
        axes.tick_params(which="both", color="#aab1ba", labelcolor="#48515d", labelsize=9)
        for side, spine in axes.spines.items():
            spine.set(color="#aab1ba", visible=side not in ("top", "right"))
        for text in (axes.xaxis.label, axes.yaxis.label, axes.title):
            text.set_color(INK)
    return figure, grid
