import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from orchestrator_tasks.ac_dispatch.settings import AcSettings
from orchestrator_tasks.ac_dispatch.task import AcDispatch

import orchestrator
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.methods.tangents.descent import measured
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from tests.tasks.network.cases import SMALL, case, written

OUTAGES = ["4-5", "5-6"]


def small(folder, text=SMALL, **settings):
    return AcDispatch(AcSettings(network=written(folder, text), **settings))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    study = {
        "name": "nine",
        "task": {"kind": "ac_dispatch", "network": "case9", "outages": OUTAGES},
        "budget": {"simulations": 600},
        "certify": {"instances": 125, "max_failure_rate": 0.05},
        "promote": {"enabled": False},
        "engine": {"kind": "inline"},
    }
    return partial(orchestrator.run, study, home=tmp_path_factory.mktemp("ac"))


@pytest.fixture(scope="module")
def summary(run):
    return run(overrides={"task.reference_instances": 2})


@pytest.fixture(scope="module")
def nominal(summary):
    """The policy, and its checked decision at the case's own loads."""
    policy = orchestrator.load_policy(summary.output)
    return policy, policy.decide(policy.task.landmarks().tail(1), verify=True).iloc[0]


def test_the_study_is_certified_within_its_budget_and_prices_security(summary):
    assert summary.met and summary.simulations.learning <= 600
    assert -0.005 < summary.cost_gap_percent < 0.05
    # These outages bind nothing: the next test finds the cost of the intact optimum.
    assert summary.results["cost_of_security_percent"] == pytest.approx(0, abs=0.01)


def test_pandapower_confirms_a_decision_intact_and_after_each_outage(nominal):
    (net, _), (_, decision) = case("case9"), nominal
    net.gen["p_mw"] = [decision[f"gen_{bus + 1}_mw"] for bus in net.gen.bus]
    net.gen["vm_pu"] = [decision[f"gen_{bus + 1}_pu"] for bus in net.gen.bus]
    net.ext_grid["vm_pu"] = decision["gen_1_pu"]
    names = [f"{line.from_bus + 1}-{line.to_bus + 1}" for line in net.line.itertuples()]
    voltages = []
    for lost in [*OUTAGES, None]:
        net.line["in_service"] = [name != lost for name in names]
        pp.runpp(net, numba=False, lightsim2grid=False)
        voltages.append(net.res_bus.vm_pu.to_numpy())
    assert decision["verified"] and 0.9 <= np.min(voltages) <= np.max(voltages) <= 1.1 + 1e-9
    assert decision["min_voltage_pu[5]"] == pytest.approx(np.min(voltages, axis=0)[4])
    assert decision["gen_1_mw"] == pytest.approx(net.res_ext_grid.p_mw.item())
    assert 5296.69 < decision["cost"] < 1.001 * 5296.69  # MATPOWER's optimum of the intact grid


def test_the_limits_give_the_same_cost_in_a_model_of_ones_own(nominal):
    policy, decision = nominal
    model, names = pyo.ConcreteModel(), policy.task.ranges.names
    model.slack_pu = pyo.Var(bounds=(0.9, 1.1))
    model.limits = policy.embed({**decision[list(names)], "gen_1_pu": model.slack_pu})
    model.cost = pyo.Objective(expr=model.limits.outputs["slack_mw"])
    assert orchestrator.solve(model, verify=True).verified
    assert pyo.value(model.cost) == pytest.approx(decision["gen_1_mw"], abs=0.1)


def test_a_decision_does_not_depend_on_earlier_calls_threads_or_pickling(summary, nominal):
    policy, _ = nominal
    rows = policy.task.instances(6, np.random.default_rng(1))
    singly = [rows.iloc[[row]] for row in rows.index]
    expected = pd.concat([orchestrator.load_policy(summary.output).decide(row) for row in singly])
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(pd.concat(threads.map(policy.decide, singly)), expected)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(policy)).decide(rows), expected)


def test_a_few_equations_are_certified_and_named_after_limit_and_outage(
    run, nominal, tmp_path, monkeypatch
):
    monkeypatch.setattr("orchestrator.methods.equations.method._OTHER_SIZES", ())
    monkeypatch.setattr("orchestrator.methods.equations.descent._POINTS", 48)
    overrides = {"task.reference_instances": 2, "equations": {"count": 4, "terms": 7}}
    assert run(overrides=overrides, out=tmp_path / "few").met
    table, policy = (
        pd.read_csv(tmp_path / "few/equations.csv"),
        orchestrator.load_policy(tmp_path / "few"),
    )
    assert len(table) <= 4 and (table.iloc[:, 2:-1] != 0).sum(axis=1).max() <= 7
    decision = policy.decide(policy.task.landmarks().tail(1), verify=True)
    assert decision["cost"].item() == pytest.approx(nominal[1]["cost"], rel=5e-3)
    named = table["limit"].str.extract(
        r"(\S+) <= \S+ (?:in the intact grid|after the loss of (\S+))"
    )
    assert {"max_voltage_pu[6]", "max_voltage_pu[8]"} <= set(named[0])
    for column, lost in named.dropna(subset=0).fillna("").to_numpy():
        alone = policy.task.changed(outages=(lost,) if lost else "none").simulator.simulate(
            decision
        )
        assert alone[column].item() == pytest.approx(decision[column].item(), abs=1e-4)


