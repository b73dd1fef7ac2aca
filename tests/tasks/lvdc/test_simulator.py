from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from orchestrator_tasks.lvdc.settings import LvdcSettings
from orchestrator_tasks.lvdc.task import Lvdc

from orchestrator import InputError

# Rows from an independent implementation of the model in docs/studies/lvdc.md, rounded.
REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))


def simulator(**settings):
    return Lvdc(LvdcSettings(**settings)).simulator


def test_the_margins_match_the_reference_rows():
    labels = simulator().simulate(REFERENCE)
    assert labels["stable"].tolist() == REFERENCE["stable"].tolist()
    for column in ("gain_margin_db", "phase_margin_deg"):
        np.testing.assert_allclose(labels[column], REFERENCE[column], atol=0.05)


def test_the_required_margins_are_settings_and_change_the_fingerprint():
    strict = simulator(phase_margin_deg=70)
    expected = REFERENCE["stable"] & (REFERENCE["phase_margin_deg"] >= 70)
    assert strict.simulate(REFERENCE)["stable"].tolist() == expected.tolist()
    others = (simulator(), simulator(circuit={"bus_v": 400}))
    assert len({one.fingerprint for one in (strict, *others)}) == 3


def test_a_reserve_adds_a_stricter_label_and_leaves_stable_alone():
    labels = simulator(reserve_deg=20).simulate(REFERENCE)
    assert labels["stable"].tolist() == REFERENCE["stable"].tolist()
    expected = REFERENCE["stable"] & (REFERENCE["phase_margin_deg"] >= 65)
    assert labels["stable_with_reserve"].tolist() == expected.tolist()


def right_poles(row):
    """The roots of the bus's total admittance, with each dead time as a Padé fraction."""
    s, one = Polynomial([0, 1e4]), Polynomial([1])
    cable, branches = 3.5e-3 + 0.6e-6 * s, []
    for name in ("ac", "pv"):
        x = s * row[f"n_{name}"] * 1e-5
        ahead, behind = (
            1 + y / 2 + y**2 / 9 + y**3 / 72 + y**4 / 1008 + y**5 / 30240 for y in (-x, x)
        )
        lag = one + s * row[f"c_{name}_f"] * row[f"esr_{name}_ohm"]
        control = (one + s / (2 * np.pi * row[f"fc_{name}_hz"])) * behind
        top = s * row[f"c_{name}_f"] * control + row[f"k_{name}"] / 0.72 * ahead * lag
        branches.append((top, lag * control + top * cable * row[f"l_{name}_m"]))
    for name in ("load1", "load2"):
        lag = one + s * 40e-6 * 20e-3
        top = s * 40e-6 - row[f"p_{name}_w"] / 380**2 * lag
        branches.append((top, lag + top * cable * row[f"l_{name}_m"]))
    total, common = 0 * one, one
    for top, bottom in branches:
        total, common = total * bottom + top * common, common * bottom
    return int((total.roots().real > 0).sum())


def test_growing_modes_are_the_right_hand_roots_of_the_circuit():
    task = Lvdc(LvdcSettings(sampling="log"))
    points = task.designs.points(task.instances(40, np.random.default_rng(0)).to_numpy())
    expected = [right_poles(row) for _, row in points.iterrows()]
    assert task.simulator.growing_modes(points).tolist() == expected
    assert any(expected) and not all(expected)


@pytest.mark.parametrize(
    ("column", "value"), [("c_pv_f", 0.0), ("l_ac_m", -1.0), ("p_load1_w", np.nan)]
)
def test_a_row_that_is_no_circuit_is_named(column, value):
    points = REFERENCE.copy()
    simulator().check(points)
    points.loc[2, column] = value
    with pytest.raises(InputError, match=f"row 3: {column}"):
        simulator().check(points)
