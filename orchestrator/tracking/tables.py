"""Tables in the forms that MLflow's UI shows."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.tracking.values import safe_name, unused

if TYPE_CHECKING:
    import pandas as pd

MAX_TABLE_ROWS = 1000  # a table of ten thousand rows freezes the UI for minutes
_MAX_SCHEMA = 65_535  # characters


def write_table(frame: "pd.DataFrame", folder: Path, name: str) -> str:
    """Returns the path of ``NAME.json``. If it is cut or renamed, ``NAME.parquet`` is whole."""
    stem, columns = safe_name(name.removesuffix(".json")), _table_columns(frame.columns)
    (folder / stem).parent.mkdir(parents=True, exist_ok=True)
    write_json(frame.head(MAX_TABLE_ROWS).set_axis(columns, axis=1), folder / f"{stem}.json")
    if len(frame) > MAX_TABLE_ROWS or columns != list(map(str, frame.columns)):
        frame.to_parquet(folder / f"{stem}.parquet", index=False)
    return f"{stem}.json"


def write_json(frame: "pd.DataFrame", path: Path) -> None:
    frame.to_json(
        path,
        orient="split",
        index=False,
        date_format="iso",
        double_precision=15,
        default_handler=str,
    )


def _table_columns(names: Iterable[Any]) -> list[str]:
    """For the UI's tables, which take a dot for a step into a value, and then show nothing.

    >>> _table_columns(["margin.value", "margin_value"])
    ['margin_value_2', 'margin_value']
    """
    columns = list(map(str, names))
    for at, name in enumerate(columns):
        if "." in name:
            columns[at] = unused(name.replace(".", "_"), dict.fromkeys(columns))
    return columns


def dataset_schema(frame: "pd.DataFrame") -> str | None:
    """The columns as MLflow describes them, unless there are more than its database holds."""
    kinds = {"f": "double", "i": "long", "u": "long", "b": "boolean"}
    columns = [
        {"type": kinds.get(dtype.kind, "string"), "name": str(name), "required": True}
        for name, dtype in frame.dtypes.items()
    ]
    text = json.dumps({"mlflow_colspec": columns})
    return text if len(text) <= _MAX_SCHEMA else None
