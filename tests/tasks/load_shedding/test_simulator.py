from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.load_shedding.settings import LoadSheddingSettings
from orchestrator_tasks.load_shedding.task import LoadShedding

from benchmarks._frequency_oracle import RELAYS, UNITS, adaptive
from orchestrator import InputError

# From a separate implementation of the equations in docs/studies/load_shedding.md, to 4 decimals.
REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))


def build(**settings):
    return LoadShedding(LoadSheddingSettings(**settings))


def test_it_reproduces_the_reference_rows(island):
    labels = island.simulator.simulate(REFERENCE)
    np.testing.assert_allclose(labels, REFERENCE[labels.columns], atol=6e-5, rtol=0)
    assert ((labels["shed_mw"] == 0) == (REFERENCE["shed_mw"] == 0)).all()


def test_it_agrees_with_an_adaptive_integrator(island, island_rows):
    rows = island_rows.head(20)
    shed, nadir = np.transpose([adaptive(p) for p in rows[list(island.simulator.inputs)].values])
    assert len(set(np.round(shed / rows["demand_mw"], 6))) >= 3
    np.testing.assert_allclose(rows["shed_mw"], shed, atol=1e-9)
    np.testing.assert_allclose(rows["nadir_hz"], nadir, atol=0.033)


def test_a_label_does_not_depend_on_its_batch(island, island_rows):
    for rows in (island_rows[7:8], island_rows[90:20:-1], island_rows[:0]):
        labels = island.simulator.simulate(rows)
        pd.testing.assert_frame_equal(labels, rows[labels.columns], check_exact=True)


def test_a_trace_starts_with_the_inertial_slope_and_ends_with_the_label(island):
    row, trace = REFERENCE.iloc[0], island.simulator.trace(REFERENCE)
    slope = (trace["frequency_hz"][1] - 50) / 0.01
    assert slope == pytest.approx(-50 * row["lost_mw"] / (2 * row["inertia_mws"]), rel=0.01)
    ends = [trace["frequency_hz"].min(), *trace.iloc[-1]]
    assert ends == pytest.approx([row["nadir_hz"], 30, row["final_hz"], row["shed_mw"]], abs=1e-4)


def test_a_60_hz_copy_of_the_island_sheds_the_same():
    relays = RELAYS.assign(**(1.2 * RELAYS[["below_hz", "slope_hz_per_s"]]))
    labels = build(nominal_hz=60, relays=relays.to_dict("records")).simulator.simulate(REFERENCE)
    np.testing.assert_allclose(labels["shed_mw"], REFERENCE["shed_mw"], atol=1e-4)
    np.testing.assert_allclose(labels["nadir_hz"], 1.2 * REFERENCE["nadir_hz"], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lost_unit": 4}, "lost_unit is 4, but that unit is off"),
        ({"lost_unit": 12}, "not a whole number from 1 to 11"),
        ({"lost_unit": 1.5}, "not a whole number"),
        ({"unit_1_mw": 3.9}, "unit_1_mw is 3.9, outside the unit's limits of 2.35 to 3.82"),
        ({"unit_4_mw": 1.0}, "unit_4_mw is 1, outside"),
        ({"unit_4_mw": -3.0}, "unit_4_mw is -3, outside"),
        ({"demand_mw": 20.0}, "demand_mw is 20, less than the 26.53 MW"),
        ({"demand_mw": np.nan}, "demand_mw is not a number"),
        ({f"unit_{i}_mw": 0.0 for i in (2, 6, 7, 10)}, "unit 3 is the only one running"),
    ],
)
def test_a_senseless_outage_is_refused_by_its_row(island, change, message):
    points = REFERENCE.head(4).astype(float)
    points.loc[2, list(change)] = list(change.values())
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        island.simulator.check(points)


def test_tables_and_rows_give_the_same_simulator_and_changes_give_another(island, tmp_path):
    path = tmp_path / "units.csv"
    UNITS.iloc[:, ::-1].rename(columns=str.upper).to_csv(path, sep=";", decimal=",", index=False)
    same = build(units=path, relays=RELAYS.to_dict("records"), price_per_mw=99)
    assert same.simulator.fingerprint == island.simulator.fingerprint
    changed = [
        build(breaker_s=0.1),
        build(relays=RELAYS.assign(delay_s=1).to_dict("records")),
        build(units=UNITS.assign(inertia_s=2).to_dict("records")),
    ]
    assert len({task.simulator.fingerprint for task in [island, *changed]}) == 4


@pytest.mark.parametrize(
    ("name", "column", "value", "message"),
    [
        ("units", "min_mw", 9, r"row 2: min_mw \(9\) is above max_mw"),
        ("units", "inertia_s", 0, "row 2: inertia_s is 0, but it must be greater than 0"),
        ("units", "a2_s2", 0.01, "row 2: the governor .* too short for task.step_s"),
        ("relays", "block", 1, "row 2: block 1 is 0.4 % of the demand here, and 6 %"),
        ("relays", "below_hz", 59, "row 2: below_hz is 59, but must lie under"),
        ("relays", "slope_hz_per_s", 1.8, "row 2: slope_hz_per_s is 1.8"),
        ("days", "demand_mw", 150, "row 2: demand of 150 MW .* cannot be met"),
    ],
)
def test_a_bad_table_is_refused_by_its_file_and_row(island, tmp_path, name, column, value, message):
    table = {"units": UNITS, "relays": RELAYS, "days": island.days}[name].copy()
    table.loc[1, column] = value
    table.to_csv(tmp_path / "mine.csv", index=False)
    with pytest.raises(InputError, match=f"mine.csv: {message}"):
        build(**{name: tmp_path / "mine.csv"})
