"""Vectors, whole numbers and convex costs reach Pyomo, linopy and files as `decide` has them."""

import linopy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xarray as xr

from orchestrator import InputError, solve
from orchestrator.cli import main
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes, Quantity
from tests.embedding.models import solve_unchecked
from tests.publishing import by_hand
from tests.publishing.test_elsewhere import optimum, solved

HOMES, WORTH, LOAD = ["12", "mill-2", "Süd 7"], np.array([3.0, 2, 1]), np.array([0.5, 1.25, 2])
SIMULATOR = """
def simulate(export_kw, load_kw):
    both = [list(v.values()) if isinstance(v, dict) else v for v in (export_kw, load_kw)]
    return {"net": [sold - used for sold, used in zip(*both)]}
"""


def street(folder, named=False, integer=False, **task):
    """Home k may export 2 + k kW more than its load."""
    shape, keys = ({"names": HOMES}, HOMES) if named else ({"size": 3}, range(3))
    names = tuple(f"{vector}[{key}]" for vector in ("export_kw", "load_kw") for key in keys)
    inputs = Inputs(names, np.zeros(6), np.repeat([8.0, 2.0], 3))
    rows = np.hstack([np.eye(3), -np.eye(3)])
    planes = Planes(rows * inputs.radius, rows @ inputs.centre - [2, 3, 4], np.arange(3))
    piece = Piece(np.full(6, -np.inf), np.full(6, np.inf), planes, np.zeros(6))
    quantities = tuple(Quantity(f"net[{k}]", 1, 2.0 + k) for k in range(3))
    settings = {
        "accept": "net <= 4",
        "decisions": {"export_kw": {"low": 0, "high": 8, "integer": integer, **shape}},
        "instances": {"load_kw": {"low": 0, "high": 2, **shape}},
        "minimise": None,
        "maximise": "sum([3, 2, 1] * export_kw)",
    }
    limits = LearnedLimits(inputs, quantities, (piece,), np.zeros(3))
    return by_hand.policy(folder, limits, source=SIMULATOR, **settings | task)


def decided(policy):
    return policy.decide(pd.DataFrame([LOAD], columns=policy.instance_columns)).iloc[0]


BEST = WORTH @ (LOAD + np.array([2, 3, 4]))


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    return street(tmp_path_factory.mktemp("sized"))


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    return street(tmp_path_factory.mktemp("named"), named=True)


def test_decide_gives_the_optimum_that_geometry_does(sized, named):
    assert [decided(policy)["objective"] for policy in (sized, named)] == pytest.approx([BEST] * 2)


@pytest.mark.parametrize(
    ("kind", "index", "given"),
    [
        ("sized", range(3), lambda x: {"export_kw": x, "load_kw": LOAD}),
        ("sized", [1, 2, 3], lambda x: {"export_kw": x, "load_kw": pd.Series(LOAD)[::-1]}),
        ("sized", "abc", lambda x: {"export_kw": list(x.values()), "load_kw": tuple(LOAD)}),
        ("sized", [(k, 5) for k in range(3)], lambda x: {"export_kw": x[:, 5], "load_kw": LOAD}),
        (
            "sized",
            range(3),
            lambda x: {f"export_kw[{k}]": x[k] for k in x} | {"load_kw": LOAD.tolist()},
        ),
        ("named", [12, *HOMES[1:]], lambda x: {"export_kw": x, "load_kw": LOAD}),
        (
            "named",
            HOMES,
            lambda x: {"export_kw": x, "load_kw": dict(zip(HOMES[::-1], LOAD[::-1], strict=True))},
        ),
    ],
)
def test_pyomo_takes_a_vector_in_any_container(request, kind, index, given):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(index))
    m.limits = request.getfixturevalue(kind).embed(given(m.x))
    m.goal = pyo.Objective(expr=WORTH @ list(m.x.values()), sense=pyo.maximize)
    result = solve(m, verify=True)
    assert result.verified and result.objective == pytest.approx(BEST)


@pytest.mark.parametrize(
    ("load", "cause"),
    [
        ({"load_kw": [1, 2]}, "load_kw has 3 elements, and 2 were given"),
        ({"load_kw": 1}, "not one number"),
        ({"load_kw": {0: 1, 1: 1, 5: 1}}, "under 0, 1, 5"),
        ({"load": LOAD}, "lack load_kw. Is 'load' meant"),
        ({"load_kw[0]": 1, "load_kw[2]": 1}, r"lack load_kw\[1\]"),
    ],
)
def test_a_vector_that_does_not_fit_is_named(sized, load, cause):
    with pytest.raises(InputError, match=cause):
        sized.embed({"export_kw": [1, 1, 1], **load})


