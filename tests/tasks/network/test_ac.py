import pickle

import numpy as np
import pandapower as pp
import pytest
from orchestrator_tasks.network import AcFlow, Droop, load_network
from orchestrator_tasks.network.from_pandapower import from_pandapower

from orchestrator.errors import InputError
from tests.tasks.network.cases import SMALL, case, flows, voltages, written


@pytest.mark.parametrize("name", ["case14", "case33bw", "case39", "case118", "case300"])
def test_voltages_and_flows_match_pandapower(name):
    net, network = case(name)
    flow = AcFlow(network)
    solution = flow.solve()
    assert solution.voltage_pu[0] == pytest.approx(voltages(net), abs=1e-7)
    for ours, ends in zip(
        flow.branch_flows_mva(solution), [("from", "hv"), ("to", "lv")], strict=True
    ):
        theirs = flows(net, "p", "mw", ends) + 1j * flows(net, "q", "mvar", ends)
        assert ours[0] == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("shifts", [[5, -3, 0, 0, 0], [0, 0, 0, 150, 0]])
def test_phase_shifts_and_iron_losses_match_pandapower(shifts):
    net, _ = case("case14")
    net.trafo["shift_degree"] = np.array(shifts, dtype=float)
    net.trafo["pfe_kw"], net.trafo["i0_percent"] = 300.0, 0.02
    solution = AcFlow(from_pandapower(net, "shifted")).solve()
    assert solution.voltage_pu[0] == pytest.approx(voltages(net), abs=1e-7)


def test_each_row_has_its_own_injections_setpoints_and_outage():
    net, network = case("case14")
    flow = pickle.loads(pickle.dumps(AcFlow(network)))
    outages, extra_mw, held_pu = [3, -1, 0], [10.0, 20.0, 30.0], [1.03, 1.04, 1.05]
    injection, setpoint = np.tile(flow.injection_mva, (3, 1)), np.tile(flow.setpoint_pu, (3, 1))
    injection[:, network.bus(2)] += extra_mw
    setpoint[:, network.bus(2)] = held_pu
    solution = flow.solve(injection, setpoint_pu=setpoint, outage=outages)
    for row, outage in enumerate(outages):
        net.line["in_service"] = net.line.index != outage
        net.gen.loc[0, ["p_mw", "vm_pu"]] = 40 + extra_mw[row], held_pu[row]
        voltage = voltages(net)
        assert solution.voltage_pu[row] == pytest.approx(voltage, abs=1e-7)
        slack = net.res_ext_grid.p_mw[0] + 1j * net.res_ext_grid.q_mvar[0]
        assert solution.injection_mva[row, 0] == pytest.approx(slack, abs=1e-5)
        power = 100 * voltage * (flow.admittance_pu(outage) @ voltage).conj()
        assert solution.injection_mva[row] == pytest.approx(power, abs=1e-5)
    assert flow.branch_flows_mva(solution)[0][0, 3] == 0


def test_rows_without_a_solution_are_an_outcome_and_spare_the_batch():
    _, network = case("case14")
    flow = AcFlow(network)
    injection = flow.injection_mva * np.array([[30], [np.nan], [1], [1]])
    bridge = network.find_branches("7-8")[0]
    solution = flow.solve(injection, outage=[-1, -1, bridge, -1])
    assert solution.converged.tolist() == [False, False, False, True]
    assert np.isnan(solution.voltage_pu[:3]).all()
    assert (solution.voltage_pu[3] == flow.solve().voltage_pu[0]).all()


def test_a_distributed_slack_matches_pandapower():
    net, network = case("case14")
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = [2.0, 1.0, 0.0, 0.0], 1.0
    participation = np.zeros(14)
    participation[:3] = 1, 2, 1
    solution = AcFlow(network).solve(participation_mw=participation)
    expected = voltages(net, distributed_slack=True)
    assert solution.voltage_pu[0] == pytest.approx(expected, abs=1e-7)
    assert solution.shared[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)


def test_an_island_with_droops_is_a_state_that_pandapower_confirms():
    net, network = case("case33bw")
    part = network.islands(network.find_branches("2-3"))
    inside = part != part[network.slack]
    island = network.part(inside)
    flow, at = AcFlow(island), [island.bus(number) for number in (8, 25, 30)]
    participation = np.zeros(len(island.buses))
    participation[at[:2]] = 1.6, 1.9
    droops = [
        Droop(at[0], (0.92, 1.08), (1, -1), 2.1),
        Droop(at[1], (0.92, 1.08), (1, -1), 2.4),
        Droop(at[2], (0.92, 0.96, 1.05, 1.08), (1, 0, 0, -1), 1.0, limit_mvar=[1.0, 0.05]),
    ]
    solution = flow.solve(participation_mw=participation, droops=droops, step_limits_pu=[0.02] * 20)
    assert (solution.steps <= 8).all()  # only with the slopes in the Jacobian
    for row, limit in enumerate([1.0, 0.05]):
        u = np.abs(solution.voltage_pu[row, at])
        mvar = [2.1 * (1 - u[0]) / 0.08, 2.4 * (1 - u[1]) / 0.08, min(limit, (0.96 - u[2]) / 0.04)]
        assert solution.droop_mvar[row] == pytest.approx(mvar)
    net.line.loc[1, "in_service"] = False
    pp.create_sgens(net, [7, 24, 29], solution.shared[1] * np.array([1.6, 1.9, 0]), mvar)
    pp.create_ext_grid(net, 2, vm_pu=abs(solution.voltage_pu[1, 0]))
    assert solution.voltage_pu[1] == pytest.approx(voltages(net)[inside], abs=1e-7)
    assert net.res_ext_grid.iloc[1].tolist() == pytest.approx([0, 0], abs=1e-6)


