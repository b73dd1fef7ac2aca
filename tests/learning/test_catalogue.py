import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.learning.learners import catalogue, learner, names
from orchestrator.learning.learners.space import Choice

X = np.random.default_rng(0).random((400, 2)) * [1e-4, 500] + [0, 1000]
HEIGHT = 100 * np.maximum(X[:, 0] * 1e4 + (X[:, 1] - 1000) / 500 - 0.6, 0)
QUICK = {"pruned_mlp": {"epochs": 100, "width": 12, "layers": 1}, "mlp": {"max_iter": 80}}
ONE_KIND = {("pruned_mlp", True), ("surplus_mlp", True), ("tobit", False), ("linear_tree", False)}
KINDS = [(name, r) for name in names() for r in (False, True) if (name, r) not in ONE_KIND]


@pytest.mark.parametrize(("name", "regression"), KINDS)
def test_every_learner_learns_badly_scaled_rows_repeatably(name, regression):
    y = HEIGHT if regression else HEIGHT > 40
    fit, params = learner(name, regression).fit, QUICK.get(name, {})
    first, second = (fit(X[:300], y[:300], params, 5, np.ones(300)) for _ in range(2))
    predicted = first.predict(X[300:])
    np.testing.assert_array_equal(first.scores(X), second.scores(X))
    assert predicted.dtype == y.dtype
    if regression:
        assert np.abs(predicted - y[300:]).mean() < 0.3 * y.std()
    else:
        assert (predicted == y[300:]).mean() > 0.88


@pytest.mark.parametrize(("name", "regression"), KINDS)
def test_both_ends_of_every_search_space_are_valid(name, regression):
    chosen = learner(name, regression)
    assert set(chosen.control) <= set(chosen.space)
    ends = {
        key: (axis.options[0], axis.options[-1])
        if isinstance(axis, Choice)
        else (axis.low, axis.high)
        for key, axis in chosen.space.items()
    }
    for side in (0, 1):
        chosen.check({key: pair[side] for key, pair in ends.items()})


def test_size_follows_the_hyperparameters():
    assert learner("tree", True).fit(X, HEIGHT, {"max_leaf_nodes": 9}, 0).size == 9
    params = {"hidden_layer_sizes": [4, 3], "max_iter": 2}
    assert learner("mlp", True).fit(X, HEIGHT, params, 0).size == 7


def test_weights_and_a_numeric_class_weight_move_the_decision():
    x, y = np.zeros((3, 1)), np.array([True, True, False])
    fit = learner("tree", False).fit
    assert fit(x, y, {}, 0).predict(x).all()
    assert not fit(x, y, {}, 0, np.array([1, 1, 5])).predict(x).any()
    assert not fit(x, y, {"class_weight": 5}, 0).predict(x).any()


@pytest.mark.parametrize("value", [False, True])
def test_one_class_gives_a_constant(value):
    surrogate = learner("svm", False).fit(X, np.full(len(X), value), {}, 0)
    assert surrogate.classes == (False, True)
    assert (surrogate.predict(X) == value).all()


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("tree", {"max_leaf_node": 5}, "Did you mean 'max_leaf_nodes'"),
        ("tree", {"max_leaf_nodes": 1}, "max_leaf_nodes"),
        ("forest", {"n_estimators": 0}, "n_estimators"),
        ("forest", {"n_jobs": 8}, "no hyperparameter 'n_jobs'"),
        ("mlp", {"activation": "tanh"}, "tanh"),
        ("mlp", {"width": "wide"}, "width must be"),
        ("pruned_mlp", {"sparsity": 1.0}, "sparsity"),
        ("xgboost", {"max_depth": -2}, "max_depth"),
        ("lightgbm", {"num_leaves": 1}, "num_leaves"),
    ],
)
def test_an_unknown_or_impossible_hyperparameter_is_named(name, params, message):
    with pytest.raises(InputError, match=message):
        learner(name, False).check(params)


def test_an_unknown_unsuitable_or_missing_learner_is_named(monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'forest'"):
        learner("forrest", False)
    for name, regression in ONE_KIND:
        with pytest.raises(InputError, match=f"'{name}' cannot learn"):
            learner(name, regression)
    monkeypatch.setattr(catalogue, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"grid-orchestrator\[xgboost\]"):
        learner("xgboost", False)
