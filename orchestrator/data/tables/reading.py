"""One reader for every table that a user gives."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from orchestrator.data.encodings import first_bytes
from orchestrator.data.tables.body import Body
from orchestrator.data.tables.cells import MAX_CELLS, MAX_COLUMNS, Cells
from orchestrator.data.tables.columns import conform, match_columns
from orchestrator.data.tables.delimited import delimited_cells
from orchestrator.data.tables.formulas import restore
from orchestrator.data.tables.names import quoted
from orchestrator.data.tables.survey import Survey, decimal_marks
from orchestrator.data.tables.workbooks import workbook_cells
from orchestrator.errors import InputError

MAX_BYTES = 2_000_000_000  # of a table that is held in memory whole

_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
}

_log = logging.getLogger("orchestrator")


def read_table(path: str | Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A CSV, TSV, xlsx or Parquet file, with rows numbered from 0.

    ``columns`` must be there, in any case, spacing and order, and hold finite numbers. They come
    back as floats under the names given. Other columns are kept, as numbers, booleans or text.
    Skipped rows and an assumed code page are logged as warnings.
    """
    return pd.concat(_frames(Path(path), columns or (), whole=True), ignore_index=True)


def read_chunks(
    path: str | Path, columns: Sequence[str] | None, rows: int
) -> Iterator[pd.DataFrame]:
    """``read_table`` in pieces of ``rows`` rows. Memory stays flat for CSV, TSV and Parquet."""
    held: list[pd.DataFrame] = []
    for frame in _frames(Path(path), columns or (), whole=False):
        held.append(frame)
        if sum(map(len, held)) >= rows:
            joined = pd.concat(held)
            full = len(joined) - len(joined) % rows
            yield from (joined.iloc[at : at + rows].copy() for at in range(0, full, rows))
            held = [joined.iloc[full:].copy()] if full < len(joined) else []
    if held:
        yield pd.concat(held)


def _frames(path: Path, columns: Sequence[str], whole: bool) -> Iterator[pd.DataFrame]:
    """The content decides the format, since people rename files."""
    start = first_bytes(path, 8)
    for magic, cause in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"{path} {cause}.")
    if whole:
        _check_size(path, path.stat().st_size, MAX_BYTES, "bytes")
    suffix = path.suffix.lower()
    # A CSV file may start with a column called PAR1, but not with a control character after it.
    if start.startswith(_PARQUET + b"\x15") or (start and suffix in (".parquet", ".pq")):
        frames = _parquet(path, columns, whole)
    else:
        read = workbook_cells if start.startswith(_ZIP) else delimited_cells
        frames = _typed(read(path, columns), columns, whole)
    done = 0
    for frame in frames:
        if len(frame):
            yield frame.set_axis(pd.RangeIndex(done, done + len(frame)))
            done += len(frame)
    if not done:
        raise InputError(f"{path} has a header but no rows")


def _check_size(source: object, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{source} has {size:,} {unit}; the limit is {limit:,}")


def _parquet(path: Path, columns: Sequence[str], whole: bool) -> Iterator[pd.DataFrame]:
    try:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
            about = file.metadata
            _check_size(path, about.num_columns, MAX_COLUMNS, "columns")
            if whole:
                _check_size(path, about.num_rows * about.num_columns, MAX_CELLS, "cells")
            done = 0
            for batch in file.iter_batches(max(1, 1_000_000 // max(1, about.num_columns))):
                kept = [at for at, name in enumerate(batch.schema.names) if not _is_index(name)]
                frame = batch.select(kept).to_pandas(ignore_metadata=True, use_threads=False)
                frame = conform(frame, columns, str(path), first_row=done + 1)
                yield frame.set_axis(_names(frame.columns, {}, columns, str(path)), axis="columns")
                done += len(frame)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged or is not a Parquet file: {error}") from error


def _is_index(name: str) -> bool:
    return name.startswith("__index_level_")


def _typed(cells: Cells, columns: Sequence[str], whole: bool) -> Iterator[pd.DataFrame]:
    header = [name.strip() for name in cells.header]
    if cells.defused:
        header = restore(pa.array(header, pa.string())).to_pylist()
    places = {at: name for name, at in match_columns(header, columns, cells.source).items()}
    names = _names(header, places, columns, cells.source)
    if whole:
        blocks = list(cells.blocks())
        cells = replace(cells, blocks=lambda: blocks)
    cells = replace(cells, blocks=Body(cells, places).blocks)
    surveys = [Survey(required=at in places) for at in range(len(names))]
    _survey(cells, surveys)
    marks = decimal_marks(surveys, names, cells.source, cells.line_word, cells.point_is_usual)
    for note in sorted(cells.notes):
        _log.warning(note)
    kept = [at for at, survey in enumerate(surveys) if header[at] or not survey.empty]
    with_gaps = {names[at]: "boolean" for at in kept if _is_boolean_with_gaps(surveys[at])}
    for block in cells.blocks():
        table = pa.table(
            {
                names[at]: surveys[at].convert(block.columns[at], marks[at], cells.defused)
                for at in kept
            }
        )
        frame = table.to_pandas(use_threads=False)
        yield frame.astype(with_gaps) if with_gaps else frame


def _is_boolean_with_gaps(survey: Survey) -> bool:
    return survey.boolean and survey.has_gaps and not survey.empty


def _survey(cells: Cells, surveys: Sequence[Survey]) -> None:
    done = 0
    for block in cells.blocks():
        for survey, column in zip(surveys, block.columns, strict=True):
            survey.see(column, done + 1, block.lines)
        done += len(block.lines)


def _names(
    header: Iterable[str], places: dict[int, str], columns: Sequence[str], source: str
) -> list[str]:
    """A distinct name for each column. Repeats matter only where any column might be used."""
    names = []
    seen: Counter[str] = Counter()
    for at, given in enumerate(header):
        name = places.get(at) or given.strip() or f"column {at + 1}"
        seen[name] += 1
        if seen[name] > 1 and not columns:
            raise InputError(f"{source} has the column {quoted(name)} more than once")
        names.append(name if seen[name] == 1 else f"{name} (column {at + 1})")
    return names
