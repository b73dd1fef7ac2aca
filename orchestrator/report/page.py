"""One HTML file with its figures inside. Every piece of text is escaped."""

import base64
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import pandas as pd

from orchestrator import __version__
from orchestrator.contract.findings import Section
from orchestrator.report.numbers import shown
from orchestrator.storage.home import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ROWS = 200
# A longer table starts folded if its section has a figure to show instead.
OPEN_ROWS = 8
DPI = 150


@dataclass(frozen=True)
class Fact:
    """A headline figure."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Page:
    title: str
    verdict: str
    badge: str
    tone: str
    """``good``, ``bad`` or ``neutral``."""
    sections: Sequence[Section]
    subtitle: str = ""
    facts: Sequence[Fact] = ()
    statements: Sequence[str] = ()
    settings: Mapping[str, Mapping[str, str]] | None = None
    footer: str = ""
    links: Mapping[str, str] = field(default_factory=dict)
    """To other reports: the path of each, by its text."""


@dataclass(frozen=True)
class _Table:
    headers: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    total: int


def write_page(
    path: Path,
    title: str,
    verdict: str,
    met: bool,
    sections: Sequence[Section],
    links: Mapping[str, str] | None = None,
) -> None:
    """A self-contained page with a verdict and sections, such as a sweep's."""
    badge, tone = ("Target met", "good") if met else ("Target missed", "bad")
    html, _ = render(Page(title, verdict, badge, tone, sections, links=links or {}))
    replace_file(Path(path), html)


def render(page: Page) -> tuple[bytes, dict[str, bytes]]:
    """The HTML, and each figure as a PNG under a name that is safe in a path."""
    images, parts = {}, []
    for anchor, section in zip(_anchors(page.sections), page.sections, strict=True):
        table = None if section.table is None else _table(section.table)
        part = {"anchor": anchor, "title": section.title, "text": section.text, "table": table}
        if section.figure is not None:
            images[anchor] = _png(section.figure)
            part["image"] = base64.b64encode(images[anchor]).decode()
            part["width"] = str(round(section.figure.get_figwidth() * 100))
        parts.append(part)
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True
    ).from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    html = template.render(page=page, parts=parts, open_rows=OPEN_ROWS, version=__version__)
    return html.encode(errors="replace"), images


def replace_file(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _anchors(sections: Sequence[Section]) -> list[str]:
    anchors = ["verdict", "settings"]
    for section in sections:
        anchor = "-".join(re.findall("[a-z0-9]+", section.title.lower()))[:60] or "section"
        while anchor in anchors:
            anchor += f"-{len(anchors) - 1}"
        anchors.append(anchor)
    return anchors[2:]


def _png(figure: "Figure") -> bytes:
    from matplotlib.text import Text

    for axes in figure.axes:
        axes.get_xticklabels()  # tick labels exist only once they are asked for
        axes.get_yticklabels()
    # Between two dollar signs matplotlib reads a formula, and fails on a user's "$a_$".
    for text in figure.findobj(Text):
        if "\\mathdefault" not in text.get_text() and text.get_text().count("$") > 1:
            text.set_parse_math(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, facecolor="white", metadata={"Software": None})
    return buffer.getvalue()


def _table(frame: pd.DataFrame) -> _Table:
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    return _Table(
        headers=[" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns],
        numeric=[dtype.kind in "iuf" for dtype in frame.dtypes],
        rows=[list(map(shown, row)) for row in frame.head(MAX_ROWS).itertuples(index=False)],
        total=len(frame),
    )
