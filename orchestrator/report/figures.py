"""A figure as the report shows it: in vectors, once for a wide page and once for a phone."""

import copy
import io
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.errors import InputError
from orchestrator.storage.home import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS_PER_INCH = 100  # on the page, where 9 points are then 12.5 pixels
_DPI = 150
_NARROW_IN = 3.8  # so that a phone of 390 pixels shows it nearly at full size
_PANEL_IN = (2.3, 3.4)  # the least and the most height of a panel that stood beside others
_LEGEND_ROW_IN = 0.2
_LETTERS, _TITLE_LETTERS = 44, 85  # that fit across a phone, and across a figure
_KINDS = ("svg", "png", "pdf")
# Text stays text, which is quicker to write and can be searched. The salt keeps ids repeatable.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "report"}


@dataclass(frozen=True)
class Drawn:
    png: bytes
    wide: bytes
    narrow: bytes


def drawn(figure: "Figure") -> Drawn:
    _as_plain_text(figure)
    narrow, engine = _stacked(copy.deepcopy(figure)), figure.get_layout_engine()
    png = _saved(figure, "png", {"Software": None})
    figure.set_layout_engine("none")  # the layout is half of the work, and is done
    wide = _svg(figure)
    figure.set_layout_engine(engine)
    return Drawn(png, wide, _svg(narrow))


def save(figure: "Figure", path: Path, title: str) -> None:
    """On its own, in the format that the file's name ends in."""
    if (kind := path.suffix.lower()[1:]) not in _KINDS:
        raise InputError(f"{path}: the name must end in .{', .'.join(_KINDS)}")
    figure.suptitle(textwrap.fill(title, _TITLE_LETTERS), fontsize=9)
    _as_plain_text(figure)
    content = _svg(figure) if kind == "svg" else _saved(figure, kind, {})
    try:
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error


def _saved(figure: "Figure", kind: str, metadata: dict[str, None]) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=_DPI, facecolor="white", metadata=metadata)
    return buffer.getvalue()


def _svg(figure: "Figure") -> bytes:
    import matplotlib

    with matplotlib.rc_context(_SVG):
        return _saved(figure, "svg", dict.fromkeys(("Creator", "Date", "Format", "Type")))


def _as_plain_text(figure: "Figure") -> None:
    """Between two dollar signs matplotlib reads a formula, and fails on a user's "$a_$"."""
    from matplotlib.text import Text

    for axes in figure.axes:
        axes.get_xticklabels()  # tick labels exist only once they are asked for
        axes.get_yticklabels()
    for text in figure.findobj(Text):
        if "\\mathdefault" not in text.get_text() and text.get_text().count("$") > 1:
            text.set_parse_math(False)


def _stacked(figure: "Figure") -> "Figure":
    """The panels one below the other, each with its own labels, and legends in one column."""
    panels: dict[Any, list[Any]] = {}  # twins share a place, and a colour bar has none
    for axes in figure.axes:
        if (place := axes.get_subplotspec()) is not None:
            panels.setdefault(place, []).append(axes)
    height = figure.get_figheight()
    rows, columns = next(iter(panels)).get_geometry()[:2] if panels else (1, 1)
    if columns > 1:
        grid, first = figure.add_gridspec(len(panels), 1), next(iter(panels.values()))[0]
        for row, (axes, *twins) in enumerate(panels.values()):
            for one in (axes, *twins):
                one.set_subplotspec(grid[row])
            axes.tick_params(labelleft=True, labelbottom=True)
            if not axes.get_ylabel() and first.get_shared_y_axes().joined(first, axes):
                axes.set_ylabel(first.get_ylabel())
        each = height / rows
        # Beyond that a panel is a list of names, which needs its height.
        height = len(panels) * (
            each if each > 4 else min(max(0.85 * each, _PANEL_IN[0]), _PANEL_IN[1])
        )
    legends, figure.legends = figure.legends, []
    for legend in legends:
        labels = [textwrap.fill(text.get_text(), _LETTERS) for text in legend.get_texts()]
        style = {"frameon": False, "fontsize": 9, "ncols": 1}
        handles: Any = legend.legend_handles
        figure.legend(handles, labels, loc="outside lower left", **style)
        height += _LEGEND_ROW_IN * len(labels) / 2
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label):
            text.set_text(textwrap.fill(text.get_text(), _LETTERS - 8))
    figure.set_size_inches(_NARROW_IN, height)
    _as_plain_text(figure)
    return figure
