"""No training row beats a proved optimum, however thin the leaf that it lies in."""

import numpy as np
import pyomo.environ as pyo
import pytest

from orchestrator import embed, solve
from orchestrator.embedding.formulations import formulations
from orchestrator.surrogates import read
from tests.embedding.models import model_with, point
from tests.embedding.thin import KINDS, READERS, thin_model


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", READERS)
def test_no_training_row_has_a_better_value(name, kind):
    model, x, low, high = thin_model(name, kind, classify=False)
    for formulation in formulations(read(model)):
        m = model_with(model, low, high, formulation=formulation)
        m.most = pyo.Objective(expr=m.learned.output, sense=pyo.maximize)
        result = solve(m)
        assert result.status == "optimal", formulation
        assert result.objective >= model.predict(x).max() - 1e-5, formulation
        assert model.predict(point(m))[0] == pytest.approx(result.objective, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", READERS)
def test_no_accepted_training_row_is_cheaper(name, kind):
    model, x, low, high = thin_model(name, kind, classify=True)
    accepted = x[model.predict(x) == 1]
    for formulation in formulations(read(model)):
        m = model_with(model, low, high, label=1, formulation=formulation)
        m.cost = pyo.Objective(expr=m.x[1])
        result = solve(m)
        assert result.status == "optimal", formulation
        assert result.objective <= accepted[:, 1].min() + 1e-4, formulation
        assert model.predict(point(m))[0] == 1


@pytest.mark.parametrize("formulation", ["hull", "shared", "big_m", "path"])
@pytest.mark.parametrize("form", ["difference", "offset", "tied"])
def test_an_expression_reaches_the_leaf_of_an_exact_zero(form, formulation):
    model, x, _, _ = thin_model("lightgbm", "zero", classify=False)
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(bounds=(0.3, 1.7)), pyo.Var(bounds=(0.1, 2.3)), pyo.Var(bounds=(0, 1))
    m.power = pyo.Var(bounds=(-1.3, 2.9))
    m.balance = pyo.Constraint(expr=m.power == 0.9 * m.a - m.b / 0.7)
    power = {"difference": 0.9 * m.a - m.b / 0.7, "offset": m.a - 0.7, "tied": m.power}[form]
    m.learned = embed(model, [power, m.y], formulation=formulation)
    m.most = pyo.Objective(expr=m.learned.output, sense=pyo.maximize)
    assert solve(m).objective == pytest.approx(model.predict(x).max())
    assert pyo.value(power) == 0
    assert m.power.value == pytest.approx(0.9 * m.a.value - m.b.value / 0.7, abs=1e-8)


@pytest.mark.parametrize("formulation", ["hull", "shared"])
def test_a_thin_leaf_that_the_rows_rule_out_is_not_used(formulation):
    model, _, low, high = thin_model("lightgbm", "zero", classify=False)
    m = model_with(model, low, high, formulation=formulation)
    m.spare = pyo.Var(bounds=(0, 1))
    m.running = pyo.Constraint(expr=m.x[0] - m.spare >= 3e-7)
    m.most = pyo.Objective(expr=m.learned.output, sense=pyo.maximize)
    result = solve(m)
    plane = np.stack(np.meshgrid(np.linspace(1e-3, high[0], 300), np.linspace(0, 1, 300)), -1)
    assert result.objective == pytest.approx(model.predict(plane.reshape(-1, 2)).max())
    assert m.x[0].value >= 3e-7
