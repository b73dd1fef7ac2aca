import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.datasets import make_circles
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

from orchestrator.estimators import (
    LinearTreeRegressor,
    PrunedMLPClassifier,
    SurplusMLPClassifier,
    TobitRegressor,
)


@pytest.mark.parametrize(
    ("estimator", "known"),
    [
        (TobitRegressor(floor=-10.0), {}),
        (LinearTreeRegressor(max_leaf_nodes=2, step=20.0), {}),
        (
            PrunedMLPClassifier((12,), 0.3, epochs=30, learning_rate=0.05),
            {"check_sample_weight_equivalence_on_dense_data": "batches are drawn at random"},
        ),
        (
            SurplusMLPClassifier((12,), epochs=30, learning_rate=0.05),
            {"check_sample_weight_equivalence_on_dense_data": "batches are drawn at random"},
        ),
    ],
)
def test_scikit_learns_own_checks_pass(estimator, known):
    check_estimator(estimator, expected_failed_checks=known, on_skip=None)


def test_tobit_finds_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    y = np.maximum(x @ [2, -1] + 0.5 + rng.normal(size=500), 1)

    def surprise(p):
        mean, deviation = x @ p[:2] + p[2], np.exp(p[3])
        above, on = stats.norm.logpdf(y, mean, deviation), stats.norm.logcdf(1, mean, deviation)
        return -np.where(y > 1, above, on).sum()

    best = optimize.minimize(surprise, np.zeros(4)).x
    model = TobitRegressor(floor=1).fit(x, y)
    found = [*model.coef_, model.intercept_, np.log(model.scale_)]
    np.testing.assert_allclose(found, best, atol=1e-4)
    np.testing.assert_allclose(model.predict(x), np.maximum(x @ best[:2] + best[2], 1), atol=1e-3)


def test_the_linear_tree_recovers_oblique_pieces_and_an_exact_zero():
    x = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    x = x[(np.abs(x.sum(axis=1)) > 0.1) & (np.abs(x[:, 0] - x[:, 1]) > 0.1)]
    upper = np.where(x[:, 0] > x[:, 1], 5 + x[:, 0], 2 - 0.5 * x[:, 1])
    y = np.where(x.sum(axis=1) > 0, upper, 0)
    model = LinearTreeRegressor(max_leaf_nodes=8, step=0.1).fit(x, y)
    np.testing.assert_allclose(model.predict(x), y, atol=1e-9)
    assert (model.predict(x)[y == 0] == 0).all()
    assert model.surrogate_.size == 3  # further splits gain nothing
    assert model.cuts_[0] == 0 and 1.5 < model.cuts_[1] < 6

    mean, spread = x.mean(axis=0), x.std(axis=0)
    root = LogisticRegression(tol=1e-10).fit((x - mean) / spread, y > 0)
    np.testing.assert_allclose(model.surrogate_.weights[0], root.coef_[0] / spread, 1e-4)


def test_a_given_first_cut_replaces_the_search_below_the_root():
    x = np.linspace(-1, 1, 2001)[:, None]
    model = LinearTreeRegressor(first_cut=0.8).fit(x, np.maximum(x[:, 0], 0) ** 2)
    assert model.cuts_ == [0, 0.8]


def test_pruning_reaches_its_sparsity_and_keeps_the_accuracy():
    x, y = make_circles(1200, noise=0.08, factor=0.5, random_state=0)
    x = x * [1e-4, 300] + [0, 1000]
    model = PrunedMLPClassifier((20, 20), 0.7, epochs=150, random_state=0).fit(x[:800], y[:800])
    hidden = np.concatenate([weights.ravel() for weights in model.coefs_[:-1]])
    assert (hidden == 0).mean() >= 0.7
    assert model.score(x[800:], y[800:]) > 0.97
    values = x
    for weights, biases in zip(model.coefs_, model.intercepts_, strict=True):
        logit = values @ weights + biases
        values = np.maximum(logit, 0)
    np.testing.assert_allclose(model.decision_function(x), logit[:, 0], atol=1e-8)


def test_a_surplus_is_learnt_in_its_own_unit_and_places_the_boundary_better_than_its_sign():
    x = np.random.default_rng(0).uniform([1e-5, -2, 0], [1e-3, 2, 1], (3300, 3))
    surplus = 0.3 * np.log(x[:, 0] / 3e-4) + 0.2 * x[:, 1] - 0.3 * (x[:, 2] - 0.5)
    y, model = surplus > 0, SurplusMLPClassifier((16,), 1.0, 200, 64, 0.02, random_state=0)
    signs_only = model.fit(x[:300], y[:300]).score(x[300:], y[300:])
    model.fit(x[:300], y[:300], surplus=surplus[:300])
    assert 1 - model.score(x[300:], y[300:]) < (1 - signs_only) / 2
    assert np.abs(model.decision_function(x) - surplus)[np.abs(surplus) < 0.3].mean() < 0.005


def test_several_members_give_the_least_of_their_outputs():
    x = np.random.default_rng(0).random((200, 2))
    y, shared = x.sum(axis=1) > 1, np.random.RandomState(0)
    alone = [SurplusMLPClassifier((5, 4), epochs=3, random_state=shared).fit(x, y) for _ in "abc"]
    outputs = np.array([model.decision_function(x) for model in alone])
    together = SurplusMLPClassifier((5, 4), epochs=3, random_state=0, members=3).fit(x, y)
    np.testing.assert_allclose(together.decision_function(x), outputs.min(axis=0), atol=1e-12)
    assert len(set(outputs.argmin(axis=0))) == 3


def test_caution_overrates_fewer_rows_of_a_noisy_surplus():
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (2000, 2))
    x, surplus = x[:, :1], x.sum(axis=1)
    for caution, least, most in ((1.0, 0.45, 0.55), (4.0, 0.15, 0.35)):
        model = SurplusMLPClassifier((8,), caution, epochs=40, random_state=0)
        fit = model.fit(x, surplus > 0, surplus=surplus).decision_function(x)
        assert least < np.mean(fit > surplus) < most
    with pytest.raises(ValueError, match="one value for each of the 2000 rows"):
        model.fit(x, surplus > 0, surplus=surplus[:5])
