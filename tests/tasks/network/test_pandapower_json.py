import copy
import json
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from orchestrator_tasks.network import AcFlow, Piecewise, Polynomial, load_network

from orchestrator.errors import InputError
from tests.tasks.network.cases import case, voltages, written


@pytest.fixture(scope="module")
def substation():
    """A net as people build them: named buses with gaps, switches, standard types, spare plant."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in [(0, 110), (4, 20), (5, 20), (9, 20), (12, 20), (13, 20), (20, 20)]:
        pp.create_bus(net, kv, index=index, name=f"Bus {index}", in_service=index != 20)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 4, "25 MVA 110/20 kV", tap_pos=-2, max_loading_percent=80)
    pp.create_switch(net, 4, 5, "b")
    cable = "NA2XS2Y 1x240 RM/25 12/20 kV"
    for ends in [(5, 9), (9, 12), (4, 12), (12, 20)]:
        pp.create_line(net, *ends, 2.0, cable)
    pp.create_line(net, 4, 9, 2.0, cable, in_service=False)
    pp.create_switch(net, 12, 2, "l", closed=False)
    pp.create_loads(net, [9, 9, 12, 13], [2, 4, 3, 1], 0.5, scaling=[1, 0.5, 1, 1])
    pp.create_sgen(net, 12, 1.0)
    pp.create_sgen(net, 9, 0.5, 0.1, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_gen(net, 9, 1.0, vm_pu=1.04, min_p_mw=0.5, max_p_mw=3)
    pp.create_gen(net, 12, 1.0, in_service=False)
    pp.create_poly_cost(net, 0, "gen", 30, cp2_eur_per_mw2=2)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 1, 10], [1, 2, 20]])
    return net


def saved(net, folder):
    return written(folder, pp.to_json(net), "net.json")


def edited(net, folder, table, **cells):
    """The file, with these cells in the first row of a table."""
    document = json.loads(pp.to_json(net))
    split = json.loads(document["_object"][table]["_object"])
    for column, value in cells.items():
        split["data"][0][split["columns"].index(column)] = value
    document["_object"][table]["_object"] = json.dumps(split)
    return written(folder, json.dumps(document), "net.json")


def test_a_hand_built_net_has_pandapowers_voltages(substation, tmp_path, caplog):
    network = load_network(saved(substation, tmp_path))
    ours = AcFlow(network).solve().voltage_pu[0, [network.bus(at) for at in (1, 5, 10, 13)]]
    assert ours == pytest.approx(voltages(substation)[[0, 1, 3, 4]], abs=1e-7)
    assert "left out, with their loads: 14" in caplog.text
    assert network.buses.load_mw[[network.bus(10), network.bus(13)]].tolist() == [4, 2]
    assert network.generators.name.tolist() == ["10_1", "10_2", "1"]
    assert network.generators.min_mw.tolist() == [0.5, 0, -np.inf]
    costs = [Polynomial((0, 30, 2)), Piecewise((0, 1, 2), (0, 10, 30)), None]
    assert network.generators.cost.tolist() == costs
    ratings = dict(zip(network.branches.name, network.branches.rating_mva, strict=True))
    assert ratings["1-5"] == pytest.approx(20)
    assert ratings["5-10"] == pytest.approx(3**0.5 * 20 * 0.421)


def test_a_file_of_an_older_pandapower_gives_the_named_case():
    path = Path(pp.__file__).parent / "networks/power_system_test_case_jsons/case39.json"
    assert load_network(path).fingerprint == case("case39")[1].fingerprint


def test_nothing_that_a_file_names_is_imported(substation, tmp_path, monkeypatch):
    (tmp_path / "named_in_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(edited(substation, tmp_path, "load", name=thing).read_text())
    document["_object"] |= {"extra": thing, "name": thing}
    document["_module"] = document["_object"]["bus"]["_module"] = "named_in_file"
    assert len(load_network(written(tmp_path, json.dumps(document), "net.json")).generators) == 3
    assert "named_in_file" not in sys.modules


def test_equipment_that_is_not_modelled_is_refused_by_name(tmp_path):
    net, _ = case("case14")
    pp.create_svc(net, 3, 1, -10, 1, 90, name="Var")
    pp.create_ssc(net, 4, 0, 5)
    net.load.loc[2, "const_z_p_percent"] = 40.0
    with pytest.raises(InputError) as refusal:
        load_network(saved(net, tmp_path))
    for part in ("svc (index 0 'Var')", "ssc (index 0)", "on the voltage (index 2)"):
        assert part in str(refusal.value)
    net.svc["in_service"] = net.ssc["in_service"] = net.load["in_service"] = False
    assert len(load_network(saved(net, tmp_path)).buses) == 14


@pytest.mark.parametrize(
    ("table", "cells", "message"),
    [
        ("line", {"to_bus": 7}, "line, index 0: there is no bus 7"),
        ("line", {"x_ohm_per_km": None}, "line, index 0: x_ohm_per_km is missing"),
        ("load", {"p_mw": "2,5"}, "load, index 0: p_mw is not a number"),
        ("load", {"in_service": "no"}, "in_service is neither true nor false"),
        ("ext_grid", {"in_service": False}, "has no slack"),
    ],
)
def test_bad_data_are_refused_with_the_row(substation, tmp_path, table, cells, message):
    with pytest.raises(InputError, match=message):
        load_network(edited(substation, tmp_path, table, **cells))


@pytest.mark.parametrize(
    ("text", "message"),
    [("{\n,", "line 2: not valid JSON"), ("[]", "not a network"), ("[" * 10**5, "nested")],
    ids=["broken", "other", "deep"],
)
def test_other_json_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_network(written(tmp_path, text, "net.json"))


@pytest.fixture(scope="module")
def two_grids():
    """A DC line joins them. The first has three windings, an extended ward and an impedance."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [110, 20, 10, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_ext_grid(net, 5, vm_pu=1.03, va_degree=20)
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 2, 110, 20, 10, 63, 40, 25, 10, 11, 12, 0.3, 0.3, 0.3, 50, 2, 30, 150
    )
    for ends, running in [((0, 1), False), ((1, 3), True), ((5, 6), True)]:
        hot = {"alpha": 0.004, "temperature_degree_celsius": 80}
        pp.create_line_from_parameters(net, *ends, 5, 0.4, 0.3, 10, 0.4, in_service=running, **hot)
    pp.create_impedance(net, 3, 4, rft_pu=0.01, xft_pu=0.1, sn_mva=12)
    pp.create_xward(net, 3, 9, 9, 9, 9, 1, 5, 1.1, in_service=False)
    pp.create_xward(net, 3, 1, 0.5, 0.4, 0.2, 1, 5, 1.01)
    pp.create_dcline(net, 4, 6, -2, 3, 0.1, 1.0, 1.02, min_q_to_mvar=-0.1, max_q_to_mvar=0.1)
    pp.create_gen(net, 2, 1.0, vm_pu=0.99)
    pp.create_loads(net, [2, 3, 6], [8, 4, 3], 1)
    return net


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"consider_line_temperature": True},
        {"trafo_model": "pi", "trafo3w_losses": "star"},
        {"calculate_voltage_angles": False},
        {"enforce_q_lims": np.True_},
    ],
    ids=lambda options: next(iter(options), "none"),
)
def test_wards_windings_links_and_saved_options_match_pandapower(two_grids, tmp_path, options):
    net = copy.deepcopy(two_grids)
    pp.set_user_pf_options(net, **options)
    network = load_network(saved(net, tmp_path))
    ours = AcFlow(network).solve().voltage_pu[0, [network.bus(at) for at in range(1, 8)]]
    assert ours == pytest.approx(voltages(net), abs=1e-8)


def test_windings_and_impedances_have_their_ratings(two_grids, tmp_path):
    network = load_network(saved(two_grids, tmp_path))
    assert network.branches.rating_mva[2:].tolist() == [63, 40, 25, 12, np.inf]
    assert network.generators.name.tolist() == ["3", "5", "7", "1", "6", "8"]
    assert network.generators.max_mw == pytest.approx([np.inf, 1.84, -2, np.inf, np.inf, 0])


def test_saved_options_that_are_not_honoured_are_named(substation, tmp_path, caplog):
    net = copy.deepcopy(substation)
    pp.set_user_pf_options(net, max_iteration=5, newer_option=1)
    load_network(saved(net, tmp_path))
    assert "options are ignored: newer_option" in caplog.text
    pp.set_user_pf_options(net, distributed_slack=True)
    with pytest.raises(InputError, match="not modelled: distributed_slack=True"):
        load_network(saved(net, tmp_path))
