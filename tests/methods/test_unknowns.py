"""Deciding on forecasts, against the true chance that each decision fails."""

import json

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq
from scipy.stats import gamma, norm

import orchestrator
from orchestrator import InputError
from orchestrator.cli import main
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from tests.methods.operation import FORECAST, FORECAST_TASK, run, written

RATINGS = pd.DataFrame({"rating": np.linspace(1.51, 1.99, 12)})


def chances(decisions, outage=0):
    return norm.sf(decisions["rating"] - outage - decisions["x"] - decisions["y"], scale=0.1)


@pytest.fixture(scope="module")
def forecast(tmp_path_factory, home):
    return run(tmp_path_factory.mktemp("forecast"), home, FORECAST, FORECAST_TASK)


def test_the_true_risk_is_below_the_certified_one_and_is_not_wasted(forecast):
    summary, policy = forecast
    decisions = policy.decide(RATINGS)
    assert 0.03 < chances(decisions).mean() < summary.certificate.failure_rate_bound
    assert summary.certificate.violations > 0 and summary.surrogate["binaries"] == 0
    assert decisions["x"].to_numpy() == pytest.approx(1)


def test_an_output_in_the_objective_is_its_mean(forecast):
    predicted = forecast[1].decide(RATINGS)["predicted_loss"].to_numpy()
    assert predicted == pytest.approx(0.1 * (1 + 0.1**2), abs=4e-4)


def test_deciding_does_not_read_the_outcome(forecast):
    policy = forecast[1]
    told = policy.decide(RATINGS.assign(error=5.0))
    pd.testing.assert_series_equal(told["y"], policy.decide(RATINGS)["y"])


def test_verifying_checks_several_outcomes(forecast):
    checked = forecast[1].decide(RATINGS, verify=True)
    assert checked["verified"].all() and (checked["simulations"] > 1).all()
    assert chances(checked).max() < 0.1


def test_an_embedded_block_and_an_exported_file_decide_alike(forecast, tmp_path):
    policy = forecast[1]
    (decided,) = policy.decide(pd.DataFrame({"rating": [1.7]})).to_dict("records")
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.limits = policy.embed({"x": m.x, "y": m.y, "rating": 1.7})
    m.cost = pyo.Objective(expr=m.limits.outputs["loss"] - 2 * m.x - m.y)
    assert orchestrator.solve(m, verify=True).verified
    assert m.y.value == pytest.approx(decided["y"], abs=1e-6)

    policy.export(tmp_path / "model.lp", {"rating": 1.7})
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.lp"))
    solver.run()
    assert abs(solver.getObjectiveValue()) == pytest.approx(decided["objective"], abs=1e-6)


@pytest.mark.parametrize(("sd", "status"), [(0.05, 0), (0.4, 3)])
def test_an_audit_judges_the_recorded_outcomes(tmp_path, home, forecast, sd, status):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"rating": rng.uniform(1.5, 2, 80), "error": rng.normal(0, sd, 80)})
    rows.to_csv(tmp_path / "recent.csv", index=False)
    output, apart = str(forecast[0].output), tmp_path / "home"
    arguments = ["--instances", str(tmp_path / "recent.csv"), "--home", str(apart)]
    with pytest.raises(SystemExit, match=f"^{status}$"):
        main(["audit", output, *arguments, "--workers", "1"])


def test_a_history_gives_margins_for_skewed_errors_that_grow_with_the_forecast(tmp_path, home):
    rng, errors = np.random.default_rng(1), gamma(2, loc=-2)
    rating = rng.uniform(1.2, 2.4, 3000)
    error = 0.1 * (rating - 1.1) * errors.rvs(3000, rng)
    pd.DataFrame({"rating": rating, "error": error}).to_csv(tmp_path / "past.csv", index=False)
    task = {"history": "past.csv", "instances": ["rating"], "unknowns": ["error"]}
    _, policy = run(tmp_path, home, FORECAST, FORECAST_TASK | task)
    decisions = policy.decide(pd.DataFrame({"rating": np.linspace(1.25, 2.35, 23)}))
    spare = decisions["rating"] - decisions["x"] - decisions["y"]
    sizes = 0.1 * (decisions["rating"] - 1.1)
    risk = errors.sf(spare / sizes).mean()
    flat = brentq(lambda spare: errors.sf(spare / sizes).mean() - risk, 0, 1)
    assert 0.02 < risk < 0.1 and spare.mean() < 0.95 * flat


def test_the_risk_is_joint_over_scenarios_and_the_periods_of_a_model(tmp_path, home):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "def build():\n"
        "    m, t = pyo.ConcreteModel(), range(3)\n"
        "    m.x, m.y, m.rating = pyo.Var(t), pyo.Var(t), pyo.Var(t)\n"
        "    m.energy = pyo.Constraint(expr=sum(m.x.values()) <= 2)\n"
        "    m.cost = pyo.Objective(expr=-sum(2 * m.x[i] + m.y[i] for i in t))\n"
        "    return m\n"
    )
    task = {"periods": 3, "scenarios": {"outage": [0, 0.2]}, "maximise": None}
    _, policy = run(tmp_path, home, FORECAST, FORECAST_TASK | task | {"model": "model.py:build"})
    decisions = policy.decide(RATINGS.assign(period=[0, 1, 2] * 4))
    each_day = 1 - (1 - chances(decisions, outage=0.2)).reshape(-1, 3).prod(axis=1)
    assert 0.02 < each_day.mean() < 0.1
    assert decisions["x"].sum() == pytest.approx(2 * len(each_day))


def test_undeclared_noise_gets_a_margin(tmp_path, home):
    source = FORECAST.replace("error, outage=0):", "outage=0):\n    error = RNG.normal(0, 0.1)")
    source = "import numpy as np\nRNG = np.random.default_rng(0)\n" + source
    task = FORECAST_TASK | {"unknowns": None, "maximise": "2 * x + y"}
    _, policy = run(tmp_path, home, source, task, budget=100)
    assert 0.001 < chances(policy.decide(RATINGS)).mean() < 0.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"unknowns": {"rating": {"sd": 1}}}, "'rating' is an instance too"),
        ({"unknowns": {"error": {"sd": -1}}}, "sd of 0 or more"),
        ({"unknowns": ["error"]}, "needs sd, or low and high"),
        ({"history": "past.csv", "unknowns": ["error"]}, "error"),
        ({"constraints": ["x + error <= 1"]}, "'error'.*unknown"),
    ],
)
def test_bad_unknowns_are_refused_by_their_cause(tmp_path, change, cause):
    pd.DataFrame({"rating": np.linspace(1.5, 2, 900)}).to_csv(tmp_path / "past.csv", index=False)
    with pytest.raises(InputError, match=cause):
        check(load_study(written(tmp_path, FORECAST, FORECAST_TASK | change)))


def test_a_classifier_refuses_unknowns_before_simulating(tmp_path, home):
    path = written(tmp_path, "raise SystemExit('simulated')", FORECAST_TASK, method="classifier")
    content = json.loads(path.read_text())
    del content["budget"]
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="unknowns"):
        orchestrator.run(path, home=home)
