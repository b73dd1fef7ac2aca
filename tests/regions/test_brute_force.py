"""Both back ends against trying every cell and box."""

import numpy as np
import pytest

from orchestrator import regions
from tests.regions.brute_force import MODELS, box_points, fitted, largest, nearest

METHODS = ["search", "milp"]


def ask(model, start, norm, **options):
    if norm == 0:
        return regions.adjust(model, start, **options)
    return regions.closest(model, start, norm, **options)


def start_in(bounds, seed):
    start = np.random.default_rng(seed).uniform(*bounds)
    start[0] = round(start[0])
    return start


def check_point(result, expected, model, label):
    if expected == np.inf:
        assert (result.status, result.point, result.value) == ("infeasible", None, None)
        return
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, abs=1e-6)
    assert result.bound == result.value
    assert model.predict([result.point])[0] == label


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_the_nearest_point_is_the_nearest_that_predict_accepts(name, method):
    for seed in range(6 if method == "search" else 1):
        model, bounds = fitted(name, seed, classes=2 + seed % 3 // 2)
        start = start_in(bounds, seed)
        label = (model.predict([start])[0] + 1) % len(model.classes_)
        for norm in (0, 1, 2, np.inf):
            result = ask(model, start, norm, bounds=bounds, label=label, method=method)
            check_point(result, nearest(model, start, bounds, label, norm), model, label)
            if result.solved:
                gaps = (result.point - start) / (bounds[1] - bounds[0])
                assert np.linalg.norm(gaps, norm) == pytest.approx(result.value, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("norm", [0, 1, 2, np.inf])
def test_weights_integers_fixed_features_and_the_margin_are_kept(norm, method):
    for seed in range(8 if method == "search" else 2):
        model, bounds = fitted("forest", seed)
        start = start_in(bounds, seed)
        label = 1 - model.predict([start])[0]
        terms = {
            "weights": np.array([0.7, 2.0, seed % 3]),
            "integer": [0],
            "fixed": [1][: seed % 2],
        }
        result = ask(
            model, start, norm, bounds=bounds, label=label, margin=0.07, method=method, **terms
        )
        expected = nearest(model, start, bounds, label, norm, vote=0.57, **terms)
        check_point(result, expected, model, label)
        if result.solved:
            assert result.point[0] % 1 == 0
            assert not terms["fixed"] or result.point[1] == start[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_the_largest_cube_and_box_are_found_and_wholly_accepted(name, method):
    for seed in range(4 if method == "search" else 1):
        model, bounds = fitted(name, seed, features=2, classes=2 + seed // 3)
        label, weights = 1 - seed % 2, np.array([1.0, 1.5 if seed == 2 else 1.0])
        options = {"bounds": bounds, "label": label, "weights": weights, "method": method}
        values = {}
        for cover in ("leaf", "any"):
            expected = largest(model, bounds, label, cover, weights)
            results = [
                query(model, cover, **options) for query in (regions.reliable, regions.volume)
            ]
            values[cover] = np.array([result.value or 0.0 for result in results])
            assert values[cover] == pytest.approx(expected, abs=1e-6)
            for result in results:
                assert result.status == ("optimal" if expected[0] else "infeasible")
                assert not result.solved or np.all(model.predict(box_points(result)) == label)
        assert np.all(values["any"] >= values["leaf"])
