"""A table's rows of data, without the units above them and the totals below."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice

from orchestrator.data.tables.cells import Block, Cells, Row, numbers_in
from orchestrator.data.tables.names import quoted
from orchestrator.data.tables.totals import summary_rows
from orchestrator.data.tables.units import contradicts, holds_units
from orchestrator.errors import InputError

_SAMPLE = 16  # rows at either end that are looked at


class Body:
    """The judgement rests on all columns of numbers, so every reader of a file gets the same rows.

    The first pass over ``blocks`` finds the end, and raises if that is in doubt.
    """

    def __init__(self, cells: Cells, wanted: Mapping[int, str]) -> None:
        self._cells, self._start = cells, 0
        self._end: int | None = None
        head = list(
            islice(chain.from_iterable(b.rows(0, _SAMPLE) for b in cells.blocks()), _SAMPLE)
        )
        self._numeric = [
            at
            for at in range(len(cells.header))
            if at in wanted or _mostly_numbers([row.cells[at] for row in head[1:] or head])
        ]
        if len(head) > 1 and holds_units(head[0].cells, self._numeric):
            self._skip_units(head[0], wanted)

    def _skip_units(self, row: Row, wanted: Mapping[int, str]) -> None:
        place = f"{self._cells.source}, {self._cells.line_word} {row.line}"
        if wanted and all(numbers_in([row.cells[at]]) for at in wanted):
            raise InputError(f"{place} could be units or data. Delete it, or correct it.")
        for at in wanted or self._numeric:
            if contradicts(unit := row.cells[at], name := wanted.get(at, self._cells.header[at])):
                raise InputError(
                    f"{place} holds units, and gives {quoted(unit)} for the column {name!r}. "
                    "Convert the values to the unit in its name, and correct or delete that row."
                )
        self._start = row.line + 1
        self._cells.notes.add(f"{place}: skipped a row of units ({_shown(row)})")

    def blocks(self) -> Iterator[Block]:
        if self._end is None:
            return self._finding_the_end()
        return self._between(self._end)

    def _between(self, end: int | None) -> Iterator[Block]:
        cut = (block.between(self._start, end) for block in self._cells.blocks())
        return (block for block in cut if len(block.lines))

    def _finding_the_end(self) -> Iterator[Block]:
        held: list[Block] = []
        for block in self._between(None):
            held.append(block)
            while sum(len(later.lines) for later in held[1:]) >= _SAMPLE:
                yield held.pop(0)
        if not held:
            return
        tail = [row for block in held for row in block.rows(-_SAMPLE, None)][-_SAMPLE:]
        cells = replace(self._cells, blocks=lambda: self._between(None))
        skipped = summary_rows(cells, tail, self._numeric)
        for row in skipped:
            place = f"{cells.source}, {cells.line_word} {row.line}"
            cells.notes.add(f"{place}: skipped a row of totals ({_shown(row)})")
        self._end = skipped[0].line if skipped else tail[-1].line + 1
        yield from (cut for block in held if len((cut := block.between(0, self._end)).lines))


def _mostly_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return bool(filled) and (numbers_in(filled[:1]) > 0 or 2 * numbers_in(filled) > len(filled))


def _shown(row: Row) -> str:
    filled = [quoted(cell, 20) for cell in row.cells if cell]
    return ", ".join(filled[:4]) + ", ..." * (len(filled) > 4)
