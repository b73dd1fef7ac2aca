"""Envelopes, against every corner of their use and a linear program over all those corners."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from orchestrator import InputError
from orchestrator.settings.loading import load_study
from tests.methods.operation import COUPLING, STREET, STREET_TASK, run, written

LOADS = pd.DataFrame({"load": np.linspace(0.21, 0.79, 6)})
COLUMNS = ["kw[0]", "kw[1]", "kw[2]"]
AT_CORNERS = np.vstack([np.array(COUPLING) * use for use in product((0, 1), repeat=3)])


def rises(decisions):
    """With shape (decisions, corners · limits)."""
    return decisions[COLUMNS].to_numpy() @ AT_CORNERS.T - decisions[["load"]].to_numpy()


def best(load, sign=1, bounds=(0.2, 4)):
    sides = np.repeat([2 + load, 3 - load], len(AT_CORNERS))
    rows = np.vstack([AT_CORNERS, -AT_CORNERS])
    return -linprog(-sign * np.ones(3), rows, sides, bounds=bounds).fun


@pytest.fixture(scope="module")
def street(tmp_path_factory, home):
    return run(tmp_path_factory.mktemp("street"), home, STREET, STREET_TASK)


def test_every_use_is_safe_and_the_total_is_the_largest(street):
    summary, policy = street
    decisions = policy.decide(LOADS)
    assert rises(decisions).min() >= -3 and rises(decisions).max() <= 2
    assert decisions["objective"].to_numpy() == pytest.approx(LOADS["load"].map(best), rel=2e-3)
    assert "search" in summary.verdict


def test_a_check_finds_the_partial_use_that_breaks_a_limit(street):
    limits = pd.DataFrame([[3, 2, 0.2], [1, 1, 0.5]], columns=COLUMNS).assign(load=0.5)
    assert (np.array(COUPLING) @ limits[COLUMNS].iloc[0] - 0.5 < 2).all()  # safe under full use
    assert street[1].check(limits)["verified"].tolist() == [False, True]


def test_import_limits_are_safe_too(tmp_path, home):
    imports = {"kw": {"low": -4, "high": -0.2, "size": 3, "envelope_from": 0}}
    task = STREET_TASK | {"decisions": imports, "maximise": "-sum(kw)"}
    decisions = run(tmp_path, home, STREET, task)[1].decide(LOADS, verify=True)
    assert rises(decisions).min() >= -3 and rises(decisions).max() <= 2
    largest = [best(load, -1, (-4, -0.2)) for load in LOADS["load"]]
    assert decisions["objective"].to_numpy() == pytest.approx(largest, rel=2e-3)


def test_equal_shares_hold_at_the_worst_use_under_a_forecast(tmp_path, home):
    equal = {"kw": STREET_TASK["decisions"]["kw"] | {"share": "equal"}}
    task = STREET_TASK | {"decisions": equal, "unknowns": {"error": {"sd": 0.1}}}
    decisions = run(tmp_path, home, STREET, task)[1].decide(LOADS)
    assert np.ptp(decisions[COLUMNS].to_numpy(), axis=1).max() < 1e-6
    assert 0.03 < norm.sf(2 - rises(decisions).max(axis=1), scale=0.1).mean() < 0.1


def test_an_envelope_that_starts_beyond_its_range_is_refused(tmp_path):
    beyond = {"kw": STREET_TASK["decisions"]["kw"] | {"envelope_from": 5}}
    with pytest.raises(InputError, match=r"envelope_from \(5\) lies beyond the range"):
        load_study(written(tmp_path, STREET, STREET_TASK | {"decisions": beyond}))
