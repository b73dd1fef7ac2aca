"""Excel workbooks: the one sheet that holds the table."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from orchestrator.data.tables.cells import (
    HEAD_ROWS,
    Block,
    Cells,
    filled,
    find_header,
    named_header,
    numbers_in,
)
from orchestrator.errors import InputError

MAX_UNPACKED_BYTES = 500_000_000
MAX_SHEET_CELLS = 20_000_000
SHEET_ROWS = 1_048_576


def workbook_cells(path: Path, columns: Sequence[str]) -> Cells:
    import openpyxl

    try:
        _check_size(path)
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheet = _choose(book.worksheets, columns, path)
            source = f"{path}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else str(path)
            found = list(_rows(sheet, path))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is damaged or is not an xlsx workbook: {error}") from error
    lines, rows = [line for line, _ in found], [row for _, row in found]
    at = find_header(rows[:HEAD_ROWS], columns, source)
    width = max(map(len, rows[at:]))
    _check_cells(width * len(rows), path)
    block = Block.of_rows(rows[at + 1 :], lines[at + 1 :], width)
    header = rows[at] + [""] * (width - len(rows[at]))
    return Cells(source, header, lambda: [block], "sheet row", point_is_usual=True, defused=False)


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {unpacked / 1e6:,.0f} MB; the limit for a workbook is "
            f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save the table as CSV or Parquet."
        )


def _check_cells(count: int, path: Path) -> None:
    if count > MAX_SHEET_CELLS:
        raise InputError(
            f"{path} is beyond the limit of {MAX_SHEET_CELLS:,} cells in a sheet. "
            "Save the table as CSV or Parquet."
        )


def _choose(sheets: Sequence[Any], columns: Sequence[str], path: Path) -> Any:
    """The visible sheet with most of the wanted names, or else the one that has numbers."""

    def fit(sheet: Any) -> tuple[int, bool]:
        head = [row for _, row in islice(_rows(sheet, path), HEAD_ROWS)]
        return named_header(head, columns)[1], any(numbers_in(row) for row in head)

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    fits = [fit(sheet) for sheet in visible]
    best = [sheet for sheet, own in zip(visible, fits, strict=True) if own == max(fits)]
    if len(best) > 1 and max(fits) == (len(columns), True):
        names = ", ".join(repr(sheet.title) for sheet in best)
        raise InputError(f"{path} has a table on several sheets ({names}). Hide all but one.")
    return best[0]


def _rows(sheet: Any, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their numbers."""
    sheet.reset_dimensions()  # some programs store a wrong size
    cells = 0
    for line, values in enumerate(islice(sheet.iter_rows(values_only=True), SHEET_ROWS), 1):
        cells += len(values)
        _check_cells(cells, path)
        row = ["" if value is None else str(value) for value in values]
        if filled(row):
            yield line, row
