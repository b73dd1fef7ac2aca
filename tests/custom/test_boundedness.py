"""A model whose cost can fall without end is refused before anything is simulated."""

import pytest
import yaml

import orchestrator
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

CODE = """
import pathlib
import pyomo.environ as pyo

def simulate(g, price):
    pathlib.Path(__file__).with_name("simulated").touch()
    return dict(flow=price - g)

def build():
    m = pyo.ConcreteModel()
    m.g, m.flow, m.price = pyo.Var(), pyo.Var(), pyo.Param(initialize=5.0, mutable=True)
    m.sold, m.bought = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    m.trade = pyo.Constraint(expr=m.sold <= m.g + m.bought)
    m.goal = pyo.Objective(expr={}, sense=pyo.maximize)
    return m
"""


def written(folder, objective):
    (folder / "sim.py").write_text(CODE.format(objective))
    task = {
        "kind": "custom",
        "simulator": {"function": "sim.py:simulate"},
        "model": "sim.py:build",
        "accept": "flow <= 3",
        "decisions": {"g": [0, 8]},
        "instances": {"price": [4, 6]},
    }
    study = {"name": "s", "task": task, "budget": {"simulations": 60}, "engine": {"kind": "inline"}}
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return folder / "study.yaml"


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        ("2 * m.sold - m.bought", "unbounded.* as sold grows"),
        ("m.price * m.sold - 5 * m.bought", r"unbounded at price = 5\.\d+: .* as sold grows"),
    ],
)
def test_an_unbounded_model_is_refused_by_its_variable(tmp_path, objective, cause):
    with pytest.raises(orchestrator.InputError, match=cause):
        orchestrator.run(written(tmp_path, objective), home=tmp_path / "home")
    assert not (tmp_path / "simulated").exists()


def test_a_free_output_and_trade_that_never_pays_are_bounded(tmp_path):
    study = load_study(written(tmp_path, "m.price * m.sold - 7 * m.bought - m.flow"))
    assert check(study).call_plan.cost_outputs == ("flow",)
