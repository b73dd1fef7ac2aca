import numpy as np
import pytest
from sklearn import metrics

from orchestrator.learning.constraint import Cuts
from orchestrator.learning.training import Recipe, positions, score
from orchestrator.task import Features, Target
from tests.toys import below_plane, cube


def labelled(count, seed):
    rows = cube(count, seed)
    return rows.assign(ok=below_plane(rows.to_numpy()))


RECIPE = Recipe(Features.identity("xyz"), Target("ok"), "tree", {"max_leaf_nodes": 6}, seed=0)


def test_copies_of_a_row_stay_on_one_side_of_any_split():
    rng = np.random.default_rng(0)
    x = np.tile(rng.random((50, 2)), (3, 1))
    x[50:] = np.nextafter(x[50:], 2)
    places = positions(x, None, rng).reshape(3, 50)
    assert (places == places[0]).all()
    assert np.sum(places[0] < 0.2) == 10


def test_a_rare_class_gets_its_share_of_the_test_rows():
    rng = np.random.default_rng(0)
    y = np.arange(1000) < 10
    assert np.sum(y[positions(rng.random((1000, 2)), y, rng) < 0.2]) == 2


def test_the_metrics_agree_with_scikit_learn():
    constraint, test = RECIPE.fit(labelled(300, 0)), labelled(500, 1)
    found, predicted = score(constraint, test), constraint.predict(test)
    (_, false_accepts), (false_rejects, _) = metrics.confusion_matrix(test["ok"], predicted) / 500
    assert found["false_accepts"] == pytest.approx(false_accepts)
    assert found["false_rejects"] == pytest.approx(false_rejects)
    balanced = metrics.balanced_accuracy_score(test["ok"], predicted)
    assert found["balanced_accuracy"] == pytest.approx(balanced)


def test_the_true_plane_as_a_cut_leaves_the_tree_nothing_to_get_wrong():
    rows, test = labelled(300, 0), labelled(500, 1)
    assert score(RECIPE.fit(rows), test)["test_error"] > 0.1
    assert score(RECIPE.fit(rows, Cuts(np.ones((1, 3)), np.array([1.5]))), test)["test_error"] == 0
