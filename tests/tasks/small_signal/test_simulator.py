"""reference.csv and the check point come from a separate NumPy implementation of the same model,
whose power flow was checked against pandapower and whose eigenvalues against ANDES 2.0."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.small_signal.simulator.modes import state_matrices

from orchestrator import InputError

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))
CHECK_POINT = np.array([[60.0, 60, 25, 50]])


@pytest.fixture(scope="module")
def labels(task):
    return task.simulator.simulate(REFERENCE)


def test_labels_match_the_reference_rows_to_their_printed_digits(labels):
    for name in ("secure", "static_ok"):
        assert list(labels[name]) == list(REFERENCE[name])
    np.testing.assert_allclose(labels["min_damping"], REFERENCE["min_damping"], atol=1e-6)
    for name in ("slack_mw", "losses_mw", "q_margin_mvar", "max_loading_pct"):
        np.testing.assert_allclose(labels[name], REFERENCE[name], atol=1e-4)


def test_the_least_damped_mode_at_the_check_point(task):
    flows = task.system.solve(CHECK_POINT, np.array([0]))
    modes = np.linalg.eigvals(state_matrices(task.system, flows)[0])
    worst = modes[np.argmin(-modes.real / np.abs(modes))]
    assert len(modes) == 49 and len(task.system.cases) == 19
    assert (worst.real, abs(worst.imag)) == pytest.approx((-0.7220, 9.5769), abs=1e-4)


def nonlinear_model(system, flows):
    """The rates and the bus balances as a function of (x, θ, V), and the steady state."""
    network, at = system.flow.network, system.buses
    m = pd.DataFrame([machine.model_dump() for machine in system.machines])
    (xd, xd1, xd2), (xq, xq1, xq2), (td1, td2), (tq1, tq2) = (
        np.array(list(m.pop(name))).T for name in ("xd", "xq", "td_s", "tq_s")
    )
    m = m.to_records()
    gd, gq = xd2 / xd1 * td2 / td1 * (xd - xd1), xq2 / xq1 * tq2 / tq1 * (xq - xq1)
    u = flows.voltage_pu[0]
    current = np.conj(flows.output_mva[0] / m.rating_mva / u[at])
    delta = np.angle(u[at] + (m.ra + 1j * xq) * current)
    i, v = (value * np.exp(-1j * (delta - np.pi / 2)) for value in (current, u[at]))
    ed2, eq2 = v.real + m.ra * i.real - xq2 * i.imag, v.imag + m.ra * i.imag + xd2 * i.real
    eq1, ed1 = eq2 + (xd1 - xd2 + gd) * i.real, (xq - xq1 - gq) * i.imag
    vf = eq1 + (xd - xd1 - gd) * i.real
    vr = (m.ke + m.ae * np.exp(m.be * abs(vf))) * vf
    pm, vref = (v * i.conj()).real + m.ra * abs(i) ** 2, abs(v) + vr / m.ka
    states = [delta, 1 + 0 * vf, eq1, ed1, eq2, ed2, abs(v), vr, -vf * m.kf / m.tf_s, vf]
    admittance = system.flow.admittance_pu(system.outages[flows.case[0]]).toarray()
    load = (network.buses.load_mw + 1j * network.buses.load_mvar) / 100

    def equations(w):
        delta, omega, eq1, ed1, eq2, ed2, vm, vr, rf, vf = w[:50].reshape(5, 10).T
        theta, size = w[50:].reshape(2, 14)
        vd, vq = size[at] * np.sin(delta - theta[at]), size[at] * np.cos(delta - theta[at])
        stator = np.array([[m.ra, -xq2], [xd2, m.ra]]).transpose(2, 0, 1)
        id_, iq = np.linalg.solve(stator, np.array([ed2 - vd, eq2 - vq]).T[..., None])[..., 0].T
        p, q = vd * id_ + vq * iq, vq * id_ - vd * iq
        rates = [
            2 * np.pi * 60 * (omega - 1),
            (pm - p - m.ra * (id_**2 + iq**2) - m.damping * (omega - 1)) / m.starting_time_s,
            (vf - eq1 - (xd - xd1 - gd) * id_) / td1,
            (-ed1 + (xq - xq1 - gq) * iq) / tq1,
            (eq1 - eq2 - (xd1 - xd2 + gd) * id_) / td2,
            (ed1 - ed2 + (xq1 - xq2 + gq) * iq) / tq2,
            (size[at] - vm) / m.tr_s,
            (m.ka * (vref - vm - rf - vf * m.kf / m.tf_s) - vr) / m.ta_s,
            -(rf + vf * m.kf / m.tf_s) / m.tf_s,
            (vr - (m.ke + m.ae * np.exp(m.be * abs(vf))) * vf) / m.te_s,
        ]
        voltage = size * np.exp(1j * theta)
        balance = -load - voltage * np.conj(admittance @ voltage)
        balance[at] += (p + 1j * q) * m.rating_mva / 100
        return np.r_[np.ravel(rates, order="F"), balance.real, balance.imag]

    return equations, np.r_[np.ravel(states, order="F"), np.angle(u), abs(u)]


@pytest.mark.parametrize(("dispatch", "case"), [((60, 60, 25, 50), 0), ((18, 40, 37, 99), 15)])
def test_the_state_matrix_matches_finite_differences(task, dispatch, case):
    flows = task.system.solve(np.array([dispatch], dtype=float), np.array([case]))
    equations, steady = nonlinear_model(task.system, flows)
    assert np.abs(equations(steady)).max() < 1e-7
    steps = 1e-6 * np.eye(len(steady))
    j = np.array([equations(steady + s) - equations(steady - s) for s in steps]).T / 2e-6
    full = j[:50, :50] - j[:50, 50:] @ np.linalg.solve(j[50:, 50:], j[50:, :50])
    full[10::10] -= full[0]
    np.testing.assert_allclose(
        state_matrices(task.system, flows)[0], full[1:, 1:], rtol=1e-6, atol=1e-6
    )


def test_the_verdict_alone_is_the_same_verdict(build, task):
    quick = build("task.outputs=verdict").simulator.simulate(REFERENCE)
    assert list(quick["secure"]) == list(REFERENCE["secure"])
    assert "min_damping" not in quick


def test_a_label_does_not_depend_on_its_batch(task, labels):
    alone = pickle.loads(pickle.dumps(task.simulator)).simulate(REFERENCE[7:8])
    pd.testing.assert_frame_equal(alone, labels[7:8], check_exact=True)
    assert list(task.simulator.simulate(REFERENCE[:0])) == list(labels)


@pytest.mark.parametrize("outputs", ["all", "verdict"])
def test_a_diverging_power_flow_is_recorded_and_spares_the_other_rows(build, outputs):
    simulator = build("task.generators.8.max_mw=5000", f"task.outputs={outputs}").simulator
    points = pd.DataFrame([[60, 60, 25, 400], *CHECK_POINT], columns=simulator.inputs)
    labels = simulator.simulate(points)
    assert labels.select_dtypes(bool).to_numpy().tolist() == [[False] * 3, [True] * 3]
    assert labels.select_dtypes(float).iloc[0].isna().all()
    assert labels["slack_mw"][1] == pytest.approx(66.618, abs=1e-3)
    assert not simulator.simulate(points[:1])["converged"].any()


def test_a_point_outside_its_range_is_refused_by_row(task):
    with pytest.raises(InputError, match="row 2: gen_3_mw is 101, outside its range of 0 to 100"):
        task.simulator.check(REFERENCE[:2].assign(gen_3_mw=[100, 101]))


def test_the_fingerprint_follows_what_changes_a_label(build, task):
    changes = ("task.min_damping=0.04", "task.machines.small.ka=21", "task.rating_factor=1.2")
    prints = {build(change).simulator.fingerprint for change in changes}
    assert len(prints | {task.simulator.fingerprint}) == 4
    assert build("task.prices.high=30").simulator.fingerprint == task.simulator.fingerprint


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("task.exempt_outages=[]", "exempt_outages must list 7-8"),
        ("task.exempt_outages=[7-8, 1-14]", "exempt_outages: case14 has no branch 1-14"),
        ("task.generators.4.machine=small", "generators.4: case14 has generators at buses 1, 2"),
        ("task.generators.6.machine=tiny", "'tiny' is not in task.machines"),
        ("task.generators.6.voltage_pu=1.07", "1.07, outside its bus's limits"),
        ("task.generators.6.min_mvar=40", r"min_mvar \(40\) is above max_mvar"),
        ("task.machines.small.xd=[0.1, 0.2, 0.3]", "xd must run from the largest value down"),
    ],
)
def test_settings_that_cannot_work_name_their_cause(build, change, cause):
    with pytest.raises(InputError, match=cause):
        build(change)


def test_another_network_needs_only_settings(task):
    import pandapower
    import pandapower.networks

    given = task.settings.model_dump(include={"machines"})
    settings = task.Settings(
        network="case9",
        exempt_outages=("1-4", "3-6", "8-2"),
        generators={bus: {"machine": "large"} for bus in (1, 2, 3)},
        **given,
    )
    labels = type(task)(settings).simulator.simulate(
        pd.DataFrame({"gen_2_mw": [163.0], "gen_3_mw": [85.0]})
    )
    net = pandapower.networks.case9()
    pandapower.runpp(net, numba=False)
    assert labels["slack_mw"][0] == pytest.approx(net.res_ext_grid["p_mw"][0], abs=1e-5)
    assert -1 <= labels["min_damping"][0] < 1
