import numpy as np
import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.contract.calls import Input
from orchestrator.custom.expressions import Reader
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.training import Recipe
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from orchestrator.simulators.acceptance import Acceptance
from tests.custom.studies import task_of

ANY = "def simulate(x, y, **others):\n    return x + y"
MODEL = """
import pyomo.environ as pyo
from prices import FIXED

def build():
    m = pyo.ConcreteModel()
    m.x, m.z, m.on = pyo.Var(), pyo.Var(), pyo.Var(within=pyo.Binary)
    m.y = pyo.Expression(expr=2 * m.z)
    m.price = pyo.Param(mutable=True)
    m.start = pyo.Constraint(expr=m.x <= m.on)
    m.gain = pyo.Objective(expr=m.price * m.x + m.y - FIXED * m.on, sense=pyo.maximize)
    return m
"""


def sample(task, count):
    asking = task.sample(count, np.random.default_rng(0))
    return answer(asking, lambda points: label_directly(task.simulator, points))


def decide(task, **instances):
    """Under a surrogate that accepts x <= 0.5."""
    rows = pd.DataFrame({name: [0.0, 1.0] for name in task.simulator.inputs})
    rows = rows.assign(total=[0.0, 2.0], **{name: 0.5 for name in rows if name != "x"})
    constraint = Recipe(task.features, task.target, "tree", {}, 0).fit(rows)
    return task.decider(constraint, 0.0, SolveSettings()).decide(pd.DataFrame(instances))


def test_an_expression_has_the_value_that_python_gives_it():
    text, values = "-(a - 2*b)/4 + 1e-1*p*(a + 3) - -b", {"a": 1.7, "b": -0.3, "p": 5.0}
    terms = Reader(
        [Input("a", "decision"), Input("b", "decision"), Input("p", "instance")]
    ).expression(text)
    total = sum(c * np.prod([values[name] for name in names]) for names, c in terms.items())
    assert total == pytest.approx(-(1.7 + 0.6) / 4 + 0.1 * 5 * 4.7 - 0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"minimise": "x * y"}, r"line \d+: task.minimise: x \* y is not linear"),
        ({"minimise": "30 x"}, r"write 30 \* x"),
        ({"minimise": "0,5 * x"}, "decimal point"),
        ({"minimise": "x / 0"}, "other than 0"),
        ({"minimise": "1e999 * x"}, "too large"),
        ({"minimise": "print(x)"}, "not a linear term"),
        ({"minimise": "x", "maximise": "y"}, "one of minimise"),
        ({"constraints": ["x <= 1", "xx >= y"]}, "constraints.1: .*Did you mean 'x'"),
        ({"constraints": ["x < y"]}, "<=, >= and =="),
        ({"constraints": ["x + y"]}, "needs <="),
        ({"accept": "a <= 1 or b <= 2"}, "task.accept: cannot read"),
        ({"accept": "x <= 1"}, "it is an input"),
        ({"decisions": {"x": [1, 0]}}, "above high"),
        ({"decisions": {"cost": [0, 1]}}, "reserved"),
        ({"instances": {"x": [0, 1]}}, "a decision too"),
        ({"simulator": {"function": "nowhere.py:f"}}, "there is no file"),
        ({"simulator": {"function": "sim:simulate"}}, r"write sim\.py:function"),
        ({"simulator": {"command": "solver --fast"}}, "no shell"),
        ({"simulator": {"command": ["no-such-program"]}}, "there is no program"),
    ],
)
def test_a_mistake_in_the_study_file_is_named(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        task_of(tmp_path, **change)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ok", [1, 0, 1]),
        ("not ok", [0, 1, 0]),
        ("state = Stable", [1, 1, 0]),
        ("state != 'stable'", [0, 0, 1]),
        ("1 < v <= 3", [0, 1, 1]),
        ("v ≥ 2 and ok", [0, 0, 1]),
    ],
)
def test_conditions_accept_the_right_rows_and_never_a_failed_one(text, expected):
    rows = pd.DataFrame(
        {
            "ok": pd.array([True, False, True, None], "boolean"),
            "state": ["stable", "STABLE ", "unstable", None],
            "v": [1, 2, 3, np.nan],
            "outcome": ["ok", "ok", "ok", "error"],
        }
    )
    assert Acceptance(text).accepted(rows).tolist() == [*expected, 0]


