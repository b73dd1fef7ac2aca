"""What a function may return, and which point each row of a batch belongs to."""

import datetime
import enum

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from orchestrator import InputError
from orchestrator.simulators.batches import in_order, split
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.returned import Batch, outputs, plain
from tests.custom.studies import labels, task_of

POINTS = [{"g": 5.004, "tap": 1}, {"g": 1.001, "tap": 2}, {"g": 3.0, "tap": 0}]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (xr.DataArray(1.5, attrs={"units": "pu"}), 1.5),
        (xr.DataArray([1, 2]), [1, 2]),
        (xr.DataArray([[1, 2]], {"bus": ["a"]}, ("bus", "phase")), {"a": [1, 2]}),
        (xr.Dataset({"a": 1.0}), {"a": 1.0}),
        (pa.array([1.0, 2.0]), {"0": 1.0, "1": 2.0}),
        (enum.Enum("State", {"OK": "stable"}).OK, "stable"),
        (pd.NaT, None),
    ],
)
def test_a_librarys_value_keeps_its_numbers_and_labels(value, expected):
    assert outputs({"v": value}, ["v"], plain) == {"v": expected}


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (pd.Timedelta(milliseconds=50), "Timedelta"),
        (datetime.timedelta(seconds=1), "timedelta"),
        (np.array([50], "timedelta64[ns]"), "timedelta64"),
        (pd.Series(pd.to_timedelta([1], "s")), "Timedelta"),
        (xr.DataArray(np.timedelta64(5, "ns")), "timedelta64"),
        (pd.Timestamp("2026-01-01"), "Timestamp"),
        (type("Quantity", (), {"value": 3.0, "unit": "kV"})(), "Quantity"),
        (np.array([1j]), "complex"),
        ({1, 2}, "set"),
    ],
)
def test_a_value_that_cannot_be_used_is_refused_by_name_and_type(value, kind):
    with pytest.raises(TypeError, match=f"^v holds a value of type {kind}"):
        outputs({"v": value}, ["v"], plain)
    assert outputs({"v": value, "w": 1}, ["w"], plain) == {"v": None, "w": 1}


def flows(function):
    result, unclear = Batch(pd.DataFrame(POINTS)).answer(function, ["flow"])
    rows = in_order(split(result, 3, ["flow"]), POINTS)
    return None if unclear else [row["flow"] if isinstance(row, dict) else row for row in rows]


def solved(table):
    return table.sort_values("g").assign(flow=[10, 30, 50])


def sorted_in_place(table):
    table.sort_values("g", inplace=True)
    return [10, 30, 50]


ORDERS = {
    "index and inputs": solved,
    "index": lambda t: solved(t)[["flow"]],
    "a Series": lambda t: solved(t).flow,
    "a dict of Series": lambda t: {"flow": solved(t).flow, "other": t.g * 2},
    "inputs": lambda t: solved(t).reset_index(drop=True),
    "rounded inputs": lambda t: solved(t).round(2).drop(columns="tap").to_dict("records"),
    "single precision": lambda t: solved(t).astype("float32")[["g", "flow"]].to_dict("list"),
    "an input as index": lambda t: solved(t).groupby("tap").flow.sum(),
    "two inputs as index": lambda t: solved(t).set_index(["g", "tap"]),
    "an unnamed index of inputs": lambda t: pd.Series(dict(solved(t)[["g", "flow"]].to_numpy())),
    "xarray": lambda t: solved(t)[["flow"]].to_xarray(),
    "Arrow": lambda t: pa.Table.from_pandas(solved(t), preserve_index=False),
    "a misleading index": lambda t: solved(t).sort_index().set_axis([2, 0, 1]),
    "in order, with another g": lambda t: {"flow": [50, 10, 30], "g": [0.2, 7.7, 2.5]},
    "in order, by other names": lambda t: pd.Series([50, 10, 30], ["c", "a", "b"]),
}


@pytest.mark.parametrize("shown_by", ORDERS)
def test_each_row_of_a_batch_reaches_its_own_point(shown_by):
    assert flows(ORDERS[shown_by]) == [50, 10, 30]


def test_an_xarray_may_have_the_points_along_any_dimension():
    both = xr.DataArray([[10, 30, 50]], {"line": ["a"], "index": [1, 2, 0]})
    assert flows(lambda _: {"flow": both}) == [{"a": 50}, {"a": 10}, {"a": 30}]


def test_an_order_that_cannot_be_told_is_never_guessed(tmp_path):
    assert flows(sorted_in_place) is None
    assert flows(lambda t: {"flow": pd.Series([10, 30, 50]), "g": solved(t).g}) is None
    points = [{"g": 2, "line": "a"}, {"g": 2, "line": "b"}, {"g": 1, "line": "a"}]
    with pytest.raises(CallFailed, match="another order"):
        in_order([{"g": 1}, {"g": 2}, {"g": 2}], points)
    assert in_order(points[::-1], points) == points
    source = "def simulate(p): p = p.sort_values('x'); return {'total': p.x.values, 'x': p.x}"
    with pytest.raises(InputError, match="changed the order"):
        labels(task_of(tmp_path, source, {"batch": 2}), [2, 1])
