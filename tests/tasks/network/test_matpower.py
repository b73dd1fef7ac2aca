import numpy as np
import pytest
from orchestrator_tasks.network import (
    AcFlow,
    NetworkSource,
    Piecewise,
    Polynomial,
    dc_flow,
    load_network,
)
from pydantic import TypeAdapter, ValidationError

from orchestrator.errors import InputError
from tests.tasks.network.cases import SMALL, case, pypower_case39, written


def test_only_what_is_in_service_is_read_under_the_cases_own_numbers(tmp_path):
    network = load_network(written(tmp_path))
    assert network.buses.number.tolist() == [10, 45, 20]
    assert network.branches.name.tolist() == ["10-20/1", "20-10/2", "20-45", "10-45"]
    assert network.branches.rating_mva.tolist() == [45, np.inf, np.inf, 95]
    assert network.branches.transformer.tolist() == [False, False, False, True]
    assert network.generators.name.tolist() == ["10", "20_1", "20_2"]
    assert network.generators.max_mw.tolist() == [np.inf, 60, 40]
    assert network.generators.cost.tolist() == [
        Polynomial((5, 10)),
        Piecewise((10, 30, 60), (200, 600, 1800)),
        Polynomial((0, 15, 0.5)),
    ]
    assert network.find_branches("20-10").tolist() == [0, 1]
    assert network.find_branches("10-20/2").tolist() == [1]


def test_the_admittances_are_those_of_pandapowers_port_of_matpower(tmp_path):
    from pandapower.pypower import idx_brch, idx_bus
    from pandapower.pypower.makeYbus import makeYbus

    bus, branch = np.zeros((3, idx_bus.bus_cols)), np.zeros((4, idx_brch.branch_cols))
    bus[1, [idx_bus.GS, idx_bus.BS]] = 2, 5
    branch[:, :11] = [
        [0, 2, 0.01, 0.1, 0.02, 0, 0, 0, 0, 0, 1],
        [2, 0, 0.01, 0.2, 0.02, 0, 0, 0, 0, 0, 1],
        [2, 1, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1],
        [0, 1, 0, 0.125, 0, 0, 0, 0, 0.96, -2, 1],
    ]
    ours = AcFlow(load_network(written(tmp_path))).admittance_pu()
    assert ours.toarray() == pytest.approx(makeYbus(50, bus, branch)[0].toarray())


def test_pypowers_case39_is_the_same_grid_as_pandapowers(tmp_path):
    read, named = load_network(pypower_case39(tmp_path)), case("case39")[1]
    order = [read.find_branches(name)[0] for name in named.branches.name]
    assert read.buses.load_mw == pytest.approx(named.buses.load_mw)
    assert (read.branches.transformer[order] == named.branches.transformer).all()
    assert read.branches.rating_mva[order] == pytest.approx(named.branches.rating_mva)
    assert abs(dc_flow(read).ptdf[order]) == pytest.approx(abs(dc_flow(named).ptdf), abs=1e-8)


