"""Rows at a table's end that sum up the others. The numbers decide, since a label can be data."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from orchestrator.data.tables.cells import Block, Cells, Row
from orchestrator.data.tables.names import quoted
from orchestrator.data.tables.numbers import parse_numbers
from orchestrator.errors import InputError

_WORD = (
    "totals?|totale|totaal|totalt|sums?|summe|somme|somma|suma|summa|soma|gesamt(summe|ergebnis)?|"
    "insgesamt|ergebnis|razem|celkem|итого|всего|合计|合計|总计|σ|∑"
)
_TOTAL = re.compile(f"(grand )?({_WORD}) ?:?", re.IGNORECASE)
# These name load cases as often as they name statistics.
_PERHAPS = re.compile(
    rf"(.*\W)?({_WORD})(\W.*)?|(average|avg|mean|mittelwert|moyenne|(min|max)(imum)?|count)\.?:?",
    re.IGNORECASE,
)
_MOST_ROWS = 6
_CONVINCING_ROWS = 5  # with fewer above it, a row may be their sum or mean by design
_STANDS_OUT = 1.5  # times the largest value above


@dataclass(frozen=True)
class _Fit:
    """How the numbers of one row compare with the columns above."""

    rows_above: int
    numbers: int
    explained: int
    """Numbers that are the sum, mean, least, greatest or count of their column."""
    sums: int
    telling_sums: int
    """Sums that are too large and too exact for chance."""


@np.errstate(over="ignore", invalid="ignore")
def summary_rows(cells: Cells, tail: Sequence[Row], numeric: Sequence[int]) -> Sequence[Row]:
    """Those of the last rows that are no data. ``tail`` starts with a row that is."""
    labelled = 0
    while labelled < min(_MOST_ROWS, len(tail) - 1):
        if not _PERHAPS.fullmatch(_label(tail[-1 - labelled], numeric)):
            break
        labelled += 1
    for count in range(labelled, 0, -1):
        if _sum_up(cells, tail[-count:], numeric):
            return tail[-count:]
    last = tail[-1]
    if len(tail) > 1 and _TOTAL.fullmatch(label := _label(last, numeric)):
        raise InputError(
            f"{cells.source}, {cells.line_word} {last.line}: the last row starts with "
            f"{quoted(label)}, like a row of totals, but is not the sum of the rows above. "
            "Delete it, or rename it if it is data."
        )
    return tail[-1:] if _is_bare_total(cells, tail, numeric) else []


def _label(row: Row, numeric: Sequence[int]) -> str:
    """The first cell that is not one of the row's numbers."""
    words = (cell for at, cell in enumerate(row.cells) if at not in numeric or cell[:1].isalpha())
    return next(filter(None, words), "")


def _sum_up(cells: Cells, rows: Sequence[Row], numeric: Sequence[int]) -> bool:
    has_total = any(_TOTAL.fullmatch(_label(row, numeric)) for row in rows)

    def is_summary(row: Row, fit: _Fit) -> bool:
        label = _label(row, numeric)
        if fit.telling_sums or (has_total and any(row.cells[at] == label for at in numeric)):
            return True
        if _TOTAL.fullmatch(label):
            return fit.explained == fit.numbers and (fit.sums > 0 or not fit.numbers)
        enough = has_total or fit.rows_above >= _CONVINCING_ROWS
        return enough and 0 < fit.numbers == fit.explained

    return any(all(map(is_summary, rows, _fits(cells, rows, numeric, mark))) for mark in ".,")


