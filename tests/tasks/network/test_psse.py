import re

import numpy as np
import pytest
from orchestrator_tasks.network import AcFlow, load_network

from orchestrator.errors import InputError
from tests.tasks.network.cases import written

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
        (" 33,", " 36,", "line 1: revision 36 is not read"),
        (" 33,", " 23,", "line 1: revision 23 is not read"),
        (" 33,", " 34,", "line 18: this branch is not laid out as in revision 34"),
        ("0, 100.0, 33", "1, 100.0, 33", "only changes another case"),
        ("40.0", "forty", "line 10: PL is forty"),
        ("4,'1',1,1,1,40", "9,'1',1,1,1,40", "line 10: I is 9, which is not a known bus"),
        ("220.0,3", "220.0,1", "no bus of type 3"),
        ("0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA\n", "", "ends the fixed shunt data"),
        (RAW[RAW.index("110,0\n") :], "", "ends within this transformer"),
        (RAW[RAW.index("0 / END OF BRANCH") :], "", "ends within its branch data"),
        ("33,0,0,0\n110", "33,7,0,0\n110", "no impedance correction table 7"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_network(written(tmp_path, RAW.replace(old, new), "grid.raw"))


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


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"(?m)^0 /.*", "0", text),
        lambda text: text.replace("0 / END OF BUS DATA, BEGIN LOAD DATA", " 0 "),
        lambda text: text.replace(",", " ").replace("\n", "\r\n"),
        lambda text: text.replace("40.0,10.0,0,0,0,0,1,1", "4D1,10.0,,,,,1 / a, 'b"),
        lambda text: text.replace("'B'", "'O'HARE, 1/2'").replace("first title", ""),
        lambda text: "@!IC,SBASE\n" + text.replace("\n2,4,", "\n@! I, J\n\n2,-4,"),
    ],
)
def test_every_way_to_write_the_fields_gives_the_same_grid(tmp_path, change):
    expected = load_network(written(tmp_path, RAW, "grid.raw")).fingerprint
    assert load_network(written(tmp_path, change(RAW), "grid.raw")).fingerprint == expected


# The tests below feed a load at bus 2 from 1.02 pu, through one impedance.
Z, LOAD = 0.004 + 0.12j, 0.8 + 0.3j
ORDER = (
    "bus load shunt generator branch transformer area dc vsc correction multi section zone "
    "transfer owner facts switched gne induction"
)
FEEDER = {
    "bus": "1,'A',220,3,1,1,1,1.02,0\n2,'B',110,1,1,1,1,1,0",
    "load": "2,'1',1,1,1,80,30",
    "generator": "1,'1',0,0,999,-999,1.02",
    "branch": "1,2,'1',0.004,0.12",
}
RATES = "0," * 12


def feeder(folder, revision=33, freeze=False, **sections):
    order = ORDER
    if revision >= 34:
        order = f"system {order} substation".replace("branch", "branch device")
    elif revision <= 30:
        order = order.replace(" shunt", "").replace(" switched", "").replace("vsc", "vsc switched")
    parts = [f"{(FEEDER | sections).get(name, '')}\n0\n" for name in order.split()]
    text = f"0,100,{revision}\n\n\n{''.join(parts)}Q\n"
    return load_network(written(folder, text, "grid.raw"), freeze)


def far_end(source=1.02, z=Z, load=lambda _: LOAD):
    """By fixed-point iteration, which shares nothing with Newton's method."""
    voltage = 1.0
    for _ in range(200):
        voltage = source - z * np.conj(load(abs(voltage)) / voltage)
    return voltage


def voltage_at(network, bus=2, **options):
    return AcFlow(network).solve(**options).voltage_pu[0, network.bus(bus)]


OLD_BUSES = "1,'A',220,3,0,0,1,1,1.02,0,1\n2,'B',110,1,0,15,1,1,1,0,1"
NEW_BRANCH = f"1,2,'1',0.004,0.12,0,'name',{RATES}0,0,0,0.15,1"


@pytest.mark.parametrize(
    ("revision", "sections"),
    [
        (29, {"bus": OLD_BUSES, "switched": "2,1,1.1,0.9,0,'',20,1,50"}),
        (30, {"bus": OLD_BUSES, "switched": "2,1,1.1,0.9,0,100,'',20,1,50"}),
        (31, {"shunt": "2,'1',1,0,15", "switched": "2,1,1.1,0.9,0,100,'',20,1,50"}),
        (32, {"switched": "2,1,0,1,1.1,0.9,0,100,'',35\n2,1,0,0,1.1,0.9,0,100,'',99"}),
        (34, {"branch": NEW_BRANCH, "switched": "2,1,0,1,1.1,0.9,0,100,'',20"}),
        (35, {"branch": NEW_BRANCH, "switched": "2,'1',1,0,1,1.1,0.9,0,0,100,'',20"}),
    ],
)
def test_each_revision_has_its_35_mvar_of_shunts_in_its_own_places(tmp_path, revision, sections):
    network = feeder(tmp_path, revision, system="GENERAL, THRSHZ=0.0001", **sections)
    assert voltage_at(network) == pytest.approx(far_end(load=lambda u: LOAD - 0.35j * u**2))