def test_tangents_are_the_finite_differences_of_the_worst_case(tmp_path):
    rated = SMALL.replace("\t20\t45\t0.01\t0.1\t0\tInf", "\t20\t45\t0.01\t0.1\t0\t80")
    task = small(tmp_path, rated, outages="all")
    point = task.ranges.scaled(task.starts(task.landmarks().iloc[0]))[1]
    planes = task.tangents(point, np.full(len(task.quantities), -np.inf), 1)
    steps = 1e-4 * np.eye(len(point))
    asking = measured(task, np.vstack([point, point + steps, point - steps]))
    here, *moved = answer(asking, partial(label_directly, task.simulator))
    up, down = np.split(np.array(moved), 2)
    assert len(task.system.outages) == 4 and planes.owners.tolist() == list(range(len(here)))
    assert planes.slopes @ point + planes.offsets == pytest.approx(here)
    assert planes.slopes == pytest.approx((up - down).T / 2e-4, abs=1e-4)


def test_a_flow_that_does_not_converge_is_insecure_and_measures_nothing(tmp_path):
    task = small(tmp_path)
    row = task.starts(task.landmarks().iloc[0]).head(1)
    labels = label_directly(task.simulator, pd.concat([row, row.assign(load_45_mw=9000.0)]))
    assert task.rejected(labels).tolist() == [False, True]
    assert not labels["secure"][1] and np.isnan(labels["slack_mw"][1])


def test_the_outage_that_nothing_survives_is_named_with_the_line_that_skips_it(tmp_path):
    # Without 20-45, the transformer alone feeds the 90 MW at bus 45.
    task = small(tmp_path, SMALL.replace("\t95\t0\t0\t0.96", "\t85\t0\t0\t0.96"))
    text = task.obstacles(SolveSettings())
    assert "20-45 breaks flow_mva[10-45] <= 85" in text and text.endswith("skip_outages: [20-45]")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outages": ["1-4"]}, "the loss of 1-4 splits the grid"),
        ({"skip_outages": ["1-9"]}, "task.skip_outages: .* no branch 1-9"),
        ({"cost_per_mwh": {7: 1}}, "no generator 7 in service"),
    ],
)
def test_settings_that_do_not_fit_the_network_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        AcDispatch(AcSettings(network="case9", **settings), case("case9")[1])


def test_no_secure_dispatch_is_said_only_where_it_is_proved(tmp_path):
    # Bus 45 draws 90 MW and at least 0.81 · 2 MW in its shunt, through two branches.
    weak = SMALL.replace("\t95\t0\t0\t0.96", "\t{0}\t0\t0\t0.96").replace(
        "0\tInf\t0\t0", "0\t{0}\t0\t0"
    )
    text = small(tmp_path, weak.format(45), outages="none").obstacles(SolveSettings())
    assert "At highest load there is no secure dispatch" in text and "1.62 MW unserved" in text
    text = small(tmp_path, weak.format(46), outages="none").obstacles(SolveSettings())
    assert "does not prove" in text and "no secure dispatch" not in text and "flow_mva" in text


def test_the_first_start_is_matpowers_optimum_of_a_large_case():
    task = AcDispatch(AcSettings(network="case118", outages="none"), case("case118")[1])
    start = label_directly(task.simulator, task.starts(task.landmarks().iloc[2]).head(1))
    assert start["generation_cost"][0] == pytest.approx(129660.70, rel=5e-4)


def test_a_plant_with_almost_no_reactive_range_has_its_mvar_decided(tmp_path):
    text = SMALL.replace("\t50\t-50\t1.01", "\t0.001\t-0.001\t1.01")
    decided = small(tmp_path, text).ranges.names[:5]
    assert decided == ("gen_20_1_mw", "gen_20_2_mw", "gen_10_pu", "gen_20_1_mvar", "gen_20_2_mvar")


def test_more_outages_than_a_grid_of_its_size_can_take_are_refused_at_once():
    task = AcDispatch(AcSettings(network="case1354pegase"))
    with pytest.raises(InputError, match=r"task\.outages: .* 1,354 buses takes 738"):
        task.check()
