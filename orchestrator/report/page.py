"""One HTML file with its figures inside. Every piece of text is escaped."""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import jinja2
import pandas as pd

from orchestrator import __version__
from orchestrator.contract.findings import Section
from orchestrator.report.figures import PIXELS_PER_INCH, drawn
from orchestrator.report.numbers import in_one_form, shown, together
from orchestrator.storage.home import replacing

MAX_ROWS = 400
# A longer table starts folded if its section has a figure to show instead.
OPEN_ROWS = 8
LONG_ROWS = 15  # a longer table scrolls within the page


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
    settings: str = ""
    """As a study file gives them."""
    defaults: str = ""
    """The same for those that it left out."""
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
        part = {**vars(section), "anchor": anchor, "table": table}
        if section.figure is not None:
            forms = drawn(section.figure)
            images[anchor] = forms.png
            part["image"], part["narrow"] = map(_address, (forms.wide, forms.narrow))
            part["width"] = str(round(section.figure.get_figwidth() * PIXELS_PER_INCH))
        parts.append(part)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["together"] = together
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    html = environment.from_string(source).render(
        page=page, parts=parts, open_rows=OPEN_ROWS, long_rows=LONG_ROWS, version=__version__
    )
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


def _address(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def _table(frame: pd.DataFrame) -> _Table:
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    columns = [
        in_one_form(column.tolist()) if column.dtype.kind == "f" else list(map(shown, column))
        for _, column in frame.head(MAX_ROWS).items()
    ]
    return _Table(
        headers=[" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns],
        numeric=[dtype.kind in "iuf" for dtype in frame.dtypes],
        rows=list(map(list, zip(*columns, strict=True))),
        total=len(frame),
    )
