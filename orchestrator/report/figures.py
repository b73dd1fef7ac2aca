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
_TALL_IN = 4.0
_PANEL_IN = (2.2, 2.8)  # the least and the most height of a panel that stood beside others
_LEGEND_ROW_IN = 0.1  # half of a row, since a wide figure has some room for its legend already
_LETTERS, _TITLE_LETTERS = 40, 85  # that fit across a phone, and across a figure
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
    """The panels one below the other, each with its own labels, and one legend under them."""
    panels: dict[tuple[int, int], list[Any]] = {}  # twins share a place, and a colour bar has none
    for axes in figure.axes:
        if (place := axes.get_subplotspec()) is not None:
            panels.setdefault((place.rowspan.start, place.colspan.start), []).append(axes)
    height = figure.get_figheight()
    if any(column for _, column in panels):
        grid, each = figure.add_gridspec(len(panels), 1), height / len({row for row, _ in panels})
        for number, ((row, column), (axes, *twins)) in enumerate(panels.items()):
            for one in (axes, *twins):
                one.set_subplotspec(grid[number])
            left, top = (panels.get(at, [axes])[0] for at in ((row, 0), (0, column)))
            _label_like(axes, left, top)
        # A tall panel is a list of names, which needs its height, unless it is a map.
        if each < _TALL_IN or axes.get_aspect() != "auto":
            each = min(max(each, _PANEL_IN[0]), _PANEL_IN[1])
        height = len(panels) * each
    legends, figure.legends = figure.legends, []
    handles: list[Any] = [handle for legend in legends for handle in legend.legend_handles]
    texts = [textwrap.fill(text.get_text(), _LETTERS) for one in legends for text in one.texts]
    if legends:
        figure.legend(handles, texts, loc="outside lower left", frameon=False, fontsize=9)
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label):
            text.set_text(textwrap.fill(text.get_text(), _LETTERS))
    figure.set_size_inches(_NARROW_IN, height + _LEGEND_ROW_IN * len(texts))
    _as_plain_text(figure)
    return figure


def _label_like(axes: Any, left: Any, top: Any) -> None:
    """A panel that leaves its row and its column takes along the labels that it shared."""
    axes.tick_params(labelleft=True, labelbottom=True)
    if not axes.get_ylabel() and axes.get_shared_y_axes().joined(axes, left):
        axes.set_ylabel(left.get_ylabel())
    if not axes.get_title() and axes.get_shared_x_axes().joined(axes, top):
        axes.set_title(top.get_title(), fontsize=10)