SPELLINGS = {
    "commas": SMALL.replace("\n\t", "\n").replace("\t", ", "),
    "no semicolons": SMALL.replace(";", ""),
    "rows on one line": SMALL.replace(";\n\t", "; "),
    "windows": SMALL.replace("\n", "\r\n"),
    "old mac": SMALL.replace("\n", "\r"),
    "continued": SMALL.replace("\t90\t", "\t90... it's ]; here\n\t").replace("= [", "= ...\n["),
    "comments": SMALL.replace("0.9;\n", "0.9; % it's 1 2 ];\n%\t7\t1\t5;\n# 8 ...\n"),
    "block comment": SMALL + "%{\n%{\n%}\nmpc.bus(:, 3) = 0;\n%}\n",
    "numbers": SMALL.replace("\t90\t", "\t+9.e1\t").replace("0.125", ".125D0"),
    "names": SMALL + "mpc.bus_name = {\n'50% ];';\n'it''s';\n\"}\"};\nmpc.areas = [1 10]';\nend\n",
    "other struct": SMALL.replace("mpc", "grid"),
    "script": SMALL.replace("function mpc = small", "mpc = struct();"),
    "version 1": SMALL.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
    "idle code": SMALL + "define_constants;\n[PQ, PV] = idx_bus;\nkv = mpc.bus(1, 10) * 1e3;\n",
    "formulas": SMALL.replace("\t90\t", "\t270/sqrt(9)\t").replace("= 50", "= 100 / 2"),
    "precedence": SMALL.replace("\t90\t", "\t-2^2+2^3^2+60*2^-1\t"),
    "switched off": SMALL + "fixed = 0;\nif fixed\n for k = 1:2\n end\n mpc.gen = [];\nend\n",
    "idle dc line": SMALL + "mpc.dcline = [10 20 0 5 5];\nmpc.storage = [];",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_same_network(tmp_path, spelling):
    expected = load_network(written(tmp_path)).fingerprint
    assert load_network(written(tmp_path, SPELLINGS[spelling])).fingerprint == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_of_the_comments_is_read(tmp_path, encoding):
    path = written(tmp_path, "% Zürich\n" + SMALL, "SMALL.M", encoding)
    assert load_network(path).buses.load_mw.tolist() == [0, 90, 30]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        "mpc.branch = mpc.branch(1:3, :);",
        "mpc.baseMVA = 10;",
        "mpc.baseMVA *= 2;",
        "mpc = scale_load(2, mpc);",
        "mpc.('bus')(1, 3) = 5;",
        "mpc(1).bus = [];",
        "[a, mpc.gen] = deal(1, 2);",
        "x = 1; mpc.gen(2, :) = [];",
        "if heavy == 1, x = 2; end",
        "for k = 1:3",
        "x = evalc('mpc.bus(1, 3) = 5');",
        "apply_changes",
        "k = find(mpc.bus(:, 3)); mpc.bus(k, 3) = 0;",
        "k = 2; k(1) = 3; mpc.bus(k, 3) = 0;",
        "k = 2; k += 1; mpc.bus(k, 3) = 0;",
        "sqrt = rand(9); mpc.bus(2, 3) = sqrt(4);",
        "mpc.bus(5, 3) = 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(:, [3 4]);",
        "mpc.bus(:, [4 -1]) = 0;",
        "mpc.bus(2, 3) = sqrt(-1);",
        "mpc.bus(2, 3) += 1;",
        "if 0, x = 1; else, mpc.bus(2, 3) = 1; end",
    ],
)
def test_code_that_may_change_a_table_is_refused_by_line(tmp_path, statement):
    with pytest.raises(InputError, match=r"small\.m, line 32: .* not run"):
        load_network(written(tmp_path, SMALL + statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t90\t", "\t270/k\t", "line 6: mpc.bus must be plain numbers"),
        ("\t90\t", "\t100 - 10\t", "line 6: mpc.bus must be plain numbers"),
        ("];\nmpc.gen ", "] * 2;\nmpc.gen ", "line 4: mpc.bus must be plain numbers"),
        ("\t90\t", "\t90,5\t", "line 6: .* 14 values, but the others have 13"),
        ("\t90\t", "\tNaN\t", "line 6: Pd nan"),
        ("\t99\t4", "\t45\t4", "line 8: bus_i 45 .* twice"),
        ("\t20\t45", "\t20\t46", "line 20: tbus 46 .* not a known bus"),
        ("\t30\t600", "\t5\t600", "line 27: .* rising output"),
        ("\t2\t0\t0\t2\t10\t5\t0\t0\t0\t0;\n", "", "4 rows for 5 generators"),
        ("mpc.branch", "mpc.lines", "no mpc.branch"),
        ("];\nmpc.gen ", "mpc.gen ", "line 4: this \\[ is never closed"),
        ("= 50", "= 0", "line 3: baseMVA"),
        ("mpc.version = '2'", "mpc.dcline = [10 20 1 5 5]", "line 2: .* dcline .* needs 17"),
        ("mpc.version = '2'", "mpc.storage = [10 1]", r"line 2: storage units \(mpc.storage\)"),
    ],
)
def test_bad_data_are_refused_with_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_network(written(tmp_path, SMALL.replace(old, new)))


def test_a_bus_that_no_slack_reaches_is_left_out_with_a_warning(tmp_path, caplog):
    text = SMALL.replace("\t99\t4", "\t99\t1").replace("\t45\t99", "%")
    assert load_network(written(tmp_path, text)).buses.number.tolist() == [10, 45, 20]
    assert "left out, with their loads: 99" in caplog.text


def test_the_first_pv_bus_stands_in_for_a_slack_that_is_off(tmp_path):
    network = load_network(written(tmp_path, SMALL.replace("100\t1\tInf", "100\t0\tInf")))
    assert network.buses.number[network.slack] == 20


def test_the_setting_is_a_known_case_or_a_file_beside_the_study(tmp_path):
    setting, path = TypeAdapter(NetworkSource), written(tmp_path)
    assert setting.validate_python("case39") == "case39"
    assert setting.validate_python("small.m", context={"base": tmp_path}) == path.resolve()
    assert setting.dump_python(path) == path
    with pytest.raises(ValidationError, match="Did you mean 'case39'"):
        setting.validate_python("Case39")
    with pytest.raises(ValidationError, match="there is no file"):
        setting.validate_python("absent.json")


def test_closing_unit_conversions_are_worked_out(tmp_path):
    closing = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, ...
    PD, QD] = idx_bus;
[~, ~, R, X] = idx_brch;
Vbase = mpc.bus(1, BUS_I) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
if pf
    mpc.bus(2:3, QD) = mpc.bus(2:3, PD) .* sin(acos(pf));
end
"""
    network = load_network(written(tmp_path, SMALL + closing))
    assert network.branches.impedance_pu[0] == pytest.approx(0.005 + 0.05j)
    assert network.buses.load_mw == pytest.approx([0, 0.09, 0.03])
    assert network.buses.load_mvar == pytest.approx([0, 0.054, 0.018])


def test_a_dc_line_is_a_fixed_transfer_whose_ends_hold_their_voltages(tmp_path):
    line = "mpc.dcline = [10 45 1 30 0 0 0 0.98 1.03 0 50 -Inf Inf -9 9 1 0.1];"
    network = load_network(written(tmp_path, SMALL + line))
    units = network.generators
    assert units.name[3:].tolist() == ["10_2", "45"]
    assert units.min_mw[3:].tolist() == units.max_mw[3:].tolist() == [-30, 26]
    solution = AcFlow(network).solve()
    assert abs(solution.voltage_pu[0, :2]) == pytest.approx([1.02, 1.03])
    assert solution.injection_mva[0, 1].real == pytest.approx(26 - 90)
