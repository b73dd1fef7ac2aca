"""A few equations, against the best polygon and against true failure rates."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import orchestrator
from orchestrator import InputError
from tests.methods.operation import (
    COUPLING,
    FORECAST,
    FORECAST_TASK,
    STREET,
    STREET_TASK,
    run,
    written,
)

DISC = "def simulate(x, y, radius, **rest):\n    return {'reach': (x * x + y * y) / radius**2}"
DISC_TASK = {
    "accept": "reach <= 1",
    "decisions": {"x": [0, 1], "y": [0, 1]},
    "instances": {"radius": [0.6, 0.9]},
    "maximise": "3 * x + 4 * y",
}
RADII = pd.DataFrame({"radius": np.linspace(0.61, 0.89, 8)})


@pytest.fixture(scope="module")
def disc(tmp_path_factory, home):
    folder = tmp_path_factory.mktemp("polygon")
    return folder, *run(folder, home, DISC, DISC_TASK, equations={"count": 2, "terms": 3})


def test_two_equations_meet_at_the_optimum_of_a_disc(disc):
    """Two tangents would meet outside the disc, so these must have been fitted together."""
    _, summary, policy = disc
    decisions = policy.decide(RADII)
    assert (np.hypot(decisions["x"], decisions["y"]) <= RADII["radius"]).all()
    assert (decisions["objective"] > 0.99 * 5 * RADII["radius"]).all()
    assert summary.surrogate["equations"] <= 2 and summary.surrogate["binaries"] == 0


def test_the_coefficients_that_decide_are_short(disc):
    coefficients = disc[2].constraint.equations[:, :-1].ravel()
    assert all(value == float(f"{value:.3g}") for value in coefficients)


def test_another_size_reuses_the_labels(disc, home):
    folder, first, _ = disc
    again = orchestrator.run(folder, overrides={"equations.count": 3}, home=home)
    assert again.met and again.simulations.learning == first.simulations.learning
    assert again.simulations.new <= again.simulations.certification


def test_a_size_that_is_too_small_names_one_that_works(tmp_path, home):
    source = "def simulate(x, y, a, b):\n    return {'over': [x - a, y - b]}"
    task = DISC_TASK | {"accept": "over <= 0", "instances": {"a": [0.2, 0.9], "b": [0.2, 0.9]}}
    task["constraints"] = ["x >= a - 0.15", "y >= b - 0.15"]
    path = written(tmp_path, source, task, equations={"count": 1, "terms": 2})
    with pytest.raises(InputError, match="least size") as refusal:
        orchestrator.run(path, home=home)
    size = re.search(r"count: (\d+), terms: (\d+)", str(refusal.value)).groups()
    assert size == ("2", "2")


def test_equations_keep_the_risk_of_unknowns_over_scenarios_and_periods(tmp_path, home):
    task = FORECAST_TASK | {"scenarios": {"outage": [0, 0.2]}, "periods": 2}
    _, policy = run(tmp_path, home, FORECAST, task, equations={"count": 2, "terms": 3})
    made = policy.decide(
        pd.DataFrame({"rating": np.linspace(1.51, 1.99, 12), "period": [0, 1] * 6})
    )
    safe = norm.cdf(made["rating"] - 0.2 - made["x"] - made["y"], scale=0.1)
    assert 0.02 < 1 - safe.reshape(-1, 2).prod(axis=1).mean() < 0.1


def test_equations_keep_every_use_of_an_envelope_safe(tmp_path, home):
    _, policy = run(tmp_path, home, STREET, STREET_TASK, equations={"count": 3, "terms": 4})
    made = policy.decide(pd.DataFrame({"load": np.linspace(0.21, 0.79, 6)}))
    for use in product((0, 1), repeat=3):
        rises = (made.filter(like="kw[").to_numpy() * use) @ np.transpose(COUPLING)
        assert (rises - made[["load"]].to_numpy() <= 2).all()
    assert made["objective"].min() > 3.5
    # These limits are planes at their worst use, so the equations should be the very same.
    own = np.column_stack([np.maximum(COUPLING, 0), -np.ones(3)]) / np.diag(COUPLING)[:, None]
    assert policy.constraint.equations[:, :-1] == pytest.approx(own, abs=0.01)
