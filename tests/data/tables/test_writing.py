import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from orchestrator import InputError
from orchestrator.data.tables import TableWriter, read_table, write_table

NAMES = ["out.csv", "out.TSV", "out.parquet", "out.xlsx"]
TEXTS = ["=1+1", "+x", "-x", "@SUM(A1)", "'=kept", "a;=b", 'say "a,b"\ntwice', "é"]


@pytest.mark.parametrize("name", NAMES)
def test_what_is_written_is_read_back_exactly(tmp_path, name):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=80) * 10.0 ** rng.integers(-300, 300, 80),
            "gaps": [np.nan, 0.1 + 0.2, np.inf, -1.234] * 20,
            "n": np.arange(80) - 40,
            "ok": rng.random(80) < 0.5,
            "=text": TEXTS * 10,
        }
    )
    write_table(frame, tmp_path / "new" / name)
    assert_frame_equal(read_table(tmp_path / "new" / name, ["x"]), frame, check_exact=True)


def test_pandas_reads_the_same_floats_from_our_csv(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)), columns=["a", "b"])
    write_table(frame, tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", float_precision="round_trip")
    assert_frame_equal(found, frame, check_exact=True)


def test_no_text_becomes_a_formula_and_negative_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=name": pd.Categorical([*TEXTS[:4], "\t=x"]), "x": -1.5})
    write_table(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "'+x", "'-x", "'@SUM(A1)", "'\t=x"]
    assert rows[1][1] == "-1.5"
    write_table(frame, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert (sheet["A2"].value, sheet["B2"].value) == ("=1+1", -1.5)


@pytest.mark.parametrize("name", NAMES)
def test_an_earlier_file_survives_a_failure(tmp_path, name):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(KeyboardInterrupt), TableWriter(tmp_path / name) as writer:
        writer.write(pd.DataFrame({"a": [1]}))
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


@pytest.mark.parametrize("name", NAMES)
def test_a_column_may_get_its_first_value_in_a_later_chunk(tmp_path, name):
    with TableWriter(tmp_path / name) as writer:
        writer.write(pd.DataFrame({"a": [1], "message": [None]}))
        writer.write(pd.DataFrame({"a": [2], "message": ["crashed"]}))
    assert read_table(tmp_path / name).to_dict("list") == {
        "a": [1, 2],
        "message": [None, "crashed"],
    }


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.json", "must end in"), (".", "is a folder"), ("file/out.csv", "is a file")],
)
def test_an_impossible_output_is_refused_before_any_work(tmp_path, name, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        TableWriter(tmp_path / name)
