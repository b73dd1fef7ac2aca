import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.simulator import N1Simulator, build_system
from orchestrator_tasks.network import AcFlow, DcFactors, dc_flow, load_network, outage_factors
from orchestrator_tasks.network.from_pandapower import from_pandapower

from orchestrator.errors import InputError
from tests.tasks.network.cases import SMALL, case, flows, written


def dc_flows(network):
    flow = dc_flow(network)
    return flow.ptdf @ AcFlow(network).injection_mva.real + flow.offset_mw


@pytest.mark.parametrize("name", ["case39", "case118", "case300"])
def test_flows_match_pandapower(name):
    net, network = case(name)
    net.shunt["p_mw"] = 0.0  # pandapower scales them by a voltage that a DC flow does not have
    network = replace(network, buses=replace(network.buses, shunt_pu=0 * network.buses.shunt_pu))
    pp.rundcpp(net, numba=False)
    assert dc_flows(network) == pytest.approx(flows(net), abs=1e-6)


def test_phase_shifts_and_shunts_match_pandapower():
    net, _ = case("case14")
    net.trafo.loc[0, "shift_degree"] = 4.0
    net.shunt["p_mw"] = 7.0
    pp.rundcpp(net, numba=False)
    network = from_pandapower(net, "shifted")
    assert dc_flows(network) == pytest.approx(flows(net), abs=1e-6)
    assert dc_flow(network).shunt_mw == pytest.approx(7)


def test_outage_factors_match_a_flow_without_the_line_and_flag_islanding():
    net, network = case("case39")
    lost = np.concatenate([network.find_branches(name) for name in ("3-4", "19-16")])
    factors, splits = outage_factors(network, dc_flow(network), lost)
    assert splits.tolist() == [False, True]
    assert not factors[1].any()
    intact = dc_flows(network)
    net.line.loc[lost[0], "in_service"] = False
    pp.rundcpp(net, numba=False)
    expected = np.insert(flows(net), lost[0], 0)
    assert intact + factors[0] * intact[lost[0]] == pytest.approx(expected, abs=1e-6)


def test_a_branch_without_reactance_is_named(tmp_path):
    with pytest.raises(InputError, match="branch 20-10/2 has no reactance"):
        dc_flow(load_network(written(tmp_path, SMALL.replace("0.01\t0.2", "0.01\t0"))))


def test_sparse_factors_match_pandapower_before_and_after_an_outage():
    net, network = case("case39")
    factors = pickle.loads(pickle.dumps(DcFactors(network)))
    intact = factors.flows_mw(AcFlow(network).injection_mva.real)
    pp.rundcpp(net, numba=False)
    assert intact == pytest.approx(flows(net), abs=1e-6)
    net.line.loc[3, "in_service"] = False
    pp.rundcpp(net, numba=False)
    after = intact + factors.outage_factors(np.array([3]))[0] * intact[3]
    assert after == pytest.approx(np.insert(flows(net), 3, 0), abs=1e-6)


def test_bridges_are_the_branches_whose_loss_adds_an_island():
    whole = case("case300")[1]
    network = whole.part(np.arange(300) % 11 != 0)
    count = network.islands().max()
    expected = [network.islands([lost]).max() > count for lost in range(len(network.branches))]
    assert count > 0
    assert network.bridges().tolist() == expected


def test_labels_do_not_depend_on_how_many_outage_factors_are_held(monkeypatch):
    def simulator():
        settings = N1Settings(network="case39", line_limit_mw=1200, islanding_outages=False)
        return N1Simulator(build_system(case("case39")[1], settings), 1e-3)

    whole = simulator()
    monkeypatch.setattr("orchestrator_tasks.n1_dispatch.simulator.factors._BLOCK_ENTRIES", 200)
    blocked, system = simulator(), whole.system
    rng = np.random.default_rng(0)
    loads = np.outer(rng.uniform(0.4, 1.1, 200), system.nominal_mw)
    outputs = rng.uniform(0.5, 1, (200, len(system.max_mw))) * system.max_mw
    outputs *= (loads.sum(axis=1) / outputs.sum(axis=1))[:, None]
    assert len(list(blocked.system.factors.blocks())) > 5
    assert blocked.fingerprint == whole.fingerprint
    assert blocked.system.factors[9] == pytest.approx(system.factors[9])
    for every_outage in (True, False):
        expected = whole.failures(outputs, loads, 1e-3, every_outage)
        assert 0 < expected.any(axis=1).mean() < 1
        assert (blocked.failures(outputs, loads, 1e-3, every_outage) == expected).all()
