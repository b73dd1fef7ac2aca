import sys

import numpy as np
import pytest
from orchestrator_tasks.network import AcFlow, load_network

from orchestrator.errors import InputError
from tests.tasks.network.cases import written

pytest.importorskip("powerio")

# Windings in kV and impedances on their own bases, so that each needs converting.
RAW = """\
0, 100.0, 33, 0, 0, 50.0 / a substation
first title
second title
1,'A',220.0,3,1,1,1,1.02,0.0,1.1,0.9,1.1,0.9
2,'B',110.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
3,'C',20.0,2,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
4,'D',110.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
5,'E',110.0,4,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
0 / END OF BUS DATA, BEGIN LOAD DATA
4,'1',1,1,1,40.0,10.0,0,0,0,0,1,1
4,'2',0,1,1,99.0,10.0,0,0,0,0,1,1
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
2,'1',1,1.0,5.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
1,'1',0,0,99,-99,1.02,0,100,0,1,0,0,1,1,100,200,0,1,1
3,'1',10,0,99,-99,1.01,0,100,0,1,0,0,1,1,100,20,5,1,1
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
2,4,'1',0.01,0.05,0.02,80,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
1,2,0,'1',2,2,1,0,0,2,'T1',1,1,1
0.005,0.1,50
231,0,3,50,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
110,0
1,2,3,'1',2,2,1,0,0,2,'T2',1,1,1
0,0.15,50,0,0.125,25,0,0.08,20,1,0
220,0,0,60,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
112.2,0,0,40,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
20,0,0,20,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
Q
"""
BY_HAND = """\
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 0 0 1 5 1 1 0 0 1 1.1 0.9; 3 2 0 0 0 0 1 1 0 0 1 1.1 0.9
4 1 40 10 0 0 1 1 0 0 1 1.1 0.9; 6 1 0 0 0 0 1 1 0 0 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1.02 100 1 200 0; 3 10 0 99 -99 1.01 100 1 20 5];
mpc.branch = [
2 4 0.01 0.05 0.02 80 0 0 0 0 1; 1 2 0.01 0.2 0 50 0 0 1.05 3 1
1 6 0 0.1 0 60 0 0 1 0 1; 2 6 0 0.2 0 40 0 0 1.02 0 1; 3 6 0 0.3 0 20 0 0 1 0 1];
"""


def test_a_raw_file_is_the_grid_worked_out_by_hand(tmp_path):
    read = load_network(written(tmp_path, RAW, "grid.raw"))
    expected = load_network(written(tmp_path, BY_HAND))
    assert read.branches.name.tolist() == expected.branches.name.tolist()
    assert read.branches.rating_mva.tolist() == [80, 50, 60, 40, 20]
    assert read.branches.transformer.tolist() == [False, True, True, True, True]
    assert read.generators.min_mw.tolist() == [0, 5]
    ours, theirs = (AcFlow(network).solve().voltage_pu for network in (read, expected))
    assert np.abs(ours - theirs).max() < 1e-9


def test_a_winding_that_is_off_is_left_out(tmp_path):
    network = load_network(written(tmp_path, RAW.replace("'T2',1", "'T2',2"), "grid.raw"))
    assert network.branches.name.tolist() == ["2-4", "1-2", "1-6", "3-6"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("40.0,10.0,0", "40.0,10.0,3", "load at bus 4 that depends on the voltage"),
        ("1.01,0,", "1.01,2,", "generator at bus 3 that holds bus 2"),
        (" 33,", " 29,", "not a supported revision"),
        ("40.0", "forty", "forty"),
        ("220.0,3", "220.0,1", "no bus of type 3"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_network(written(tmp_path, RAW.replace(old, new), "grid.raw"))


def test_the_extra_is_named_where_it_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(InputError, match=r"grid-orchestrator\[psse\]"):
        load_network(written(tmp_path, RAW, "grid.raw"))


def test_a_winding_whose_share_of_the_impedance_is_zero_joins_the_star_point(tmp_path):
    network = load_network(written(tmp_path, RAW.replace("0,0.125,25", "0,0.175,25"), "grid.raw"))
    voltage = AcFlow(network).solve().voltage_pu[0]
    assert voltage[network.bus(6)] == pytest.approx(1.02, abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "encoding"), [("'A'", "'Zürich'", "cp1252"), (" ", "\u00a0", "utf-8")]
)
def test_code_pages_and_no_break_spaces_change_nothing(tmp_path, old, new, encoding):
    expected = load_network(written(tmp_path, RAW, "grid.raw")).fingerprint
    path = written(tmp_path, RAW.replace(old, new), "grid.raw", encoding)
    assert load_network(path).fingerprint == expected
