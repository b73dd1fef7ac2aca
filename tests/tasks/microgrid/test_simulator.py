from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest

from orchestrator import InputError
from tests.tasks.microgrid.days import day_of

# Computed by a separate implementation of the model in docs/studies/microgrid.md, which was itself
# checked against pandapower and a backward/forward sweep. Rounded to six decimals.
REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))


@pytest.fixture(scope="module")
def simulator():
    return day_of().simulator


def test_the_outputs_match_the_reference_rows(simulator):
    simulator.check(REFERENCE)
    found = simulator.simulate(REFERENCE)
    pd.testing.assert_frame_equal(found, REFERENCE[list(simulator.outputs)], atol=1e-6, rtol=0)


def test_a_row_does_not_depend_on_its_batch(simulator):
    alone = pd.concat([simulator.simulate(REFERENCE[at : at + 1]) for at in range(25)])
    assert alone.reset_index(drop=True).equals(simulator.simulate(REFERENCE))


def test_pandapower_confirms_an_island_under_the_droop_laws(simulator):
    """With a slack at bus 1 that holds our voltage, pandapower finds it has nothing to supply."""
    row = REFERENCE[:1]  # hour 20: DGs 1 and 3, and storage 2 charging at 0.275 MW
    flows, scenario = simulator.flows(row), 2
    assert simulator.feeder.scenarios[scenario] == "main grid lost, shortage"
    voltage, output = flows.voltage_pu[0, scenario], flows.output_mva[0, scenario]
    net = pandapower.networks.case33bw()
    net.load["scaling"], net.ext_grid["vm_pu"] = 0.503 * 1.1, voltage[0]
    for bus, unit, most in ((8, 0, 2.1), (16, 2, 1.69)):
        mvar = most * (1 - voltage[bus - 1]) / 0.08
        pandapower.create_sgen(net, bus - 1, output[unit].real, mvar)
    wind = 0.2 * 0.073 * 0.9
    for bus, rating, mw in (
        *(
            (30, 1, 0),
            (20, 1, -0.275),
            (11, 0.1, 0),
            (22, 0.1, 0),
            (14, 0.2, wind),
            (31, 0.2, wind),
        ),
    ):
        mvar = rating * np.clip((0.96 - voltage[bus - 1]) / 0.04, 0, 1)
        pandapower.create_sgen(net, bus - 1, mw, mvar)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    np.testing.assert_allclose(net.res_bus["vm_pu"], voltage, atol=1e-8)
    np.testing.assert_allclose(net.res_ext_grid, 0, atol=1e-7)
    assert (output[0].real - 0.5) / 1.6 == pytest.approx((output[2].real - 0.582) / 1.19)


def test_a_bus_that_is_cut_off_alone_is_dark():
    outages = {"end": {"branches": ["17-18"]}}
    simulator = day_of("simplified", outages=outages, storage=[], rules={}).simulator
    found = simulator.simulate(REFERENCE[3:4]).iloc[0]
    assert (found["blackouts"], found["violation"]) == (2, pytest.approx(2 * 0.95))


def test_the_three_cases_share_their_labels_and_other_physics_does_not(simulator):
    assert {day_of(case).simulator.fingerprint for case in ("simplified", "operational")} == {
        simulator.fingerprint
    }
    changes = [
        {"min_voltage_pu": 0.94},
        {"deviations__shortage__load": 1.2},
        {"wind": []},
        {"storage": [{"bus": 30}, {"bus": 21}]},
        {"outages": {"connected": {}}},
    ]
    assert simulator.fingerprint not in {day_of(**c).simulator.fingerprint for c in changes}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hour": 24}, "row 2: hour is 24, and must be a whole number from 0 to 23"),
        ({"dg_1_on": 0.5}, "dg_1_on is 0.5, and must be a whole number"),
        ({"dg_1_mw": 0.2}, "dg_1_mw is 0.2, and must be from 0.5 to 2.1"),
        ({"dg_3_mw": 0.7}, "dg_3_mw is 0.7, and must be 0 while the generator is off"),
        ({"storage_2_mw": -1.5}, "storage_2_mw is -1.5, and must be from -1 to 1"),
    ],
)
def test_a_point_that_makes_no_sense_is_refused(simulator, change, message):
    with pytest.raises(InputError, match=message):
        simulator.check(REFERENCE[1:2].assign(**change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pv": [{"bus": 40, "rating_mva": 1}]}, "task.pv: case33bw has no bus 40"),
        ({"outages": {"storm": {"branches": ["2-9"]}}}, "task.outages.storm: .* no branch 2-9"),
        ({"rules__idle_storage": [3]}, "no storage unit 3"),
        ({"generators": [{"bus": 8, "max_mw": 2}]}, "no generator 3"),
        ({"generators": [{"bus": 8, "max_mw": 2}] * 7}, "at most 6 generators"),
    ],
)
def test_assets_and_outages_that_cannot_be_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        day_of(**change)
