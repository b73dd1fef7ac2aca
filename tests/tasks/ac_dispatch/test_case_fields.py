"""Each field of a case that changes MATPOWER's optimal power flow is modelled or refused."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.ac_dispatch.settings import AcSettings
from orchestrator_tasks.ac_dispatch.task import AcDispatch
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.task import N1Dispatch
from pypower.api import ppoption, runopf

from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.methods.tangents.descent import local_optima, measured
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from tests.tasks.network.cases import written
from tests.tasks.network.test_psse import FEEDER, feeder

SLACK = [1, 0, 0, 200, -200, 1, 100, 1, 300, 0]
CHEAP = [2, 50, 0, 80, -80, 1, 100, 1, 90, 0]


def tables(gen=(SLACK, CHEAP), prices=(40, 10), angles=(-360, 360), shift=0):
    bus = [[n, 4 - n, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95] for n in (1, 2, 3)]
    bus[2][2:4] = 100, 60
    branch = [
        [a, b, 0.02, 0.1, 0, 900, 0, 0, 0, 0, 1, -360, 360] for a, b in ((1, 2), (1, 3), (2, 3))
    ]
    branch[2][11:], branch[2][9] = angles, shift
    return {
        "bus": bus,
        "gen": [row + [0] * (21 - len(row)) for row in gen],
        "branch": branch,
        "gencost": [[2, 0, 0, 2, price, 0] for price in prices],
    }


def saved(folder, case, more=""):
    text = "mpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in case.items():
        text += f"mpc.{name} = [{'; '.join(' '.join(map(str, row)) for row in rows)}];\n"
    return written(folder, text + more)


def assert_exact_tangents(task, point):
    planes = task.tangents(point, np.full(len(task.quantities), -np.inf), 1)
    steps = 1e-5 * np.eye(len(point))
    asking = measured(task, np.vstack([point + steps, point - steps]))
    up, down = np.split(answer(asking, partial(label_directly, task.simulator)), 2)
    assert planes.slopes == pytest.approx((up - down).T / 2e-5, abs=1e-4)


CASES = {
    "curve": tables([SLACK, [*CHEAP, 0, 100, -80, 40, -70, -20]]),
    "curve of the slack": tables(
        [[*SLACK, 0, 300, -200, 2, -200, 20], [*CHEAP, 0, 90, -9, 99, -9, 40]]
    ),
    "curves at one bus": tables(
        [SLACK, [*CHEAP, 0, 90, -9, 9, -5, -5], [*CHEAP[:8], 20, 0, 0, 20, -9, 9, -2, 2]],
        (40, 10, 11),
    ),
    "angle": tables(angles=(-30, 1.5)),
    "mvar at a load bus": tables([SLACK, CHEAP, [3, 0, 0, 40, -40, 1, 100, 1, 5, 0]], (40, 10, 5)),
    "dispatchable load": tables(
        [SLACK, CHEAP, [3, -20, -15, 0, -15, 1, 100, 1, 0, -20]], (40, 10, 45)
    ),
}


@pytest.mark.filterwarnings("ignore")  # PYPOWER's
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_pypowers_and_the_tangents_are_exact(tmp_path, name):
    task = AcDispatch(AcSettings(network=saved(tmp_path, CASES[name]), outages="none"))
    asking = local_optima(task, task.landmarks().tail(1), SolveSettings())
    found = answer(asking, partial(label_directly, task.simulator))
    case = {key: np.array(rows, dtype=float) for key, rows in CASES[name].items()}
    peer = runopf({"version": "2", "baseMVA": 100.0, **case}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert peer["success"] and found.feasible.all()
    assert found.costs[0] == pytest.approx(peer["f"], rel=3e-4)
    assert_exact_tangents(task, 0.9 * found.points[0])


def test_tangents_are_exact_with_remote_plants_wind_and_voltage_dependent_loads(tmp_path):
    rest = "100,0,1,0,0,1,1,{},50,0,1,1,0,1,0,1,0,1,{}"
    units = [
        FEEDER["generator"],
        "3,'1',20,5,90,-90,1.01,2," + rest.format(75, "2,0.9"),
        "4,'1',20,5,90,-90,1.01,2," + rest.format(25, "0,1"),
        "2,'1',20,5,90,-90,1.01,0," + rest.format(25, "3,0.9"),
    ]
    feeder(
        tmp_path,
        bus=FEEDER["bus"] + "\n3,'G',20,2\n4,'H',20,2",
        load="2,'1',1,1,1,50,10,30,15,20,-5\n4,'1',1,1,1,2,1,3,2,1,-1",
        generator="\n".join(units),
        branch=FEEDER["branch"] + "\n1,2,'2',0.01,0.2",
        transformer="2,3,0\n0,0.1\n1\n1\n2,4,0\n0,0.2\n1\n1",
    )
    prices = dict.fromkeys("1234", 10.0)
    task = AcDispatch(AcSettings(network=tmp_path / "grid.raw", cost_per_mwh=prices))
    assert [name for name in task.ranges.names if name.endswith("_pu")] == ["gen_1_pu", "gen_3_pu"]
    assert_exact_tangents(task, np.full(len(task.ranges.names), 0.01))


@pytest.mark.parametrize(("angles", "shift"), [((-2, 2), 0), ((-30, 2), 0), ((-3, 3), 1)])
def test_a_dc_dispatch_keeps_the_angle_limits(tmp_path, angles, shift):
    path = saved(tmp_path, tables(angles=angles, shift=shift))
    task = N1Dispatch(N1Settings(network=path, exempt=("1-2", "1-3")))
    # Branch 2-3 carries (100 + p - 1000 shift) / 3 of the cheap unit's p MW, and 1000 MW a radian.
    cheap = 3000 * np.radians(angles[1] - shift) - 100 + 1000 * np.radians(shift)
    cost = task.reference(pd.DataFrame({"load_3_mw": [100.0]}))
    assert cost == pytest.approx(10 * cheap + 40 * (100 - cheap))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mpc.reserves.req = 50;", "line 7: reserve requirements"),
        ("mpc.softlims.RATE_A.cost = 100;", "line 7: soft limits"),
        ("mpc.dcline = [1 3 1 5 5 0 0 1 1 0 9 -9 9 -9 9 0 0];", "line 7: .* DC line's transfer"),
    ],
)
def test_what_only_changes_a_dispatch_is_refused_by_the_studies_alone(tmp_path, more, message):
    path = saved(tmp_path, tables(), more)
    for task in (AcDispatch(AcSettings(network=path)), N1Dispatch(N1Settings(network=path))):
        with pytest.raises(InputError, match=message):
            task.check()


def test_a_dc_line_is_frozen_on_request_and_a_price_on_mvar_is_refused(tmp_path):
    line = "mpc.dcline = [1 3 1 5 5 0 0 1 1 0 9 -9 9 -9 9 0 0];"
    path = saved(tmp_path, tables(prices=(40, 10, 0, 0)), line)
    task = AcDispatch(AcSettings(network=path, freeze_devices=True))
    task.check()
    assert task.system.network.generators.max_mw[2:].tolist() == [-5, 5]
    with pytest.raises(InputError, match="line 6: a cost of reactive power"):
        AcDispatch(AcSettings(network=saved(tmp_path, tables(prices=(40, 10, 0, 1))))).check()


def test_the_results_in_a_case_of_version_1_are_not_taken_for_limits(tmp_path):
    path = saved(tmp_path, CASES["curve"] | {"branch": tables(angles=(9, 5))["branch"]})
    path.write_text(path.read_text().replace("'2'", "'1'"))
    network = AcDispatch(AcSettings(network=path)).system.network
    assert network.branches.angle_limits_deg is None and network.generators.curve is None


def test_a_policy_of_format_1_keeps_its_inputs(tmp_path):
    settings = AcSettings(network=saved(tmp_path, CASES["mvar at a load bus"]))
    released = ("gen_2_mw", "gen_3_mw", "gen_1_pu", "gen_2_pu", "load_3_mw", "load_3_mvar")
    assert AcDispatch.restored(settings, tmp_path).ranges.names == released
    AcDispatch.store(settings, tmp_path)
    assert set(AcDispatch.restored(settings, tmp_path).ranges.names) == {*released, "gen_3_mvar"}
