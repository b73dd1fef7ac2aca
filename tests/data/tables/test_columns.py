import numpy as np
import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.data.tables import conform, match_columns, match_label


def test_a_frame_gets_the_wanted_names_and_floats_and_is_not_changed_itself():
    given = pd.DataFrame({"Load MW": [1, 2], "on": [True, "0"], 3: ["a", "b"]}, index=["x", "x"])
    frame = conform(given, ["load_mw", "on"])
    assert frame.to_dict("list") == {"load_mw": [1.0, 2.0], "on": [1.0, 0.0], 3: ["a", "b"]}
    assert frame["load_mw"].dtype == float and list(frame.index) == ["x", "x"]
    assert given["Load MW"].dtype == np.int64


@pytest.mark.parametrize("bad", [np.nan, None, pd.NA, np.inf, "high", [1, 2]])
def test_a_value_that_is_no_finite_number_is_named_by_row_and_column(bad):
    with pytest.raises(InputError, match="the loads, row 2, column 'a'"):
        conform(pd.DataFrame({"a": [1.0, bad]}), ["a"], "the loads")


def test_names_that_differ_only_in_case_can_be_separate_columns():
    assert match_columns(["p", "P"], ["P", "p"], "t") == {"P": 1, "p": 0}
    with pytest.raises(InputError, match="no column 'p'"):
        match_columns(["P"], ["P", "p"], "t")
    with pytest.raises(InputError, match="more than once"):
        match_columns(["Gen", "GEN"], ["gen"], "t")


@pytest.mark.parametrize(("has", "wanted"), [("line_1_12", "line_11_2"), ("delta-", "delta")])
def test_a_different_name_is_never_taken_for_the_wanted_one(has, wanted):
    with pytest.raises(InputError, match="no column"):
        match_columns([has], [wanted], "t")


@pytest.mark.parametrize(
    ("values", "wanted", "expected"),
    [
        ([" Stable", "STABLE.", "unstable", None], "stable", [1, 1, 0, 0]),
        (["TRUE", 1, 1.0, "1", "yes", 0, np.nan], True, [1, 1, 1, 1, 1, 0, 0]),
        (pd.array([True, False, None], "boolean"), "False", [0, 1, 0]),
        (np.array([2, 1, -1]), "-1", [0, 0, 1]),
        ([], "x", []),
    ],
)
def test_labels_match_in_any_spelling(values, wanted, expected):
    found = match_label(values, wanted)
    assert found.dtype == bool and found.tolist() == expected
