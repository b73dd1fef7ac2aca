"""A query for any model, and the test of its answer."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.embedding.models import grid, model_with, point

START = np.array([0.08, 0.21])  # in shares of each range


def nearest_query(estimator, classes, low, high, formulation=None, embedded=None):
    """The nearest point of the last class, or where a regressor reaches its upper third."""
    points = grid(low, high)
    predicted = estimator.predict(points)
    level = classes - 1 if classes else float(predicted.min() + 0.65 * np.ptp(predicted))
    label, embedded = level if classes else None, estimator if embedded is None else embedded
    m = model_with(embedded, low, high, formulation=formulation, label=label)
    if not classes:
        m.enough = pyo.Constraint(expr=m.learned.output >= level)
    m.move = pyo.Var(range(2), bounds=(0, None))
    m.sides = pyo.ConstraintList()
    for j in range(2):
        shift = (m.x[j] - float(low[j])) / float(high[j] - low[j]) - float(START[j])
        m.sides.add(m.move[j] >= shift)
        m.sides.add(m.move[j] >= -shift)
    m.cost = pyo.Objective(expr=m.move[0] + m.move[1])
    shares = (points[predicted >= level] - low) / (high - low)
    return m, np.abs(shares - START).sum(axis=1).min()


def assert_exact_and_optimal(m, estimator, classes, best_on_grid):
    predicted = estimator.predict(point(m))[0]
    if classes:
        assert predicted == classes - 1
    else:
        assert m.learned.output.value == pytest.approx(predicted, abs=1e-5)
    assert pyo.value(m.cost) <= best_on_grid + 1e-4
