"""Tables for users. A file appears whole or not at all, and its numbers are exact."""

import math
import os
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from orchestrator.data.tables.formulas import defuse
from orchestrator.data.tables.workbooks import SHEET_ROWS
from orchestrator.errors import InputError
from orchestrator.storage.home import replacing

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
_BATCH = 20_000  # rows turned into text at a time


def check_writable(path: Path) -> None:
    """Refuse an output that cannot be written, before any work is spent on its content."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file, such as {path / 'out.csv'}")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{path} cannot be written: {folder} is a file, not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: no permission to write in {folder}")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write CSV, TSV, Parquet or xlsx, by extension, without the index."""
    with TableWriter(path) as writer:
        writer.write(frame)


class TableWriter:
    """Writes frames with equal columns to one file, which appears when the ``with`` ends well."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        check_writable(self._path)
        self._stack = ExitStack()
        self._sink: _Sink | None = None
        self._names: list[str] = []

    def __enter__(self) -> Self:
        # Resolved, so that a link keeps pointing to the new file.
        self._temporary = self._stack.enter_context(replacing(self._path.resolve()))
        return self

    def write(self, frame: pd.DataFrame) -> None:
        table = _to_arrow(frame)
        if self._sink is None:
            self._sink, self._names = self._open(table.schema), table.column_names
            self._stack.callback(self._sink.close)
        if table.column_names != self._names:
            raise ValueError(f"the columns changed from {self._names} to {table.column_names}")
        self._sink.write(table)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack:
            if self._sink is None:
                self.write(pd.DataFrame())

    def _open(self, schema: pa.Schema) -> "_Sink":
        suffix = self._path.suffix.lower()
        if suffix == ".parquet":
            return _Parquet(self._temporary, schema)
        if suffix == ".xlsx":
            return _Workbook(self._temporary, schema.names, self._path)
        return _Delimited(self._temporary, schema.names, "\t" if suffix == ".tsv" else ",")


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    def convert(column: pd.Series) -> pa.Array:
        try:
            values = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # mixed types
            return pa.array(column.astype("string"), pa.string())
        return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values

    return pa.table([convert(c) for _, c in frame.items()], names=[str(n) for n in frame.columns])


class _Sink(Protocol):
    def write(self, table: pa.Table) -> None: ...

    def close(self) -> None: ...


class _Parquet:
    def __init__(self, path: Path, schema: pa.Schema) -> None:
        # A column with no value so far may get one later, and text can hold any.
        self._schema = pa.schema(
            field.with_type(pa.string()) if pa.types.is_null(field.type) else field
            for field in schema
        )
        # A dictionary of measured numbers saves nothing, and costs most of the time.
        repeating = [field.name for field in self._schema if not pa.types.is_floating(field.type)]
        self._writer = pq.ParquetWriter(path, self._schema, use_dictionary=repeating)

    def write(self, table: pa.Table) -> None:
        self._writer.write_table(table.cast(self._schema))

    def close(self) -> None:
        self._writer.close()


class _Delimited:
    def __init__(self, path: Path, names: list[str], separator: str) -> None:
        self._separator = separator
        self._stream = path.open("w", encoding="utf-8", newline="")
        self._stream.write(separator.join(_cells(pa.array(names, pa.string())).to_pylist()) + "\n")

    def write(self, table: pa.Table) -> None:
        for batch in table.to_batches(_BATCH):
            lines = pc.binary_join_element_wise(*map(_cells, batch.columns), self._separator)
            self._stream.writelines(f"{line}\n" for line in lines.to_pylist())

    def close(self) -> None:
        self._stream.close()


def _cells(values: pa.Array) -> pa.Array:
    """CSV fields. Arrow writes a float with the fewest digits that give it back."""
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False").fill_null("")
    if pa.types.is_floating(values.type):
        return values.cast(pa.float64()).cast(pa.string()).fill_null("")
    if pa.types.is_integer(values.type) or pa.types.is_decimal(values.type):
        return values.cast(pa.string()).fill_null("")
    texts = ["" if value is None else str(value) for value in values.to_pylist()]
    safe = defuse(pa.array(texts, pa.string()))
    # A spreadsheet in another locale splits at semicolons, which could uncover a formula.
    special = pc.match_substring_regex(safe, '[",;\t\r\n]')
    in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(safe, '"', '""'), '"', "")
    return pc.if_else(special, in_quotes, safe)


class _Workbook:
    def __init__(self, path: Path, names: list[str], shown_as: Path) -> None:
        import openpyxl

        self._path, self._shown_as, self._rows = path, shown_as, 1
        self._book = openpyxl.Workbook(write_only=True)
        self._sheet = self._book.create_sheet("table")
        self._sheet.freeze_panes = "A2"
        self._sheet.append([self._cell(name) for name in names])

    def write(self, table: pa.Table) -> None:
        self._rows += len(table)
        if self._rows > SHEET_ROWS:
            raise InputError(
                f"{self._shown_as}: a sheet holds {SHEET_ROWS:,} rows. Write CSV or Parquet."
            )
        for batch in table.to_batches(_BATCH):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                self._sheet.append([self._cell(value) for value in row])

    def _cell(self, value: object) -> Any:
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

        if value is None or isinstance(value, bool):
            return value
        # Typed by hand: openpyxl would round a float to 16 digits, and take "=..." for a formula.
        cell = WriteOnlyCell(self._sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        cell.data_type = "n" if isinstance(value, int | float) and math.isfinite(value) else "s"
        return cell

    def close(self) -> None:
        self._book.save(self._path)
