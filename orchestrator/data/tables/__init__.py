"""Users' tables, read as people save them and written so that nothing is lost.

    CSV, TSV ─► delimited ─┐
    xlsx ─────► workbooks ─┴► cells ─► body ─► survey ─► DataFrame ◄─ Parquet

``docs/files.md`` lists the accepted forms and the limits.
"""

from orchestrator.data.tables.columns import conform, match_columns, match_label, set_aside
from orchestrator.data.tables.reading import read_chunks, read_table
from orchestrator.data.tables.writing import TableWriter, check_writable, write_table

__all__ = [
    "TableWriter",
    "check_writable",
    "conform",
    "match_columns",
    "match_label",
    "read_chunks",
    "read_table",
    "set_aside",
    "write_table",
]
