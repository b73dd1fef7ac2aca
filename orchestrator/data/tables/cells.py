"""A table as text cells, before its columns have types, and where its header is."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.data.tables.names import loose
from orchestrator.data.tables.units import holds_units
from orchestrator.errors import InputError

HEAD_ROWS = 100  # the header is looked for among these
MAX_COLUMNS = 16_384
MAX_CELLS = 250_000_000  # of a table that is held in memory whole

_NUMERIC = re.compile(r"[+−-]?[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[str]


@dataclass(frozen=True)
class Block:
    """Consecutive rows: an array of text for each column, and each row's place in the file."""

    columns: Sequence[pa.Array]
    lines: np.ndarray

    @classmethod
    def of(cls, columns: Iterable[pa.Array], lines: np.ndarray) -> Self:
        """With cells trimmed and empty rows left out."""
        trimmed = [pc.utf8_trim_whitespace(column) for column in columns]
        filled = np.any([np.asarray(pc.binary_length(column)) for column in trimmed], axis=0)
        if filled.all():
            return cls(trimmed, lines)
        return cls([column.filter(filled) for column in trimmed], lines[filled])

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], lines: Sequence[int], width: int) -> Self:
        padded = (row if len(row) == width else [*row, *[""] * width][:width] for row in rows)
        columns = zip(*padded, strict=True) if rows else [()] * width
        return cls.of((pa.array(cells, pa.string()) for cells in columns), np.array(lines, int))

    def between(self, start: int, end: int | None) -> Self:
        """The rows from the line ``start`` up to, but without, the line ``end``."""
        kept = (self.lines >= start) & (end is None or self.lines < end)
        if kept.all():
            return self
        # Copies, since Arrow 17's if_else garbles a slice of text.
        return type(self)([column.filter(kept) for column in self.columns], self.lines[kept])

    def rows(self, start: int, stop: int | None) -> list[Row]:
        cells = zip(*(column[start:stop].to_pylist() for column in self.columns), strict=True)
        return list(map(Row, self.lines[start:stop].tolist(), cells))


@dataclass(frozen=True)
class Cells:
    """A header, and the rows below it, which can be gone through more than once."""

    source: str
    header: Sequence[str]
    blocks: Callable[[], Iterable[Block]]
    line_word: str
    """What the user's editor calls a line of this file."""
    point_is_usual: bool
    """Whether this kind of file has a decimal point unless it shows otherwise."""
    defused: bool
    """Whether this kind of file keeps text from being a formula by an apostrophe."""
    notes: set[str] = field(default_factory=set)
    """What was skipped or assumed. Complete once the rows have been gone through."""


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def numbers_in(row: Sequence[str]) -> int:
    return sum(1 for cell in row if _NUMERIC.fullmatch(cell.strip()))


def named_header(rows: Sequence[Sequence[str]], columns: Sequence[str]) -> tuple[int, int]:
    """The first row that has most of the wanted names, and how many it has."""
    wanted = {loose(name) for name in columns}
    found = [len(wanted.intersection(map(loose, row))) if wanted else 0 for row in rows]
    most = max(found, default=0)
    return (found.index(most) if found else 0), most


def find_header(rows: Sequence[Sequence[str]], columns: Sequence[str], source: str) -> int:
    """The row with the wanted names, or else the fullest row above the first row of data.

    >>> find_header([["Loads", ""], [], ["bus", "mw"], ["1", "97.6"]], (), "loads.csv")
    2
    """
    used = [at for at, row in enumerate(rows) if filled(row)]
    if not used:
        raise InputError(f"{source} is empty")
    if (widest := max(map(len, rows))) > MAX_COLUMNS:
        raise InputError(f"{source} has {widest:,} columns; the limit is {MAX_COLUMNS:,}")
    header, found = named_header(rows, columns)
    if found:
        return header
    usual = Counter(filled(rows[at]) for at in reversed(used)).most_common(1)[0][0]
    data = (at for at in used[1:] if filled(rows[at]) >= usual and numbers_in(rows[at]))
    start = next(data, len(rows))
    above = [at for at in used if at < start]
    if start < len(rows) and len(above) > 1:
        # A row of units can be fuller than the header, if it has a label of its own.
        numeric = [at for at, cell in enumerate(rows[start]) if numbers_in([cell])]
        names, units = rows[above[-2]], rows[above[-1]]
        is_named = len(numeric) > 1 and all(filled(names[at : at + 1]) for at in numeric)
        if is_named and holds_units(units, numeric):
            above.pop()
    header = max(above, key=lambda at: filled(rows[at]))
    if numbers_in(rows[header]) == filled(rows[header]):
        raise InputError(f"{source} has no header: add a first row with the columns' names")
    return header