def test_loads_follow_the_voltage_and_are_net_of_their_generation(tmp_path):
    network = feeder(tmp_path, 34, load="2,'1',1,1,1,50,10,30,15,20,-5,1,1,0,20,0,1")
    expected = far_end(load=lambda u: 0.3 + 0.1j + (0.3 + 0.15j) * u + (0.2 + 0.05j) * u**2)
    assert voltage_at(network) == pytest.approx(expected)
    assert (network.buses.load_mw[1], network.buses.load_mvar[1]) == (80, 30)


@pytest.mark.parametrize(
    ("revision", "winding", "table", "source", "factor"),
    [
        (33, "1.05,0,0,0,0,0,0,0,0,0,0,0,33,1", "1,0.9,0.7,1,1,1.1,1.4,0,0", 1.02 / 1.05, 1.2),
        (33, "1.2,0,0,0,0,0,0,0,0,0,0,0,33,1", "1,0.9,0.7,1,1,1.1,1.4", 1.02 / 1.2, 1.4),
        (33, "1,0,15,0,0,0,-3,0,0,0,0,0,33,1", "1,-30,2,0,1,30,2", 1.02 / 1j ** (1 / 6), 1.5),
        (
            35,
            f"1.05,0,0,{RATES}0,0,0,0,0,0,0,33,1",
            "1" + "".join(f",0.{n},1,0" for n in range(4, 10)) + "\n1,1,0,1.1,1.4,0.2,0,0,0",
            1.02 / 1.05,
            1.2 + 0.1j,
        ),
    ],
)
def test_a_correction_table_scales_the_impedance(
    tmp_path, revision, winding, table, source, factor
):
    transformer = f"1,2,0,'1'\n0.004,0.12\n{winding}\n1"
    network = feeder(tmp_path, revision, branch="", transformer=transformer, correction=table)
    assert voltage_at(network) == pytest.approx(far_end(source, factor * Z))


def test_losses_in_watts_and_a_tap_on_the_second_winding_are_converted(tmp_path):
    # 200 MVA: r = 0.008 and x = 0.24 on its own base, 0.3 MW of iron losses and 1 MVA to excite.
    transformer = f"1,2,0,'1',2,3,2,3e5,0.005\n1.6e6,{abs(2 * Z)},200\n231\n121"
    network = feeder(tmp_path, branch="", transformer=transformer)
    inner = far_end(1.02 / 1.05)
    solution = AcFlow(network).solve()
    assert solution.voltage_pu[0, 1] == pytest.approx(1.1 * inner)
    drawn = 100 * (LOAD + Z * abs(LOAD / inner) ** 2) + 1.02**2 * (0.3 + 0.91**0.5 * 1j)
    assert solution.injection_mva[0, 0] == pytest.approx(drawn)


@pytest.mark.parametrize("short", [0.061, 0.06, 0.0599, 0.06001])
@pytest.mark.parametrize("tap", [0.9, 1.05, 1.15])
def test_a_tap_on_a_very_short_leg_converges(tmp_path, short, tap):
    transformer = f"1,2,3,'1'\n0,0.12,100,0,{short},100,0,0.18,100\n1\n{tap}\n1"
    buses = FEEDER["bus"] + "\n3,'C',20"
    network = feeder(tmp_path, bus=buses, branch="", transformer=transformer)
    assert voltage_at(network) == pytest.approx(tap * far_end(z=0.12j), abs=1e-6)


def plants(folder, first_mvar=200, second_mvar=200):
    """Two plants behind transformers hold bus 2 at 1.01 pu, with 75 % and 25 % of the Mvar."""
    units = [
        f"{bus},'1',20,5,{most},-200,1.01,2,100,0,1,0,0,1,1,{percent},50,0"
        for bus, most, percent in ((3, first_mvar, 75), (4, second_mvar, 25))
    ]
    return feeder(
        folder,
        bus=FEEDER["bus"] + "\n3,'G',20,2\n4,'H',20,2",
        generator="\n".join([FEEDER["generator"], *units]),
        transformer="2,3,0\n0,0.1\n1\n1\n2,4,0\n0,0.2\n1\n1",
    )


def test_plants_hold_a_remote_bus_and_share_its_mvar_within_their_limits(tmp_path):
    def solved(*limits):
        flow = AcFlow(plants(tmp_path, *limits))
        solution = flow.solve()
        voltage = solution.voltage_pu[0]
        mvar = flow.outputs_mva(solution)[0, 1:].imag
        behind = voltage[2:] * np.conj((voltage[2:] - voltage[1]) / [0.1j, 0.2j])
        assert 100 * behind == pytest.approx(20 + 1j * mvar)
        return abs(voltage[1]), *mvar

    held, first, second = solved(200, 200)
    assert (held, first) == pytest.approx((1.01, 3 * second))
    assert solved(10, 200)[:2] == pytest.approx((1.01, 10))
    held, *mvar = solved(10, 5)
    assert held < 1 and mvar == pytest.approx([10, 5])