@pytest.mark.parametrize("method", ["latin_hypercube", "sobol", "grid"])
def test_samples_keep_a_balance_an_inequality_and_whole_numbers(tmp_path, method):
    task = task_of(
        tmp_path,
        ANY,
        decisions={"x": [0, 1], "y": [0, 1], "n": {"low": 0, "high": 2, "integer": True}},
        instances={"load": [0.5, 2.5]},
        constraints=["x + y + n / 2 = load", "x - y <= 0.5"],
        sampling={"method": method, "boundary_share": 0.3},
    )
    rows = sample(task, 24)
    assert len(rows) > 10
    assert rows.eval("x + y + n / 2 - load").abs().max() < 1e-6
    assert rows.eval("x - y").max() < 0.5 + 1e-6
    assert set(rows["n"]) <= {0, 1, 2}


def test_later_samples_lie_nearer_the_boundary(tmp_path):
    distance = (sample(task_of(tmp_path), 200)["total"] - 1).abs()
    assert distance[100:].mean() < 0.6 * distance[:100].mean()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"accept": "total <= -1"}, "none of the 10 sampled .* total ran from 0"),
        ({"constraints": ["x + y >= 3"]}, "no decision keeps"),
    ],
)
def test_a_study_with_nothing_to_learn_says_why(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        sample(task_of(tmp_path, **change), 20)


def test_an_instance_can_be_a_price(tmp_path):
    task = task_of(
        tmp_path,
        instances={"price": {"low": 0, "high": 4, "simulated": False}},
        minimise="price * x + 2 * y",
        constraints=["x + y == 1"],
    )
    assert decide(task, price=[1.0, 3.0])["cost"].tolist() == pytest.approx([1.5, 2], abs=1e-3)


@pytest.mark.parametrize("simulated", [True, False])
def test_a_pyomo_model_with_binaries_is_maximised(tmp_path, simulated):
    (tmp_path / "model.py").write_text(MODEL)
    price = {"low": 0, "high": 10, "simulated": simulated}
    settings = {"model": "model.py:build", "files": ["prices.py"], "instances": {"price": price}}
    for fixed, expected in ((2, [1, 3]), (3.5, [1, 1.5])):
        (tmp_path / "prices.py").write_text(f"FIXED = {fixed}")
        made = decide(task_of(tmp_path, ANY, **settings), price=[1.0, 8.0])
        assert made["objective"].tolist() == pytest.approx(expected, abs=1e-2)
        assert (made["cost"] == -made["objective"]).all()
    assert len(sample(task_of(tmp_path, ANY, **settings), 12)) > 6
    (tmp_path / "model.py").write_text(MODEL.replace("m.y", "m.why"))
    with pytest.raises(InputError, match="needs a Var or Expression 'y'"):
        task_of(tmp_path, ANY, **settings)


def test_instances_come_from_the_users_function_and_must_keep_their_ranges(tmp_path):
    source = f"{ANY}\ndef draw(count, rng): return {{'Load': rng.choice([2, 3], count)}}"
    settings, rng = {"draw": "sim.py:draw"}, np.random.default_rng(0)
    task = task_of(tmp_path, source, instances={"load": [0, 5]}, **settings)
    assert set(task.instances(50, rng)["load"]) == {2, 3}
    with pytest.raises(InputError, match="load = 3, outside"):
        task_of(tmp_path, source, instances={"load": [0, 2]}, **settings).instances(50, rng)
