"""Running a simulator on a batch, so that one bad point spares the rest."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from orchestrator.contract.simulator import RECORD, Reading, Simulator, traits
from orchestrator.data.features import MESSAGE, OUTCOME, elements, output_of
from orchestrator.errors import InputError, RunError

_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_NULLABLE = {bool: "boolean", int: "Int64"}
_NO_COPY: dict[str, Any] = {"copy": False} if pd.__version__.startswith("2.") else {}  # as 3 does


def _stored(simulator: Simulator) -> dict[str, pa.DataType]:
    if traits(simulator).recorder:
        return {RECORD: pa.large_string()}
    return {name: _TYPES[kind] for name, kind in simulator.outputs.items()}


def label_schema(simulator: Simulator) -> pa.Schema:
    """Without the inputs, which need not travel back from a worker."""
    return pa.schema([*_stored(simulator).items(), (OUTCOME, pa.string()), (MESSAGE, pa.string())])


def simulate(simulator: Simulator, points: np.ndarray) -> pa.Table:
    """Outputs, outcome and message. A batch that raises is halved to find the cause."""
    recorder = traits(simulator).recorder
    run = recorder.record if recorder else simulator.simulate
    try:
        outputs = run(pd.DataFrame(points, columns=list(simulator.inputs)))
    except (InputError, RunError):
        raise
    except Exception as error:
        if len(points) == 1:
            return failed(simulator, 1, f"{type(error).__name__}: {error}")
        return pa.concat_tables(simulate(simulator, half) for half in np.array_split(points, 2))
    if len(outputs) != len(points):
        raise RunError(f"the simulator returned {len(outputs)} rows for {len(points)} points")
    return _table(simulator, outputs)


def failed(simulator: Simulator, count: int, message: str) -> pa.Table:
    """The record of points on which the simulator crashed."""
    columns = {**dict.fromkeys(_stored(simulator)), OUTCOME: "error", MESSAGE: message}
    return _table(simulator, pd.DataFrame(columns, index=range(count)))


def _table(simulator: Simulator, outputs: pd.DataFrame) -> pa.Table:
    count = len(outputs)
    outcome = outputs[OUTCOME].to_numpy() if OUTCOME in outputs else np.full(count, "ok", object)
    unanswered = outcome != "ok"
    columns = []
    for name, kind in _stored(simulator).items():
        values = outputs[name]
        if unanswered.any():
            values = values.astype(object).mask(unanswered, None)
        columns.append(pa.array(values, from_pandas=True).cast(kind))
    message = outputs[MESSAGE] if MESSAGE in outputs else [None] * count
    columns += [pa.array(text, pa.string(), from_pandas=True) for text in (outcome, message)]
    return pa.table(columns, schema=label_schema(simulator))


def to_frame(
    simulator: Simulator, labels: pa.Table, reading: Reading | None = None
) -> pd.DataFrame:
    """Plain NumPy columns unless a value is missing; ``message`` only where there is one."""
    if labels[MESSAGE].null_count == len(labels):
        labels = labels.drop_columns(MESSAGE)
    if recorder := traits(simulator).recorder:
        outputs = (reading or recorder.reading()).frame(labels[RECORD].to_pylist())
        return pd.concat(
            [outputs, labels.drop_columns(RECORD).to_pandas(use_threads=False)], axis=1
        )
    frame = labels.to_pandas(use_threads=False)
    for name, kind in simulator.outputs.items():
        if kind in _NULLABLE and labels[name].null_count:
            frame[name] = frame[name].astype(_NULLABLE[kind])
    return frame


def with_inputs(simulator: Simulator, points: np.ndarray, labels: pd.DataFrame) -> pd.DataFrame:
    inputs = pd.DataFrame(points, columns=list(simulator.inputs), copy=True)
    return pd.concat([inputs, labels], axis=1, **_NO_COPY)


def with_gaps(simulator: Simulator, labels: pd.DataFrame) -> pd.DataFrame:
    """The same labels in column types that could hold a failed row."""
    labels = labels.assign(**{MESSAGE: labels.get(MESSAGE)})
    types = {MESSAGE: "string"}
    for name, kind in simulator.outputs.items():
        columns = [name] if name in labels and output_of(name) != name else elements(labels, name)
        if not columns:
            labels.insert(list(labels).index(OUTCOME), name, np.nan)
        elif kind is bool or (kind is int and columns == [name]):
            types |= dict.fromkeys(columns, _NULLABLE[kind])
    return labels.astype(types)


def label_directly(simulator: Simulator, points: pd.DataFrame) -> pd.DataFrame:
    """Label in this process, without the cache."""
    values = points[list(simulator.inputs)].to_numpy(dtype=float)
    labels = to_frame(simulator, simulate(simulator, values.copy(order="F")))
    return with_inputs(simulator, values, labels)