@pytest.mark.parametrize("kind", ["sized", "named"])
def test_linopy_finds_the_elements_dimension_and_matches_it_by_label(request, kind):
    homes, time = pd.Index(HOMES, name="home"), pd.RangeIndex(2, name="time")
    table = pd.DataFrame([LOAD, LOAD / 2], time, homes).iloc[:, ::-1]
    for load, second in [(table, 0.5), (xr.DataArray(table).T, 0.5), (table.iloc[0], 1), (LOAD, 1)]:
        m = linopy.Model()
        x = m.add_variables(coords=[homes, time], name="x")
        m.add_objective((x * pd.Series(WORTH, homes)).sum(), sense="max")
        limits = request.getfixturevalue(kind).add_to(m, {"export_kw": x, "load_kw": load})
        assert solved(m) == pytest.approx(2 * BEST - (1 - second) * WORTH @ LOAD)
    assert request.getfixturevalue(kind).check(limits.decisions())["verified"].all()
    prices = m.constraints["limits_net"].dual.sel(time=0).to_series().abs()
    assert prices.to_dict() == pytest.approx({f"net({k})_le_{k + 2}": WORTH[k] for k in range(3)})


def test_linopy_never_takes_the_hours_for_the_elements(sized):
    m, hours = linopy.Model(), pd.RangeIndex(3, name="hour")
    x = m.add_variables(coords=[hours, pd.RangeIndex(3, name="home")], name="x")
    with pytest.raises(InputError, match="could lie along hour or home: rename"):
        sized.add_to(m, {"export_kw": x, "load_kw": LOAD})
    x = x.rename(home="export_kw")
    with pytest.raises(InputError, match="load_kw needs a dimension of its own"):
        sized.add_to(m, {"export_kw": x, "load_kw": pd.Series(LOAD, hours)})
    m.add_objective(x.sum(), sense="max")
    sized.add_to(m, {"export_kw": x, "load_kw": LOAD})
    assert solved(m) == pytest.approx(3 * (9 + LOAD.sum()))


@pytest.mark.parametrize(("suffix", "form"), [(".lp", "load_kw({})"), (".mps", "load_kw[{}]")])
def test_a_file_has_a_variable_for_each_element(sized, named, suffix, form, tmp_path):
    sized.export(path := tmp_path / f"street{suffix}")
    assert optimum(path, **{form.format(k): LOAD[k] for k in range(3)}) == pytest.approx(BEST)
    named.export(path, {"load_kw": dict(zip(HOMES, LOAD, strict=True))})
    assert optimum(path) == pytest.approx(BEST)


def test_the_command_fixes_a_vector_whole_or_by_element(sized, tmp_path):
    sized.save(tmp_path / "policy")
    fixes = ["--fix", "load_kw=0.5,0,2", "--fix", "load_kw[1]=1.25"]
    with pytest.raises(SystemExit) as stop:
        main(["export", str(tmp_path / "policy"), "--out", str(tmp_path / "p.lp"), *fixes])
    assert stop.value.code == 0 and optimum(tmp_path / "p.lp") == pytest.approx(BEST)


@pytest.mark.parametrize(
    ("goal", "parameters"),
    [
        ({"maximise": "sum([3, 2, 1] * log(1 + export_kw)) - 0.3 * sum(export_kw) + 5"}, False),
        ({"minimise": "sum((export_kw - 3 * load_kw) ** 2) + max(export_kw)"}, False),
        ({"maximise": "min(export_kw) - sum(abs(export_kw - load_kw)) / 4"}, False),
        ({"minimise": "max(load_kw) + log(1 + load_kw[0]) - sum(export_kw)"}, True),
        ({"maximise": "min(load_kw[1], 1) * export_kw[0] - load_kw[2] ** 2"}, True),
    ],
)
def test_a_convex_cost_exports_with_its_own_sign(goal, parameters, tmp_path):
    policy = street(tmp_path, **{"maximise": None} | goal)
    expected = pytest.approx(decided(policy)["objective" if "maximise" in goal else "cost"])
    for path in (tmp_path / "p.lp", tmp_path / "p.mps"):
        policy.export(path, {"load_kw": LOAD})
        assert optimum(path) == expected
    if parameters:
        with pytest.raises(InputError, match=r"--fix load_kw\[\d\]=VALUE"):
            policy.export(path)
    else:
        policy.export(path)
        assert optimum(path, **{f"load_kw[{k}]": LOAD[k] for k in range(3)}) == expected


def test_an_integer_input_stays_whole_on_a_continuous_variable(tmp_path):
    policy, best = street(tmp_path, integer=True), pytest.approx(WORTH @ [2, 4, 6])
    assert decided(policy)["objective"] == best
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.x[0].fix(1)
    m.limits = policy.embed({"export_kw": [m.x[0], m.x[1], 2 * m.x[2]], "load_kw": LOAD})
    m.x[0].unfix()
    m.goal = pyo.Objective(expr=3 * m.x[0] + 2 * m.x[1] + 2 * m.x[2], sense=pyo.maximize)
    assert solve(m).objective == best and solve_unchecked(m) == best
    other = linopy.Model()
    x = other.add_variables(coords=[pd.RangeIndex(3, name="home")])
    other.add_objective((x * xr.DataArray(WORTH, x.coords)).sum(), sense="max")
    policy.add_to(other, {"export_kw": x, "load_kw": LOAD})
    assert solved(other) == best

    m.x[0].fix(1.5)
    half = {"export_kw": [1.5, 1, 1], "load_kw": LOAD}
    for use in (
        lambda: solve(m),
        lambda: policy.embed(half),
        lambda: policy.add_to(other, half),
        lambda: policy.export(tmp_path / "p.lp", half),
    ):
        with pytest.raises(InputError, match=r"export_kw\[0\] is 1.5, and the study takes whole"):
            use()
