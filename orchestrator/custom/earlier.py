"""Rows that the user simulated earlier, from a table."""

from dataclasses import replace
from typing import Any

import pandas as pd

from orchestrator.contract.calls import SCENARIO, require_whole
from orchestrator.custom.settings import CustomSettings
from orchestrator.data.features import MESSAGE, OUTCOME, output_of
from orchestrator.data.tables import match_columns, read_table
from orchestrator.data.tables.names import loose
from orchestrator.errors import InputError
from orchestrator.simulators.child import plain
from orchestrator.simulators.columns import Columns
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.results import Wanted

_OUTCOMES = ("ok", "error", "timeout")


def earlier_rows(settings: CustomSettings) -> pd.DataFrame:
    """The table of ``task.labels`` in the form of any labels. Without one, there are no rows."""
    path, inputs = settings.labels, list(settings.simulated)
    inputs += [SCENARIO] * bool(settings.scenarios)
    if path is None:
        return pd.DataFrame(columns=inputs, dtype=float).assign(**{OUTCOME: ""})
    wanted = replace(Wanted.of(settings.setup), any_spelling=True, sources={})
    table = read_table(path, inputs)
    others = table.drop(columns=inputs)
    match_columns(dict.fromkeys(map(output_of, others.columns)), list(wanted.types), str(path))
    named = set(map(loose, wanted.types))
    outputs = others[[name for name in others if loose(output_of(name)) in named]]
    outcomes = [(text or "ok").lower() for text in _texts(others, OUTCOME)]
    columns, rows = Columns(wanted), []
    try:
        require_whole(table, settings.simulated.values())
        for row in (
            table.index[~table[SCENARIO].isin(range(len(settings.cases)))]
            if settings.scenarios
            else ()
        ):
            raise InputError(
                f"row {row + 1}: {SCENARIO} counts from 0 to {len(settings.cases) - 1}"
            )
    except InputError as error:
        raise InputError(f"{path}, {error}") from error
    for cells, outcome in zip(outputs.to_dict("records"), outcomes, strict=True):
        try:
            if outcome not in _OUTCOMES:
                raise InputError(f"outcome is {outcome!r}, not one of {', '.join(_OUTCOMES)}")
            result = {str(name): _cell(value) for name, value in cells.items()}
            rows.append(columns.row(result) if outcome == "ok" else {})
        except CallFailed as failure:
            raise InputError(
                f"{path}, row {len(rows) + 1}: {failure}. If that simulation failed, delete the "
                "row, or write error in a column outcome."
            ) from None
        except InputError as error:
            raise InputError(f"{path}, row {len(rows) + 1}: {error}") from error
    labels = pd.concat([table[inputs], columns.table(rows)], axis=1).assign(**{OUTCOME: outcomes})
    messages = _texts(others, MESSAGE)
    return labels.assign(**{MESSAGE: messages}) if any(messages) else labels


def _texts(table: pd.DataFrame, column: str) -> list[str | None]:
    for name in table:
        if loose(str(name)) == column:
            return [None if pd.isna(cell) else str(cell).strip() for cell in table[name]]
    return [None] * len(table)


def _cell(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], tuple):  # a Parquet map
        value = dict(value)
    try:
        value = plain(value)
    except (TypeError, ValueError):  # such as a date
        return str(value)
    return None if isinstance(value, float) and pd.isna(value) else value