def test_a_plant_leaves_its_limit_once_another_has_given_way(tmp_path):
    # At first bus 3 pulls against bus 2, and both pass a limit. Then bus 2 has little to do.
    units = "\n2,'1',0,0,60,-60,1.02\n3,'1',0,0,5,-5,0.95"
    buses = "1,'A',220,3\n2,'B',220,2\n3,'C',220,2"
    lines = FEEDER["branch"] + "\n2,3,'1',0,0.05"
    network = feeder(tmp_path, bus=buses, generator=FEEDER["generator"] + units, branch=lines)
    assert abs(voltage_at(network, reactive_limits=True)) == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("mode", "mvar"), [("3,0.8", 30), ("3,-0.8", -30), ("2,0.8", 30), ("1,0.8", 12), ("4,1", 7)]
)
def test_a_wind_unit_gives_the_mvar_of_its_mode(tmp_path, mode, mvar):
    unit = f"\n2,'1',40,7,12,-12,1.1,0,100,0,1,0,0,1,1,100,50,0,1,1,0,1,0,1,0,1,{mode}"
    buses = FEEDER["bus"].replace("110,1", "110,2")
    network = feeder(tmp_path, bus=buses, generator=FEEDER["generator"] + unit)
    expected = far_end(load=lambda _: LOAD - 0.4 - 0.01j * mvar)
    assert voltage_at(network, reactive_limits=True) == pytest.approx(expected)


def test_a_statcom_holds_its_bus_and_a_vsc_line_delivers_its_power(tmp_path):
    assert abs(voltage_at(feeder(tmp_path, facts="'S',2,0,1,0,0,1.03,99"))) == pytest.approx(1.03)
    # 50 MW and 1 MW of losses draw 0.2 kA at 255 kV, which 25 Ω raise to 260 kV, or 52 MW.
    link = "'V',1,25\n1,1,2,260,1,100,2\n2,2,2,50,0.8,1000"
    network = feeder(tmp_path, vsc=link)
    assert network.generators.output_mw == pytest.approx([0, -52.5, 50])
    assert voltage_at(network) == pytest.approx(far_end(load=lambda _: LOAD - 0.5 - 0.375j))


DEVICES = {
    "dc": ("'L',{},5,50,500\n1,2\n2,2", "two-terminal DC line L"),
    "multi": ("'M',2,1,1,{}\n1,2\n2,2\n1,1\n1,2", "multi-terminal DC line M"),
    "facts": ("'F',1,2,{}", "FACTS device F"),
    "gne": ("'G','model',1,2,2,0,0\n{},1,1\n0,0.5", "GNE device G"),
    "induction": ("2,'7',{}", "induction machine 7"),
}


@pytest.mark.parametrize("section", DEVICES)
def test_a_device_is_left_out_when_idle_and_else_refused_or_frozen(tmp_path, section):
    record, name = DEVICES[section]
    assert voltage_at(feeder(tmp_path, **{section: record.format(0)})) == pytest.approx(far_end())
    with pytest.raises(InputError, match=rf"(?s){name} \(line.*freeze_devices: true"):
        feeder(tmp_path, **{section: record.format(1)})
    solved = far_end(load=lambda _: LOAD - 0.5 + 0.2j)
    slack = 100 * (1.02 * np.conj((1.02 - solved) / Z)).real
    sections = {
        "bus": f"1,'A',220,3,1,1,1,1.02\n2,'B',110,1,1,1,1,{abs(solved)},{np.angle(solved, True)}",
        "generator": f"1,'1',{slack},0,999,-999,1.02",
        section: record.format(1),
    }
    units = feeder(tmp_path, freeze=True, **sections).generators
    assert (units.output_mw[-1], units.output_mvar[-1]) == pytest.approx((50, -20))


def test_a_case_that_is_not_solved_cannot_be_frozen(tmp_path):
    with pytest.raises(InputError, match=r"needs a solved case.* bus 1 "):
        feeder(tmp_path, freeze=True, induction="2,'1',1", generator="1,'1',300,0,9,-9,1.02")


def test_closed_switches_join_buses_and_open_ones_that_split_a_bus_are_refused(tmp_path):
    station = "1,'S'\n1,'a',2,1\n2,'b',2,1\n0\n1,2,'1','s',2,{}\n0\n2,1,'L','1'\n2,2,'B',1,'1'\n0"
    sections = {"branch": "", "device": f"1,2,'1',0.12,{RATES}1\n1,2,'2',0.01,{RATES}0"}
    network = feeder(tmp_path, 35, substation=station.format(1), **sections)
    assert voltage_at(network) == pytest.approx(far_end(z=0.12j))
    with pytest.raises(InputError, match="split bus 2"):
        feeder(tmp_path, 35, substation=station.format(0), **sections)
