import pandapower as pp
import pytest
from orchestrator_tasks.network import load_network, snapshot, store_network, stored_network

from tests.tasks.network.cases import case


@pytest.fixture
def grid(tmp_path):
    net, _ = case("case9")
    net.poly_cost = net.poly_cost[net.poly_cost.et == "ext_grid"]
    pp.create_pwl_cost(net, 0, "gen", [[0, 100, 5], [100, 300, 8]])
    pp.to_json(net, tmp_path / "grid.json")
    return tmp_path / "grid.json"


def test_a_stored_network_is_the_same_without_reading_its_source(grid, tmp_path, monkeypatch):
    expected = {source: load_network(source).fingerprint for source in ("case9", grid)}
    for source in expected:
        store_network(source, tmp_path)
    monkeypatch.delattr(snapshot, "load_network")
    assert {source: stored_network(source, tmp_path).fingerprint for source in expected} == expected


def test_a_changed_source_is_read_again(grid, tmp_path):
    store_network(grid, tmp_path)
    net, _ = case("case9")
    net.load["p_mw"] = 1.0
    pp.to_json(net, grid)
    assert stored_network(grid, tmp_path).buses.load_mw.sum() == 3
