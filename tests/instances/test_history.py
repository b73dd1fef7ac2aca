"""Histories as people export them give the clean file's instances, or the cause."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from orchestrator import InputError
from orchestrator.contract.calls import CallPlan, Input
from orchestrator.instances.history import History, declared, spread_over

TIME = pd.date_range("2023-05-08", periods=24 * 9, freq="h")
LOAD = np.arange(len(TIME)) + 0.5


def history(folder, table, periods=1, **options):
    pd.DataFrame(table).to_csv(folder / "h.csv", index=False, **options)
    names = declared(folder / "h.csv", {}, set())
    plan = CallPlan(tuple(Input(name, "instance") for name in names), periods)
    return History(folder / "h.csv", plan, None)


def loads(found):
    return pd.concat([found.held_out.earlier, found.held_out.rows]).iloc[:, 0].tolist()


def intervals(form):
    return TIME.strftime(form) + " - " + (TIME + TIME.freq).strftime(form)


TIMES = {
    "ISO": {"time": TIME},
    "offset": {"utc": TIME.strftime("%Y-%m-%dT%H:%M:%S+02:00")},
    "ENTSO-E": {"Time (CET/CEST)": intervals("%d.%m.%Y %H:%M")},
    "new ENTSO-E": {"MTU": intervals("%d/%m/%Y %H:%M:%S"), "Area": "BZN|DE-LU"},
    "AEMO": {"REGION": "SA1", "SETTLEMENTDATE": TIME.strftime("%Y/%m/%d %H:%M:%S")},
    "American": {"when": TIME.strftime("%m/%d/%y %I:%M %p")},
    "month names": {"when": TIME.strftime("%d-%b-%Y %H:%M")},
    "two columns": {"Date": TIME.strftime("%d/%m/%Y"), "Time": TIME.strftime("%H:%M")},
    "date and period": {"date": TIME.strftime("%Y%m%d"), "period": TIME.hour},
    "Unix": {"timestamp": (TIME - pd.Timestamp(0)).total_seconds()},
}


@pytest.mark.parametrize("columns", TIMES.values(), ids=TIMES)
def test_rows_come_in_time_order_and_once_however_the_time_is_written(tmp_path, columns):
    table = pd.DataFrame({**columns, "load": LOAD})
    overlapping = pd.concat([table[:100], table[100:101], table[100:]])[::-1]
    found = history(tmp_path, overlapping, periods=24)
    assert loads(found) == list(LOAD) and found.held_out.span.startswith("2023-05-14 to 2023-05-16")
    assert found.held_out.notes == (
        "Rows that repeat an earlier one, with its time, count once: 1.",
    )


def test_a_counter_that_runs_backwards_is_turned_round(tmp_path):
    assert loads(history(tmp_path, {"day": [5, 4, 3, 2], "load": [9, 8, 7, 6]})) == [6, 7, 8, 9]


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
@pytest.mark.parametrize(("start", "odd"), [("2023-03-23", "03-26"), ("2023-10-26", "10-29")])
def test_a_day_of_23_or_25_hours_or_with_a_gap_shifts_no_other(tmp_path, form, start, odd):
    end = pd.Timestamp(start) + pd.Timedelta(days=9)
    time = pd.date_range(start, end, freq="h", tz="Europe/Berlin", inclusive="left").delete(30)
    table = {"time": time.strftime(form), "load": time.hour + np.arange(len(time)) / 1000}
    days = history(tmp_path, table, periods=24)
    assert list(map(int, loads(days))) == list(range(24)) * 7 and odd in days.held_out.notes[0]
    assert loads(history(tmp_path, table)) == pytest.approx(list(table["load"]))


def test_a_portals_column_gets_a_name_and_one_without_values_is_left_out(tmp_path):
    table = {"": range(len(LOAD)), "Actual Load [MW] - BZN|XX": LOAD, "Coal": "n/e", "Oil": None}
    assert list(history(tmp_path, table).held_out.rows) == ["actual_load_mw_bzn_xx"]


@pytest.mark.parametrize(
    ("table", "periods", "cause"),
    [
        ({"load": [1, 2, 3], "wind": [1, "n/e", 3]}, 1, "row 2 .*'wind': 'n/e' is not a number"),
        ({"load": [1, 2, 3], "wind": ["-", "-", 3]}, 1, "'wind': '-' is not a number"),
        ({"load": [1, 2, 3], "wind": [1, None, 3]}, 1, "'wind': the value is missing"),
        ({"time": TIME[:4].repeat(2), "zone": list("ab") * 4, "load": range(8)}, 1, "of one zone"),
        ({"time": [*TIME[:3], "soon"], "load": range(4)}, 1, "row 4, column 'time': 'soon'"),
        ({"date": ["1 Mai 2023", "2 Mai 2023"], "load": [1, 2]}, 1, "not a time that can be read"),
        ({"date": ["02/01/2023", "01/02/2023", "03/03/2023", "01/01/2023"], "load": 1}, 1, "first"),
        ({"time": TIME[13:], "load": LOAD[13:]}, 24, "not clear when a day begins"),
        ({"date": TIME.date[::-1], "load": LOAD}, 24, "newest day first"),
    ],
)
def test_what_cannot_be_read_for_sure_is_named(tmp_path, table, periods, cause):
    with pytest.raises(InputError, match=cause):
        history(tmp_path, table, periods)


@pytest.mark.parametrize("sizes", [[24] * 10, [200] + [1] * 40, [3, 24, 24, 150, 39]], ids=str)
@pytest.mark.parametrize("bad", [slice(24), slice(-24, None), slice(None, None, 10)], ids=str)
def test_a_sample_spread_over_days_misses_failures_no_more_often_than_independent_draws(sizes, bad):
    days, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(0)
    fails = np.zeros(240, dtype=bool)
    fails[bad] = True
    missed = sum(not fails[spread_over(days, rng)[:28]].any() for _ in range(200))
    assert missed <= binom.ppf(0.999, 200, 0.9**28)


def test_no_day_gives_a_second_instance_before_all_have_given_one():
    days = np.arange(240) // 24
    assert sorted(days[spread_over(days, np.random.default_rng(0))[:10]]) == list(range(10))