def test_no_step_moves_a_magnitude_beyond_its_limit():
    flow = AcFlow(case("case33bw")[1])  # its lowest voltage is 0.913
    assert not flow.solve(step_limits_pu=[0.01] * 8).converged[0]
    assert flow.solve(step_limits_pu=[0.01] * 12).converged[0]


def test_an_empty_batch_gives_an_empty_solution():
    assert AcFlow(case("case14")[1]).solve(np.empty((0, 14))).voltage_pu.shape == (0, 14)


def test_requests_that_make_no_sense_are_refused():
    _, network = case("case33bw")
    with pytest.raises(ValueError, match="position 99"):
        AcFlow(network).solve(outage=99)
    with pytest.raises(ValueError, match="position 40"):
        AcFlow(network).solve(droops=[Droop(40, (0.9, 1.1), (1, -1), 1)])
    with pytest.raises(ValueError, match="no slack bus"):
        AcFlow(network.part(network.buses.number > 1)).solve()
    with pytest.raises(InputError, match="separate grids"):
        AcFlow(network.part(network.buses.number != 3))


@pytest.mark.parametrize("name", ["case14", "case118"])
def test_reactive_limits_and_outputs_match_pandapower(name):
    net, network = case(name)
    flow, buses, units = AcFlow(network), network.buses, network.generators
    scales = [1.0, 1.15]
    load = np.outer(scales, buses.load_mw + 1j * buses.load_mvar)
    output = np.outer(scales, units.output_mw)
    solution = flow.solve(flow.injections_mva(output, load), reactive_limits=True)
    assert np.nanmax(np.abs(np.abs(solution.voltage_pu) - flow.setpoint_pu)) > 1e-3
    for row, scale in enumerate(scales):
        net.load["scaling"] = net.gen["scaling"] = scale
        expected = voltages(net, enforce_q_lims=True)
        assert solution.voltage_pu[row] == pytest.approx(expected, abs=1e-7)
        theirs = np.vstack([table[["p_mw", "q_mvar"]] for table in (net.res_gen, net.res_ext_grid)])
        assert flow.outputs_mva(solution, output)[row] == pytest.approx(theirs @ [1, 1j], abs=1e-4)


def test_units_at_one_bus_stand_at_the_same_point_of_their_ranges(tmp_path):
    text = SMALL.replace("15\t0\t50\t-50", "15\t3\t20\t0")
    flow = AcFlow(load_network(written(tmp_path, text)))
    solution = flow.solve(setpoint_pu=flow.setpoints_pu([1.02, 1.02, 1.02]))
    _, one, other = flow.outputs_mva(solution)[0].imag
    assert one + other == pytest.approx(solution.injection_mva[0, 2].imag + 10)
    assert (one + 50) / 100 == pytest.approx(other / 20)


def two_buses(folder, load_mw, shunt_mvar=0):
    text = f"""mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 {load_mw} 0 0 {shunt_mvar} 1 1 0 0 1 1.1 0.9];
    mpc.gen = [1 0 0 99 -99 1 100 1 999 0];
    mpc.branch = [1 2 0 0.5 0 0 0 0 0 0 1];"""
    return AcFlow(load_network(written(folder, text)))


@pytest.mark.parametrize(("load_mw", "shunt_mvar"), [(0, 0), (60, 0), (150, 80)])
def test_the_lower_root_is_never_an_answer(tmp_path, load_mw, shunt_mvar):
    flow, source = two_buses(tmp_path, load_mw, shunt_mvar), 1 / (1 - 0.005 * shunt_mvar)
    angle = np.arcsin(load_mw / 100 / source) / 2  # P = E² sin 2δ / 2X, and U = E cos δ
    upper, lower = (source * np.cos(at) * np.exp(-1j * at) for at in (angle, np.pi / 2 - angle))
    for start in ([1, lower], [1, lower * 1.01]):
        assert not flow.solve(start_pu=start, step_limits_pu=[np.inf] * 20).converged[0]
        assert flow.solve(start_pu=start).voltage_pu[0, 1] == pytest.approx(upper)


def test_a_case_whose_flat_start_finds_dead_buses_matches_pandapower():
    net, network = case("case6515rte")
    flow = AcFlow(network)
    assert not flow.solve(step_limits_pu=[np.inf] * 20).converged[0]
    solution = flow.solve()
    assert np.abs(solution.voltage_pu[0] - voltages(net)).max() < 1e-6
    assert flow.solve(start_pu=solution.voltage_pu).steps[0] == 0
