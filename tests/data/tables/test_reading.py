import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from orchestrator import InputError
from orchestrator.data.tables import delimited, read_chunks, read_table, reading, workbooks

COLUMNS = ["gen_mw", "load_mw"]
CLEAN = "site,gen_mw,load_mw,ok\nSüd,649.32,1101.28,True\nNord,-0.125,3000,False\n"
EXPECTED = pd.DataFrame(
    {
        "site": ["Süd", "Nord"],
        "gen_mw": [649.32, -0.125],
        "load_mw": [1101.28, 3000.0],
        "ok": [True, False],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1101", "1.101").replace("3000", "3.000"),
    "thousands spaces": GERMAN.replace("1101", "1\u202f101"),
    "thousands commas": CLEAN.replace("1101.28", '"1,101.28"').replace("3000", '"3,000"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Dispatch, March,,\n,,,\n# exported 2024\n" + CLEAN,
    "title in a code page": f"Lastfälle\n\n{CLEAN}".encode("cp1252"),
    "Windows code page": CLEAN.encode("cp1252"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("649.32", '"649.32"'),
    "typographic signs": CLEAN.replace("-", "\N{MINUS SIGN}").replace("649", "６４９"),
    "spreadsheet booleans": CLEAN.replace("True", "TRUE").replace("False", "FALSE"),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="rows.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "rows.xlsx")
        return tmp_path / "rows.xlsx"

    return workbook


@pytest.mark.parametrize("columns", [COLUMNS, None])
@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(save, form, columns):
    assert_frame_equal(read_table(save(SAVED[form]), columns), EXPECTED, check_exact=True)


def test_wanted_columns_are_found_in_any_spelling_and_order(save):
    frame = read_table(save("Load (MW) ,GEN_MW\n1,2\n"), COLUMNS)
    assert frame.to_dict("records") == [{"gen_mw": 2.0, "load_mw": 1.0}]


def test_other_columns_keep_their_codes_and_gaps(save):
    text = 'x,id,count,,note,note,flag\n1,007,5,,"a\nb",c,true\n2,12,6,1.5,,d,\n'
    frame = read_table(save(text), ["x"])
    assert frame["id"].tolist() == ["007", "12"]
    assert frame["count"].dtype == np.int64
    np.testing.assert_equal(frame["column 4"].to_numpy(), [np.nan, 1.5])
    assert frame["note"].tolist() == ["a\nb", None]
    assert frame["note (column 6)"].tolist() == ["c", "d"]
    assert frame["flag"].tolist() == [True, pd.NA]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a,b\n1.234,5\n", [1.234, 5]),
        ("a;b\n1.234;0,5\n", [1234, 0.5]),
        ("a;b\n1.234;0.5\n", [1.234, 0.5]),
        ("a;b\n1,234;0,5\n", [1.234, 0.5]),
        ('a,b,buses\n1.234,5,"1,2"\n', [1.234, 5]),
    ],
)
def test_three_decimals_are_told_from_thousands_by_the_rest_of_the_file(save, text, values):
    assert read_table(save(text), ["a", "b"]).loc[0, ["a", "b"]].tolist() == values


def test_a_single_column_may_have_decimal_commas(save):
    assert read_table(save("a\n1,5\n2,25\n"), ["a"])["a"].tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;5\n", "'1.234' is ambiguous: it could be 1.234 or 1234"),
        ('a,b\n"1,234",5\n', "'1,234' is ambiguous"),
        ("a\tb\n1.234\t0,5\n", "'1.234' is ambiguous"),
        ('a,b\n1.234,5\n"1,5",5\n', "row 2 .* decimal comma, but '1.234' in row 1"),
        ("a,b\n1,5,2,5\n", "line 2: 4 cells, but the header has 2. With decimal commas"),
        ("a,b,c\n1,2,3\n1,2", "line 3: 2 cells, but the header has 3"),
        ('a,b,c\n1,2,"open\n3,4,x\n', "line 2: a quote is not closed"),
        ("a,b\n1,10²\n", "'10²' is not a number"),
        ("a,b\n1,1e999\n", "'1e999' is not a finite number"),
        ("a,b\nleft,right\n1,2\n", "holds units or a second header"),
        ("id,a,b\nx,1,2\nTotal,5,7\n", "line 3: .* row of totals"),
        ("a,bb\n1,2\n", "no column 'b'. Is it 'bb'"),
        ("a,b,a\n1,2,3\n", "column 'a' more than once"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        (b"\xef\xbb\xbfa,b,c\n1,2,S\xfcd\n", "no column 'a'"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "damaged"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0), "compressed"),
        (b"PK\x03\x04 cut short", "not an xlsx workbook"),
        (b"PAR1\x15 cut short", "not a Parquet file"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_name_and_the_cause(save, content, message):
    with pytest.raises(InputError, match=f"rows.csv.*{message}"):
        read_table(save(content), ["a", "b"])


def test_bad_cells_are_reported_together_by_row_line_and_column(save):
    with pytest.raises(InputError) as caught:
        read_table(save("Title\n\na,b\n1,2\n\n3,x\n,4\n" + "nan,1\n" * 20), ["a", "b"])
    lines = [line.strip() for line in str(caught.value).splitlines()]
    assert lines[0].endswith("rows.csv has 22 problems:")
    assert lines[1] == "row 2 (line 6), column 'b': 'x' is not a number"
    assert lines[2] == "row 3 (line 7), column 'a': the value is missing"
    assert lines[-1] == "and 12 more"


def test_a_named_code_page_serves_only_files_that_are_not_unicode(save, monkeypatch):
    monkeypatch.setenv("ORCHESTRATOR_ENCODING", "cp1252")
    for encoding in ("cp1252", "utf-8"):
        assert_frame_equal(read_table(save(CLEAN.encode(encoding))), EXPECTED)


def test_a_missing_file_and_a_folder_are_bad_input(tmp_path):
    with pytest.raises(InputError, match="there is no file"):
        read_table(tmp_path / "none.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize("columns", [COLUMNS, None])
def test_a_workbook_gives_the_sheet_that_holds_the_table(workbook, columns):
    table = [[None, *row] for row in [list(EXPECTED), *EXPECTED.to_numpy().tolist()]]
    path = workbook(notes=[["Read me"]], hidden=table[:2], data=[["Dispatch"], [], *table])
    assert_frame_equal(read_table(path, columns), EXPECTED, check_exact=True)


def test_two_sheets_that_both_fit_are_ambiguous(workbook):
    with pytest.raises(InputError, match=r"several sheets \('May', 'June'\)"):
        read_table(workbook(May=[["a"], [1]], June=[["a"], [2]]), ["a"])


def test_parquet_is_matched_and_checked_like_text(tmp_path):
    path = tmp_path / "rows.parquet"
    EXPECTED.rename(columns={"gen_mw": "Gen MW"}).set_axis([7, 3]).to_parquet(path)
    assert_frame_equal(read_table(path, COLUMNS), EXPECTED)
    EXPECTED.assign(load_mw=[1, None]).to_parquet(path)
    with pytest.raises(InputError, match=r"rows\.parquet, row 2, column 'load_mw'"):
        read_table(path, COLUMNS)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_chunks_join_to_the_whole_table_and_agree_on_types(tmp_path, monkeypatch, name):
    monkeypatch.setattr(delimited, "_BLOCK", 90)
    frame = pd.DataFrame({"x": np.random.default_rng(0).random(50), "late": [*range(49), "x"]})
    frame = frame.astype({"late": str}).assign(note=["plain"] * 25 + ['two\n"lines"\nmore'] * 25)
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(tmp_path / name, index=False)
    chunks = list(read_chunks(tmp_path / name, ["x"], 16))
    assert [len(chunk) for chunk in chunks] == [16, 16, 16, 2]
    assert_frame_equal(pd.concat(chunks), frame, check_exact=True)


def test_a_bad_last_row_is_found_before_the_first_chunk(save, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 20)
    with pytest.raises(InputError, match=r"row 41 \(line 82\)"):
        next(read_chunks(save("a,b\n" + "1,2\n\n" * 40 + "1,x\n"), ["a", "b"], 5))


def test_the_size_limit_spares_a_table_that_is_read_in_chunks(save, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 50)
    with pytest.raises(InputError, match="the limit is 50"):
        read_table(save(CLEAN))
    assert len(list(read_chunks(save(CLEAN), COLUMNS, 1))) == 2


def test_overlong_lines_and_workbooks_that_unpack_too_far_are_refused(save, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 4,000,000 characters"):
        read_table(save("a" * 4_000_001))
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 1_000_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 3_000_000)
    with pytest.raises(InputError, match="unpacks to 3 MB"):
        read_table(tmp_path / "big.xlsx")
