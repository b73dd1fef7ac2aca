from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from orchestrator_tasks.network import AcFlow, dc_flow, load_network, outage_factors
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
