"""Vectors and convex expressions, against SciPy's solvers on the functions themselves."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.optimize import minimize

from orchestrator import InputError
from orchestrator.custom.piecewise import largest_error
from orchestrator.custom.problem import read_problem
from orchestrator.deciding.programs import Programs
from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from orchestrator.surrogates.pieces import Planes

SIMULATOR = "def f(x, load, **rest): return {'y': sum(x.values() if isinstance(x, dict) else x)}"


@pytest.fixture
def study(tmp_path):
    def written(**changes):
        (tmp_path / "sim.py").write_text(SIMULATOR)
        task = {
            "kind": "custom",
            "simulator": {"function": "sim.py:f"},
            "accept": "y <= 100",
            "decisions": {"x": {"low": 1, "high": [4, 5, 6], "size": 3}},
            "instances": {"load": [3, 12]},
            "coefficients": {"c": [3, 1, 2]},
        }
        if not {"maximise", "model"} & set(changes):
            task["minimise"] = "sum(x)"
        content = {"name": "v", "task": task | changes}
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        return load_study(tmp_path)

    return written


def solved(study, load):
    task = check(study)
    (program,) = Programs(task.problem(), task.ranges, (), study.solve)(
        pd.DataFrame({"load": [load]})
    )
    endless = np.full(program.instance.shape, np.inf)
    nothing = Planes.none(len(task.ranges.names))
    solution = program.solve([nothing], (-endless, endless), program.instance)
    return program.values(solution)[0, :3], solution.cost


C = np.array([3, 1, 2])
COSTS = {
    "sum(c * x)": lambda x, load: C @ x,
    "sum(c * x**2)": lambda x, load: C @ x**2,
    "sum((x - load / 4) ^ 2) + x[0]": lambda x, load: ((x - load / 4) ** 2).sum() + x[0],
    "x[0]**2 + x[0] * x[1] + x[1] * x[1] + 7 * x[2]": lambda x, _: (
        x[0] ** 2 + x[0] * x[1] + x[1] ** 2 + 7 * x[2]
    ),
    "load * sum([3, 1, 2] * x**2)": lambda x, load: load * C @ x**2,
    "5 * max(x) + sum(abs(x[0:2] - 2))": lambda x, _: 5 * x.max() + np.abs(x[:2] - 2).sum(),
    "-sum(c * log(x))": lambda x, _: -C @ np.log(x),
    "min(load, 8) * x[0] - min(x[1], 2 * x[2])": lambda x, load: (
        min(load, 8) * x[0] - min(x[1], 2 * x[2])
    ),
}


@pytest.mark.parametrize("text", COSTS)
def test_a_convex_cost_is_optimal_within_its_stated_error(study, text):
    loaded, load, cost = study(minimise=text, constraints=["sum(x) == load"]), 9.0, COSTS[text]
    x, claimed = solved(loaded, load)
    balance = {"type": "eq", "fun": lambda x: x.sum() - load}
    bounds, starts = [(1, 4), (1, 5), (1, 6)], np.random.default_rng(0).uniform(1, 4, (8, 3))
    best = min(minimize(cost, s, (load,), bounds=bounds, constraints=balance).fun for s in starts)
    symbols, terms, _ = read_problem(loaded.task)
    weights = [
        (n, symbols.reach({tuple(set(names) - {n}): c})[1])
        for names, c in terms.items()
        for n in names
        if n in symbols.atoms
    ]
    stated = sum(abs(weight) * largest_error(symbols.atoms[n]) for n, weight in weights)
    assert x.sum() == pytest.approx(load) and stated < 5e-3 * abs(best)
    assert cost(x, load) - 1e-7 <= claimed <= best + stated + 1e-6


def test_constraints_hold_element_by_element_and_shares_can_be_equal(study):
    assert solved(study(maximise="sum(x)", constraints=["x <= c + load / 6"]), 6.0)[
        0
    ] == pytest.approx([4, 2, 3])
    fair = {"x": {"low": 1, "high": [4, 5, 6], "size": 3, "share": "equal"}}
    equal = study(maximise="sum(c * x)", decisions=fair, constraints=["sum(x) <= load"])
    assert solved(equal, 7.5)[0] == pytest.approx([2, 2.5, 3])


def test_a_table_gives_names_bounds_and_coefficients_which_meet_by_name(study, tmp_path):
    (tmp_path / "homes.csv").write_text("Home;Max kW\n12;4,5\nmill;5\n7;6\n")
    (tmp_path / "prices.csv").write_text("home,price\n7,-1\n12,1\nmill,-1\n")
    loaded = study(
        decisions={"x": {"table": "homes.csv", "names": "home", "low": 1, "high": "max_kw"}},
        coefficients={"c": {"table": "prices.csv", "column": "price", "names": "home"}},
        maximise="sum(c * x) + 2 * x[mill]",
    )
    assert solved(loaded, 5.0)[0] == pytest.approx([4.5, 5, 1])
    point = pd.DataFrame({"x[12]": [1.0], "x[mill]": 2.0, "x[7]": 4.0, "load": 5.0})
    assert label_directly(check(loaded).simulator, point)["y"].item() == 7


def test_a_pyomo_model_indexes_a_vector_by_its_elements(study, tmp_path):
    (tmp_path / "m.py").write_text(
        "import pyomo.environ as p\ndef b():\n    m = p.ConcreteModel(); m.x = p.Var(range(3))\n"
        "    m.o = p.Objective(expr=m.x[0] - m.x[1] + m.x[2])\n    return m\n"
    )
    assert solved(study(model="m.py:b"), 5.0)[0] == pytest.approx([1, 5, 1])
    with pytest.raises(InputError, match="its 2 elements"):
        check(study(model="m.py:b", decisions={"x": {"low": 0, "high": 1, "size": 2}}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"minimise": "min(x)"}, r"min\(x\) is not convex"),
        ({"maximise": "sum(x**2)"}, r"x \*\* 2 is not convex"),
        ({"minimise": "(load - 5) * max(x)"}, r"max\(x\) is not convex"),
        ({"minimise": "x[0] * x[1]"}, r"x\[0\] \* x\[1\] is not linear"),
        ({"minimise": "sum(x**3)"}, r"x \*\* 3 is not a linear term"),
        ({"minimise": "sqrt(x[0])"}, r"sqrt\(x\[0\]\) is not a linear term"),
        ({"minimise": "abs(y)"}, "not linear in the output y"),
        ({"maximise": "sum(log(x - 1))"}, "can be 0"),
        ({"minimise": "c * x"}, "vector of 3.*use sum"),
        ({"minimise": "x[3]"}, "no element '3'"),
        ({"constraints": ["x <= [1, 2]"]}, "vectors of 2 and 3"),
        ({"constraints": ["abs(x[0] - 2) == 1"]}, "not convex"),
        ({"decisions": {"x": {"low": 0, "high": [1, 2], "size": 3}}}, "high has 2 values"),
        ({"decisions": {"x": {"low": 0, "high": 1, "names": ["a", "a"]}}}, "stands twice"),
        ({"minimise": " + ".join(["x[0]"] * 3000)}, "too long"),
        ({"minimise": "x[0]" + " * 1" * 2000}, "too long"),
        ({"unknowns": {"load": {"sd": 1}}}, "an instance too"),
        ({"unknowns": {"e": {"sd": -1}}}, "sd of 0 or more"),
        ({"unknowns": ["e"]}, "needs sd, or low and high"),
        ({"unknowns": {"e": {"sd": 1}}, "constraints": ["x <= e"]}, "'e' is an unknown"),
        ({"decisions": {"x": {"low": 1, "high": 7, "envelope_from": 9}}}, "beyond the range"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_its_term(study, changes, cause):
    with pytest.raises(InputError, match=cause):
        study(**changes)


def test_too_much_is_refused_within_a_cap_on_memory(study, tmp_path):
    study()
    lines = [f"task.scenarios.line_{n}={list(range(10))}" for n in range(9)]
    program = f"""
from orchestrator.settings.loading import load_study
for changes in ({lines}, ["task.decisions.x={{low: 0, high: 1, size: 1000000000}}"]):
    try: load_study({str(tmp_path)!r}, changes)
    except ValueError as error: print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)),
    )
    assert "1,000,000,000 scenarios" in done.stdout and "size" in done.stdout


def test_more_inputs_than_the_emulator_can_learn_are_refused_at_once(study):
    with pytest.raises(InputError, match=r"gets 601 numbers.*at most 600"):
        check(study(decisions={"x": {"low": 0, "high": 1, "size": 600}}, coefficients={}))
