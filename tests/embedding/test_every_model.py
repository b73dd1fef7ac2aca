"""One harness: the optimum satisfies the estimator's own `predict`, and no grid point beats it."""

import numpy as np
import pyomo.environ as pyo
import pytest

from orchestrator import solve
from orchestrator.embedding.formulations import formulations
from orchestrator.surrogates import read
from tests.embedding.harness import assert_exact_and_optimal, nearest_query
from tests.embedding.models import CASES, fitted, grid, model_with, point, solve_unchecked


@pytest.mark.parametrize(("name", "classes"), CASES)
def test_each_formulation_is_exact_without_the_solvers_checks(name, classes):
    estimator, low, high = fitted(name, classes)
    costs = []
    for formulation in formulations(read(estimator)):
        m, best_on_grid = nearest_query(estimator, classes, low, high, formulation)
        costs.append(solve_unchecked(m))
        assert_exact_and_optimal(m, estimator, classes, best_on_grid)
    assert solve(m).objective == pytest.approx(costs[0], abs=1e-4)
    assert np.ptp(costs) < 1e-4


@pytest.mark.parametrize("span", ["tiny", "large", "mixed"])
@pytest.mark.parametrize(("name", "classes"), [case for case in CASES if case[1] != 3])
def test_the_size_of_the_features_does_not_matter(name, classes, span):
    estimator, low, high = fitted(name, classes, span)
    m, best_on_grid = nearest_query(estimator, classes, low, high)
    assert solve(m).status == "optimal"
    assert_exact_and_optimal(m, estimator, classes, best_on_grid)


@pytest.mark.parametrize("name", [name for name, classes in CASES if not classes])
def test_a_regressors_output_is_pinned_from_above_and_below(name):
    estimator, low, high = fitted(name, 0)
    for formulation in formulations(read(estimator)):
        m = model_with(estimator, low, high, formulation=formulation)
        m.cost = pyo.Objective(expr=m.learned.output)
        for x in np.random.default_rng(1).random((2, 2)):
            m.x[0].fix(x[0])
            m.x[1].fix(x[1])
            for m.cost.sense in (pyo.minimize, pyo.maximize):
                assert solve_unchecked(m) == pytest.approx(estimator.predict([x])[0], abs=1e-5)


@pytest.mark.parametrize(("name", "classes"), [case for case in CASES if case[1] != 2])
def test_narrow_and_equal_bounds_agree_with_predict(name, classes):
    estimator, _, _ = fitted(name, classes)
    rng = np.random.default_rng(2)
    for widths in ([0.2, 0.3], [0.0, 0.4], [0.0, 0.0]):
        low = rng.uniform(0, 0.6, 2)
        predicted = estimator.predict(grid(low, low + widths, 40))
        for label in range(classes) or [None]:
            m = model_with(estimator, low, low + widths, label=label)
            m.cost = pyo.Objective(expr=m.x[0] - m.x[1] if classes else m.learned.output)
            result = solve(m)
            if not classes:
                assert result.objective <= predicted.min() + 1e-4
                assert result.objective == pytest.approx(estimator.predict(point(m))[0], abs=1e-5)
            elif result.solved:
                assert estimator.predict(point(m))[0] == label
            else:
                assert result.status == "infeasible"
                assert label not in predicted
