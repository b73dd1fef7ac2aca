"""No training row beats a proved answer, however thin its leaf and whatever the units."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator import regions
from orchestrator.surrogates import read
from tests.embedding.thin import KINDS, READERS, thin_model
from tests.regions.brute_force import box_points

METHODS = ["search", "milp"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", READERS)
def test_no_accepted_training_row_is_nearer(name, kind, method):
    model, x, low, high = thin_model(name, kind, classify=True)
    start = np.array([0.8 * high[0], 0.1])
    gaps = (x[model.predict(x) == 1] - start) / (high - low)
    for constraints in (None, ([[0, -1]], [-0.5])):
        if constraints and method == "search":
            continue
        gaps = gaps[gaps[:, 1] >= 0.4] if constraints else gaps
        options = {"bounds": (low, high), "label": 1, "method": method, "constraints": constraints}
        results = {norm: regions.closest(model, start, norm, **options) for norm in (1, 2, np.inf)}
        for norm, result in {0: regions.adjust(model, start, **options), **results}.items():
            assert result.status == "optimal"
            assert result.value <= np.linalg.norm(gaps, norm, axis=1).min() + 1e-6
            assert model.predict([result.point])[0] == 1


@pytest.mark.parametrize("cover", ["any", "leaf"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", READERS)
def test_a_box_is_found_wherever_a_training_row_is_accepted(name, kind, cover):
    model, x, low, high = thin_model(name, kind, classify=True)
    assert model.predict(x).any()
    for query in (regions.reliable, regions.volume):
        results = [query(model, cover, bounds=(low, high), label=1, method=m) for m in METHODS]
        for result in results:
            assert result.status == "optimal"
            assert model.predict(box_points(result, 30)).all()
        assert results[0].value == pytest.approx(results[1].value, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6, 1e12])
def test_the_units_of_a_regressor_and_of_the_weights_change_no_answer(unit, method):
    model, _, low, high = thin_model("boosting", "zero", classify=False)
    trees = read(model)
    other = replace(trees, value=unit * trees.value, base=unit * trees.base)
    for query, first, power in (
        (regions.closest, [2.5, 0.1], 1),
        (regions.adjust, [2.5, 0.1], 1),
        (regions.reliable, "any", -1),
        (regions.reliable, "leaf", -1),
    ):
        weights = np.array([1.0, 2.0])
        plain = query(trees, first, bounds=(low, high), label=(2.5, np.inf), weights=weights)
        terms = {"label": (2.5 * unit, np.inf), "weights": unit * weights, "method": method}
        result = query(other, first, bounds=(low, high), **terms)
        assert result.status == "optimal"
        assert result.value / unit**power == pytest.approx(plain.value, abs=1e-6)
        assert model.predict([result.point])[0] >= 2.5
