"""Tables as Excel users make them: in a code page, with units on top and totals below."""

import openpyxl
import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.data.tables import delimited, read_chunks, read_table

COLUMNS = ["gen_mw", "load_mw"]
HEADER, ROWS = "site,gen_mw,load_mw\n", "a,1.5,10\nb,2.25,20\nc,3,45\n"
VALUES = [[1.5, 10], [2.25, 20], [3, 45]]


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "rows.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return tmp_path / "rows.csv"

    return save


@pytest.mark.parametrize("columns", [COLUMNS, None])
@pytest.mark.parametrize(
    ("site", "encoding"),
    [("Süd – Œ", "cp1252"), ("Łódź", "cp1250"), ("Север", "cp1251"), ("東京、表", "cp932")],
)
def test_a_code_page_in_other_columns_leaves_the_numbers(save, caplog, site, encoding, columns):
    text = f"{site};gen_mw;load_mw\n{site};1,5;10\nb;2,25;20\nc;3;45\n"
    frame = read_table(save(text, encoding), columns)
    assert frame[COLUMNS].to_numpy().tolist() == VALUES
    assert (frame.iloc[0, 0] == site) == (encoding == "cp1252")
    (note,) = caplog.messages
    assert "not UTF-8" in note and "ORCHESTRATOR_ENCODING" in note


@pytest.mark.parametrize(
    ("name", "encoding"), [("moc_łączna", "cp1250"), ("мощность", "cp1251"), ("功率", "gbk")]
)
def test_a_name_in_another_code_page_is_refused_until_that_is_named(
    save, monkeypatch, caplog, name, encoding
):
    path = save(f"{name};note\n1,5;{name}\n", encoding)
    with pytest.raises(InputError, match=f"no column '{name}'"):
        read_table(path, [name])
    assert "ORCHESTRATOR_ENCODING" in caplog.text
    monkeypatch.setenv("ORCHESTRATOR_ENCODING", encoding)
    assert read_table(path, [name]).to_dict("records") == [{name: 1.5, "note": name}]


@pytest.mark.parametrize("name", ["Größe", "café", "Øst", "año", "élève", "€"])
def test_western_names_need_no_setting(save, name):
    path = save(f"{name};note\n1,5;{name}\n", "cp1252")
    assert read_table(path).to_dict("records") == [{name: 1.5, "note": name}]


def test_signs_of_units_and_spaces_in_numbers_are_read_in_a_code_page(save):
    frame = read_table(save("T (°C);t (µs)\n1\xa0234,5;2\n", "cp1252"))
    assert frame.to_dict("records") == [{"T (°C)": 1234.5, "t (µs)": 2}]


@pytest.mark.parametrize("columns", [COLUMNS, None])
@pytest.mark.parametrize(
    "units", [",MW,MW", "unit,[MW],(MW)", "-,in MW,-", ",MW,", ",-,-", ",MW,Megawatt"]
)
def test_a_row_of_units_is_skipped_and_named(save, caplog, units, columns):
    frame = read_table(save(f"{HEADER}{units}\n{ROWS}"), columns)
    assert frame[COLUMNS].to_numpy().tolist() == VALUES
    (note,) = caplog.messages
    assert "rows.csv, line 2: skipped a row of units" in note


def test_a_labelled_row_of_units_is_not_taken_for_the_header(save):
    frame = read_table(save(f",gen_mw,load_mw\nunit,MW,MW\n{ROWS}"))
    assert frame[COLUMNS].to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (",kW,MW", "gives 'kW' for the column 'gen_mw'"),
        (",MW,%", "gives '%' for the column 'load_mw'"),
        (",1000 MW,MW", "line 2"),
        ("x,n/a,n/a", "line 2"),
        ("x,#REF!,#REF!", "line 2"),
        ("x,,", "line 2"),
        ("x,-,-", "line 2"),
        ("x,m,7", "'m' is not a number"),
        ("x,5 MW,7 MW", "line 2"),
    ],
)
def test_other_units_and_a_broken_first_row_are_refused(save, first, message):
    with pytest.raises(InputError, match=message):
        read_table(save(f"{HEADER}{first}\n{ROWS}"), COLUMNS)


@pytest.mark.parametrize("columns", [COLUMNS, None])
@pytest.mark.parametrize(
    "end",
    [
        "Total,6.75,75",
        "\nGrand Total:,6.8,75",
        "Summe,,75",
        "Total,6.75,25",
        "Total (MW),6.75,75",
        ",Total,75",
        ",6.75,75",
        "Total,6.75,75\nAverage,2.25,25\nMax,3,45",
    ],
)
def test_totals_are_skipped_and_named(save, caplog, end, columns):
    frame = read_table(save(f"{HEADER}{ROWS}{end}\n"), columns)
    assert frame[COLUMNS].to_numpy().tolist() == VALUES
    assert len(caplog.messages) == len(end.strip().splitlines())
    assert all("skipped a row of totals" in note for note in caplog.messages)


@pytest.mark.parametrize("end", ["Total,4,30", "Total,,30", "Total,3,45"])
def test_a_total_that_does_not_add_up_is_refused(save, end):
    with pytest.raises(InputError, match=r"line 5: .* not the sum of the rows above"):
        read_table(save(f"{HEADER}{ROWS}{end}\n"), COLUMNS)


@pytest.mark.parametrize("end", ["max,4,50", "mean,2.25,25", "Total outage,0,0", "d,600,9000"])
def test_a_last_row_of_data_stays(save, caplog, end):
    assert len(read_table(save(f"{HEADER}{ROWS}{end}\n"), COLUMNS)) == 4
    assert not caplog.messages


def test_sums_without_a_label_go_if_they_are_beyond_chance_and_else_get_a_warning(save, caplog):
    rows = "".join(f"{k},{k * k}\n" for k in range(1, 7))
    assert len(read_table(save(f"a,b\n{rows}21,91\n"))) == 6
    assert len(read_table(save("a,b\n1,1\n2,2\n3,3\n6,6\n"))) == 4
    assert "skipped" in caplog.messages[0] and "read as data" in caplog.messages[1]
    with pytest.raises(InputError, match="line 8: the last row is the sum"):
        read_table(save("a\n1\n2\n3\n4\n5\n6\n21\n"))


def test_chunks_leave_out_the_same_rows(save, caplog, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 30)
    rows = "".join(f"Süd;{k},5;1.000\n" for k in range(50))
    path = save(f"site;gen_mw;load_mw\n;MW;MW\n{rows}Summe;1.250,0;50.000\n", "cp1252")
    frame = pd.concat(read_chunks(path, COLUMNS, 16))
    assert frame.to_numpy().tolist() == [["Süd", k + 0.5, 1000] for k in range(50)]
    assert len(caplog.messages) == 3


def test_a_workbook_loses_its_units_and_totals_too(tmp_path, caplog):
    book = openpyxl.Workbook()
    for row in [COLUMNS, ["MW", "MW"], *VALUES, ["Total", "=SUM(B3:B5)"]]:
        book.active.append(row)
    book.save(tmp_path / "rows.xlsx")
    assert read_table(tmp_path / "rows.xlsx", COLUMNS).to_numpy().tolist() == VALUES
    assert "sheet row 2" in caplog.messages[0] and "sheet row 6" in caplog.messages[1]
