"""CSV and its relatives: the separator, the header and the rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from orchestrator.data.encodings import encoding_of, open_text
from orchestrator.data.tables.cells import (
    HEAD_ROWS,
    Block,
    Cells,
    filled,
    find_header,
    named_header,
)
from orchestrator.errors import InputError

MAX_LINE = 4_000_000  # characters
_BLOCK = 4_000_000
# On a tie the earlier wins: the commas of a file with semicolons are decimal commas.
_SEPARATORS = "\t;,|"


@dataclass(frozen=True)
class _Layout:
    path: Path
    separator: str
    header: Sequence[str]
    header_end: int
    """The number of the header's last line."""
    encoding: str

    @property
    def named(self) -> int:
        """The cells of the header, up to its last name."""
        return max(at for at, name in enumerate(self.header, 1) if name.strip())


def delimited_cells(path: Path, columns: Sequence[str]) -> Cells:
    encoding = encoding_of(path)
    with open_text(path, encoding) as stream:
        head = list(islice(_lines(stream, path), HEAD_ROWS))
    from_spreadsheet = encoding.startswith("utf-16")
    separator = _separator(head, columns)
    rows, ends = _head_rows(head, separator)
    at = find_header(rows, columns, str(path))
    if len(rows[at]) == 1:
        separator = "\t"  # one column, so any comma is inside a value
    layout = _Layout(path, separator, rows[at], ends[at], encoding)
    return Cells(
        source=str(path),
        header=layout.header,
        blocks=lambda: _blocks(layout),
        line_word="line",
        point_is_usual=separator != ";" and not from_spreadsheet,
        defused=True,
    )


def _lines(stream: TextIO, path: Path) -> Iterator[str]:
    while line := stream.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path} has a line beyond the limit of {MAX_LINE:,} characters")
        yield line


def _head_rows(head: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows and the line on which each ends. Comments count as empty rows."""
    lines = ("\n" if re.match("sep=.$|```", line) else line for line in head)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # reported with its line when the rows are read
        return rows or [[line] for line in head[:1]], ends or [1]
    return rows, ends


def _separator(head: Sequence[str], columns: Sequence[str]) -> str:
    """The one that shows most of the wanted names, or else gives most rows the same width."""
    if head and (declared := re.match(r"sep=([\t;,| ])$", head[0])):
        return declared[1]

    def fit(separator: str) -> tuple[int, int]:
        rows = _head_rows(head, separator)[0]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        worded = {len(row) for row in rows if any(cell.strip()[:1].isalpha() for cell in row)}
        return named_header(rows, columns)[1], max((widths[width] for width in worded), default=0)

    return max(_SEPARATORS, key=fit)


def _blocks(layout: _Layout) -> Iterator[Block]:
    with open_text(layout.path, layout.encoding) as stream:
        lines = _lines(stream, layout.path)
        done = sum(1 for _ in islice(lines, layout.header_end))
        while text := stream.read(_BLOCK) + next(lines, ""):
            block, count = _split_quickly(text, done, layout) or _split(text, lines, done, layout)
            done += count
            yield block


def _split_quickly(text: str, done: int, layout: _Layout) -> tuple[Block, int] | None:
    """Arrow's parser, ten times as fast, for rows of equal length without quotes."""
    if '"' in text:
        return None
    names = [str(at) for at in range(len(layout.header))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = (column.combine_chunks() for column in table.columns)
    return Block.of(columns, done + 1 + np.arange(len(table))), len(table)


def _split(text: str, rest: Iterator[str], done: int, layout: _Layout) -> tuple[Block, int]:
    """Split ``text``, and as much of the rest as a quoted cell at its end runs on for."""
    own = io.StringIO(text).readlines()
    reader = csv.reader(
        chain(own, rest), delimiter=layout.separator, skipinitialspace=True, strict=True
    )
    width, named = len(layout.header), layout.named
    rows, lines = [], []
    while reader.line_num < len(own):
        line = done + reader.line_num + 1
        try:
            row = next(reader)
        except csv.Error as error:
            cause = "a quote is not closed, or text follows a closing quote"
            if "field limit" in str(error):
                cause = f"a cell is beyond the limit of {csv.field_size_limit():,} characters"
            raise InputError(f"{layout.path}, line {line}: {cause}") from None
        if len(row) != width:
            if not filled(row) or row == ["```"]:
                continue
            if len(row) < named or filled(row[width:]):
                raise InputError(f"{layout.path}, line {line}: {_ragged(len(row), layout)}")
        rows.append(row)
        lines.append(line)
    return Block.of_rows(rows, lines, width), reader.line_num


def _ragged(cells: int, layout: _Layout) -> str:
    counts = f"{cells} cell{'s' * (cells != 1)}, but the header has {layout.named}"
    if cells > layout.named and layout.separator == ",":
        return f"{counts}. With decimal commas, separate the cells by semicolons."
    return counts
