"""Side constraints, limits, other kinds of model, and bad input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from orchestrator import InputError, regions
from orchestrator.surrogates import read
from tests.regions.brute_force import box_points, fitted, nearest

UNIT = {"bounds": (0, 1), "label": 1}
METHODS = pytest.mark.parametrize("method", ["search", "milp"])


@pytest.fixture(scope="module")
def corner():
    """Accepts a > 0.5 and b > 0.25."""
    rows = pd.DataFrame({"a": [0.25, 0.25, 0.75, 0.75], "b": [0.0, 0.5, 0.0, 0.5]})
    return DecisionTreeClassifier(random_state=0).fit(rows, [0, 0, 0, 1])


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 8))
    y = np.sin(5 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.3 * rng.normal(size=len(x)) > 0.6
    return RandomForestClassifier(30, min_samples_leaf=8, random_state=0).fit(x, y.astype(int))


@pytest.mark.parametrize(("norm", "value"), [(1, 1.3), (2, np.hypot(0.5, 0.8)), (np.inf, 0.8)])
def test_a_side_constraint_moves_the_nearest_point(corner, norm, value):
    result = regions.closest(corner, [0, 0], norm, constraints=([1, -1], -0.3), **UNIT)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, abs=1e-6))
    assert result.point[0] - result.point[1] <= -0.3 + 1e-8


def test_a_side_constraint_holds_at_the_centre_of_a_box_and_can_force_a_change(corner):
    cube = regions.reliable(corner, constraints=([1, 0], 0.6), **UNIT)
    assert (cube.value, cube.point[0]) == pytest.approx((0.1, 0.6), abs=1e-6)
    box = regions.volume(corner, constraints=([1, 1], 1.1), **UNIT)
    assert box.value == pytest.approx(0.35**2, rel=1e-4)  # the two sides add up to 0.7
    assert regions.adjust(corner, [0, 0.9], **UNIT).value == 1
    assert regions.adjust(corner, [0, 0.9], constraints=([1, 1], 1), **UNIT).value == 2
    assert regions.volume(corner, constraints=([1, 1], 0.7), **UNIT).status == "infeasible"


@METHODS
def test_a_single_trees_margin_is_a_clearance_from_its_rules(corner, method):
    result = regions.closest(corner, {"b": 0, "a": 0}, margin=0.1, method=method, **UNIT)
    assert result.point == pytest.approx([0.6, 0.35], abs=1e-6)


@METHODS
def test_a_box_leaves_out_fixed_features_and_counts_integer_values(corner, method):
    held = regions.volume(corner, fixed={"a": 0.7}, method=method, **UNIT)
    assert (held.value, held.lower[0], held.upper[0]) == pytest.approx((0.75, 0.7, 0.7))
    bounds = ([-2, 0], [2, 1])
    whole = regions.volume(corner, bounds=bounds, label=1, integer=["a"], method=method)
    assert (whole.value, whole.lower[0], whole.upper[0]) == pytest.approx((2 / 5 * 0.75, 1, 2))


@METHODS
@pytest.mark.parametrize("query", ["closest", "adjust", "reliable", "volume"])
def test_without_an_accepted_point_the_status_is_infeasible(corner, query, method):
    start = [[0, 0]] if query in ("closest", "adjust") else []
    result = getattr(regions, query)(corner, *start, bounds=(0, 0.4), label=1, method=method)
    assert (result.status, result.point, result.value) == ("infeasible", None, None)


def test_adjust_moves_the_changed_features_no_further_than_needed(large):
    start = np.full(8, 0.9)
    fewest = regions.adjust(large, start, **UNIT)
    nearest = regions.closest(large, start, fixed=fewest.point == start, **UNIT)
    assert np.abs(fewest.point - start).sum() == pytest.approx(nearest.value, abs=1e-8)


def test_an_accepted_start_stays_and_an_accepted_space_is_the_box(corner):
    assert regions.closest(corner, [0.6, 0.3], **UNIT).point.tolist() == [0.6, 0.3]
    assert regions.volume(corner, bounds=(0.6, 1), label=1).value == 1
    assert regions.reliable(corner, bounds=(0.6, 1), label=1).value == 0.5


@pytest.mark.parametrize("library", ["sklearn", "lightgbm", "xgboost"])
def test_boosted_trees_of_three_classes_give_the_nearest_point(library):
    if library == "sklearn":
        model = HistGradientBoostingClassifier(max_iter=4, max_depth=2, learning_rate=0.5)
    else:
        kind = {"lightgbm": "LGBMClassifier", "xgboost": "XGBClassifier"}[library]
        model = getattr(pytest.importorskip(library), kind)(
            n_estimators=4,
            max_depth=2,
            learning_rate=0.5,
            n_jobs=1,
            verbosity=-(library == "lightgbm"),
        )
    x = np.random.default_rng(0).random((200, 2))
    model.fit(x, np.digitize(x.sum(axis=1), [0.8, 1.2]))
    bounds, start = (np.zeros(2), np.ones(2)), np.array([0.1, 0.2])
    for label in (1, 2):
        result = regions.closest(read(model), start, bounds=bounds, label=label)
        assert result.value == pytest.approx(nearest(model, start, bounds, label, 1), abs=1e-7)
        assert model.predict(result.point[None])[0] == label


@METHODS
def test_a_regressor_accepts_a_range_of_values(method):
    x = np.random.default_rng(0).random((200, 2))
    model = GradientBoostingRegressor(n_estimators=6, max_depth=2, learning_rate=0.6)
    model.fit(x, x.sum(axis=1))
    result = regions.volume(model, bounds=(0, 1), label=(0.7, 1.3), method=method)
    values = model.predict(box_points(result))
    assert result.value > 0.05 and values.min() >= 0.7 and values.max() <= 1.3


@pytest.mark.parametrize("query", [regions.reliable, regions.volume])
@pytest.mark.parametrize("cover", ["leaf", "any"])
def test_at_a_limit_there_is_an_accepted_box_and_a_bound_that_holds(large, query, cover):
    early, later = (query(large, cover, work_limit=work, **UNIT) for work in (0.004, 0.15))
    assert early.status == "feasible"
    assert np.all(large.predict(box_points(early)) == 1)
    assert early.value < early.bound and later.value <= early.bound and early.value <= later.bound


def test_a_milp_at_its_time_limit_still_has_an_answer_and_a_bound(large):
    result = regions.reliable(large, "leaf", method="milp", time_limit=0.1, **UNIT)
    assert result.status == "feasible" and 0 < result.value < result.bound
    assert np.all(large.predict(box_points(result)) == 1)


def test_the_search_alone_finds_the_optimum_that_the_milp_proves(monkeypatch):
    """With useless climbs, a bound that cut off too much could not hide behind a good start."""
    monkeypatch.setattr("orchestrator.regions.search.climb", lambda *_: (np.inf, None, 10**9))
    for seed in range(3):
        model, bounds = fitted("forest", seed)
        model.set_params(n_estimators=9, max_depth=4)
        x = np.random.default_rng(seed).uniform(*bounds, (150, 3))
        model.fit(x, (np.sin(x[:, 0]) + x[:, 1] / 400 > x[:, 2] * 200).astype(int))
        for query in (regions.reliable, regions.volume):
            ours, milp = (
                query(model, "leaf", bounds=bounds, label=1, method=m) for m in ("search", "milp")
            )
            assert ours.status == milp.status == "optimal"
            assert ours.value == pytest.approx(milp.value, rel=1e-6)


def test_threads_and_a_prepared_forest_give_the_same_optimum(large):
    start, forest = np.full(8, 0.9), regions.prepare(large, 1)
    alone = regions.closest(large, start, margin=0.3, **UNIT)
    shared = regions.closest(forest, start, margin=0.3, bounds=(0, 1), threads=3)
    assert alone.status == shared.status == "optimal"
    assert alone.value == pytest.approx(shared.value, rel=1e-8)
    assert large.predict_proba([shared.point])[0, 1] >= 0.8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [0, 1.5]}, "outside the bounds: feature 'b' is 1.5"),
        ({"start": [0]}, "1 values for 2 features"),
        ({"start": [np.nan, 0]}, "feature 'a' must be finite"),
        ({"start": [0.5, 0], "integer": ["a"]}, "integer feature 'a' is 0.5"),
        ({"bounds": (0, [1, np.inf])}, "upper bound of feature 'b' must be finite"),
        ({"bounds": ([0, 1], [1, 0])}, "'b' are reversed"),
        ({"label": 7}, "label 7 is not one of"),
        ({"norm": 3}, "norm must be"),
        ({"fixed": ["c"]}, "no feature 'c'"),
        ({"weights": [1, -1]}, "negative"),
        ({"margin": -0.1}, "margin must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"constraints": ([1, 2, 3], 1)}, "2 columns"),
        ({"constraints": ([1, 2], 1), "method": "search"}, "takes no constraints"),
    ],
)
def test_bad_input_is_named(corner, changes, message):
    with pytest.raises(InputError, match=message):
        regions.closest(corner, **{"start": [0, 0], **UNIT, **changes})


def test_a_model_without_trees_is_refused():
    with pytest.raises(TypeError, match="not a LogisticRegression"):
        regions.volume(LogisticRegression().fit([[0], [1]], [0, 1]), **UNIT)


def test_importing_loads_neither_ray_nor_mlflow():
    code = "import sys; from orchestrator import regions; print({'ray', 'mlflow'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