def _is_bare_total(cells: Cells, tail: Sequence[Row], numeric: Sequence[int]) -> bool:
    """Excel's AutoSum writes no label. Where the sums could be meant as data, the row stays."""
    if len(tail) < 4:
        return False
    *above, last = tail
    unnamed = any(all(row.cells[at] for row in above) for at, c in enumerate(last.cells) if not c)
    for mark in ".,":
        sizes = np.abs(np.nan_to_num(_values(tail, numeric, mark)))
        if not (sizes[-1] > _STANDS_OUT * sizes[:-1].max(axis=0)).any():
            continue  # as in nearly every table, which is then read once less
        (fit,) = _fits(cells, [last], numeric, mark)
        if fit.telling_sums and fit.sums == fit.numbers:
            if unnamed or (fit.telling_sums > 1 and fit.rows_above >= _CONVINCING_ROWS):
                return True
            place = f"{cells.source}, {cells.line_word} {last.line}"
            found = f"{place}: the last row is the sum of the rows above"
            if fit.rows_above >= _CONVINCING_ROWS:
                raise InputError(f"{found}. Delete it if it holds totals, or else move it up.")
            cells.notes.add(f"{found}, and was read as data. Delete it if it holds totals.")
    return False


def _values(rows: Sequence[Row], numeric: Sequence[int], mark: str) -> np.ndarray:
    texts = pa.array([row.cells[at] for row in rows for at in numeric], pa.string())
    return parse_numbers(texts, mark).reshape(len(rows), len(numeric))


def _fits(cells: Cells, rows: Sequence[Row], numeric: Sequence[int], mark: str) -> list[_Fit]:
    total, count, low, high, step = _statistics(cells.blocks, rows[0].line, numeric, mark)
    fits = []
    for row, values in zip(rows, _values(rows, numeric, mark), strict=True):
        # A spreadsheet saves what it shows, so each number may be off by half its last digit.
        own = np.array([_last_digit(row.cells[at], mark) for at in numeric]) / 2
        own += 1e-12 * np.abs(np.nan_to_num(values))
        room = own + np.sqrt(count) * np.where(step < 1, step, 0)
        is_sum = np.abs(values - total) <= room
        others = np.abs(values - np.array([total / np.maximum(count, 1), low, high, count])) <= own
        large = np.abs(values) > _STANDS_OUT * np.maximum(np.abs(low), np.abs(high))
        exact = np.abs(values - total) <= 1e-3 * np.abs(total)
        present = np.array([bool(re.search(r"\d", row.cells[at])) for at in numeric], bool)
        counts = (present, is_sum | others.any(axis=0), is_sum, is_sum & large & exact)
        fits.append(_Fit(int(count.max(initial=0)), *(int(flags.sum()) for flags in counts)))
    return fits


def _statistics(
    blocks: Callable[[], Iterable[Block]], end: int, numeric: Sequence[int], mark: str
) -> tuple[np.ndarray, ...]:
    """Each column's sum, count, extremes and last digit, over the lines before ``end``."""
    total, count = np.zeros((2, len(numeric)))
    low, high, step = np.full((3, len(numeric)), np.nan)
    for block in blocks():
        above = block.between(0, end)
        for number, at in enumerate(numeric):
            values = parse_numbers(above.columns[at], mark)
            unread = above.columns[at].filter(np.isnan(values))
            if np.isfinite(parse_numbers(unread, "," if mark == "." else ".")).any():
                total[number] = np.nan  # the column has the other decimal mark
            if len(values := values[np.isfinite(values)]):
                total[number] += values.sum()
                count[number] += len(values)
                low[number] = np.fmin(low[number], values.min())
                high[number] = np.fmax(high[number], values.max())
                shown = above.columns[at][:100].to_pylist()
                step[number] = np.fmin(step[number], min(_last_digit(c, mark) for c in shown))
    return total, count, low, high, step


def _last_digit(text: str, mark: str) -> float:
    """
    >>> _last_digit("1.234,56", ","), _last_digit("1.5E+03", "."), _last_digit("7", ".")
    (0.01, 100.0, 1.0)
    """
    found = re.search(rf"(?:[{mark}](\d*))?(?:[eE]([+-]?\d{{1,2}}))?$", text)
    assert found is not None
    return float(f"1e{int(found[2] or 0) - len(found[1] or '')}")
