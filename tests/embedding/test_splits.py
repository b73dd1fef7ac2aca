"""Solutions on, beside and between thresholds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from xgboost import XGBRegressor

from orchestrator import embed, solve
from orchestrator.embedding import accepted_boxes
from orchestrator.solver import Solver
from orchestrator.surrogates import read
from tests.embedding.models import fitted, model_with, point, solve_unchecked

TREE_FORMS = ["hull", "big_m", "path"]


@pytest.mark.parametrize("formulation", TREE_FORMS)
@pytest.mark.parametrize(("low", "high"), [(0, 1), (300, 301), (0, 2e-5), (-4e3, 1e3)])
@pytest.mark.parametrize(("label", "sense"), [("yes", pyo.minimize), ("no", pyo.maximize)])
def test_an_optimum_on_a_split_is_on_its_right_side(formulation, low, high, label, sense):
    stump = DecisionTreeClassifier().fit([[low], [high]], ["no", "yes"])
    for solver in (solve, solve_unchecked):
        m = model_with(stump, [low], [high], label=label, formulation=formulation)
        m.cost = pyo.Objective(expr=m.x[0], sense=sense)
        solver(m)
        assert stump.predict(point(m))[0] == label
        assert m.x[0].value == pytest.approx((low + high) / 2, abs=3e-5 * (high - low))


def pinned(estimator, value, how):
    """The first input is held at `value`, and the second stays free."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    if how == "equal bounds":
        m.x[0].bounds = (value, value)
    if how == "fixed before":
        m.x[0].fix(value)
    m.learned = embed(estimator, [value if how == "number" else m.x[0], m.x[1]])
    if how in ("fixed after", "number"):
        m.x[0].fix(value)
    if how == "constraint":
        m.held = pyo.Constraint(expr=m.x[0] == value)
    m.cost = pyo.Objective(expr=m.learned.output)
    return m


@pytest.mark.parametrize(
    "how", ["number", "equal bounds", "fixed before", "fixed after", "constraint"]
)
@pytest.mark.parametrize("offset", [0, 1e-9, 1e-7, -1e-7, 2e-6, -2e-6])
def test_an_input_held_on_or_beside_a_threshold_gets_what_predict_gives(how, offset):
    tree = DecisionTreeRegressor().fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 10, 13])
    m = pinned(tree, 0.5 + offset, how)
    for m.cost.sense, free in ((pyo.minimize, 0), (pyo.maximize, 1)):
        assert solve(m).objective == pytest.approx(tree.predict([[0.5 + offset, free]])[0])


def test_a_logit_within_the_gap_gets_what_predict_gives_once_the_inputs_are_fixed():
    model = LogisticRegression().fit([[-1], [1]], [0, 1])
    model.intercept_[:] = 0
    for value in (-1e-9, 0.0, 1e-9):
        for label in (0, 1):
            m = model_with(model, [-1], [1], label=label)
            m.x[0].fix(value)
            assert solve(m).solved == (model.predict([[value]])[0] == label)


@pytest.mark.parametrize("formulation", TREE_FORMS)
def test_a_leaf_between_thresholds_1e_7_apart_is_found_and_avoided(formulation):
    x = np.array([[0.0], [0.2], [0.5], [1.0]])
    tree = DecisionTreeClassifier().fit(x, [0, 0, 1, 0])
    inner = np.flatnonzero(tree.tree_.feature >= 0)
    tree.tree_.threshold[inner[np.argsort(tree.tree_.threshold[inner])]] = [0.25, 0.25 + 1e-7]
    for label in (0, 1):
        m = model_with(tree, [0], [1], label=label, formulation=formulation)
        m.from_inside = pyo.Constraint(expr=m.x[0] >= 0.25 + 5e-8 * (1 - label))
        m.cost = pyo.Objective(expr=m.x[0])
        assert solve(m).objective == pytest.approx(0.25, abs=1e-4)
        assert tree.predict(point(m))[0] == label


@pytest.mark.parametrize("formulation", [*TREE_FORMS, "shared"])
@pytest.mark.parametrize("apart", [0.0, 1e-7, -1e-7])
def test_two_trees_cannot_disagree_about_nearly_equal_thresholds(formulation, apart):
    forest = RandomForestClassifier(2, bootstrap=False).fit([[0], [1]], [0, 1])
    first, second = (member.tree_ for member in forest.estimators_)
    first.threshold[0], second.threshold[0] = 0.25, 0.25 + apart
    second.value[1:] = second.value[:0:-1].copy()  # class 1 needs first < x <= second
    m = model_with(forest, [0], [1], label=1, formulation=formulation)
    m.cost = pyo.Objective(expr=m.x[0])
    if solve(m).solved:
        assert forest.predict(point(m))[0] == 1
    else:
        assert apart <= 0 or formulation != "shared"


@pytest.mark.parametrize(
    "model",
    [
        DecisionTreeRegressor(),
        XGBRegressor(n_estimators=2, n_jobs=1),
        LGBMRegressor(n_estimators=2, min_child_samples=1, verbose=-1, n_jobs=1),
    ],
)
def test_an_integer_input_keeps_the_values_that_lie_on_thresholds(model):
    model.fit(np.repeat([[0], [2], [4]], 10, axis=0), np.repeat([0, 5, 1], 10))
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 4))
    m.learned = embed(model, [m.n])
    m.cost = pyo.Objective(expr=m.learned.output)
    for value in range(5):
        m.n.fix(value)
        assert solve_unchecked(m) == pytest.approx(model.predict([[value]])[0], abs=1e-6)


@pytest.mark.parametrize("formulation", [*TREE_FORMS, "shared"])
def test_a_tied_vote_goes_to_the_first_class(formulation):
    forest = RandomForestClassifier(2, bootstrap=False).fit([[0], [1]], [-7, -1])
    for member, threshold in zip(forest.estimators_, (0.3, 0.6), strict=True):
        member.tree_.threshold[0] = threshold
    for label, sense in ((-7, pyo.maximize), (-1, pyo.minimize)):
        m = model_with(forest, [0], [1], label=label, formulation=formulation)
        m.cost = pyo.Objective(expr=m.x[0], sense=sense)
        assert solve_unchecked(m) == pytest.approx(0.6, abs=1e-4)
        assert forest.predict(point(m))[0] == label


def test_a_boosting_models_base_value_decides_where_the_trees_are_weak():
    x = np.linspace(0, 1, 20)[:, None]
    model = GradientBoostingClassifier(n_estimators=1, learning_rate=0.01).fit(x, x[:, 0] > 0.8)
    assert not model.predict(x).any()
    assert solve(model_with(model, [0], [1], label=True)).status == "infeasible"
    assert solve(model_with(model, [0], [1], label=False)).status == "optimal"


@pytest.mark.parametrize("formulation", TREE_FORMS)
def test_a_tree_of_one_leaf_accepts_everything_or_nothing(formulation):
    x = [[0], [0], [0]]
    tree = DecisionTreeClassifier().fit(x, ["a", "a", "b"])
    for label, cost in (("a", -1), ("b", None)):
        m = model_with(tree, [-1], [1], label=label, formulation=formulation)
        m.cost = pyo.Objective(expr=m.x[0])
        assert solve_unchecked(m) == solve(m).objective == cost
    m = model_with(DecisionTreeRegressor().fit(x, [1, 2, 6]), [0], [1], formulation=formulation)
    assert solve(m).solved
    assert m.learned.output.value == pytest.approx(3)


@pytest.mark.parametrize("formulation", TREE_FORMS)
@pytest.mark.parametrize("margin", [0.0, 0.04])
def test_the_accepted_boxes_give_the_optimum_of_the_milp(formulation, margin):
    tree, low, high = fitted("tree", 2, "large")
    scale = 1.5 * (high - low)
    lower, upper = accepted_boxes(read(tree), 1, low, high, margin, scale)
    m = model_with(tree, low, high, label=1, margin=margin, scale=scale, formulation=formulation)
    m.price = pyo.Param(range(2), mutable=True, initialize=0)
    m.cost = pyo.Objective(expr=pyo.sum_product(m.price, m.x))
    solver = Solver(m)
    for prices in np.random.default_rng(0).normal(size=(4, 2)):
        m.price.store_values(dict(enumerate(prices)))
        corners = np.where(prices > 0, np.maximum(lower, low), np.minimum(upper, high))
        assert solver.solve().objective == pytest.approx((corners @ prices).min(), abs=1e-6)


def test_only_a_single_classification_tree_has_accepted_boxes():
    for name, classes in (("forest", 2), ("tree", 0), ("mlp", 2)):
        model, low, high = fitted(name, classes)
        assert accepted_boxes(read(model), 1, low, high, 0.0, None) is None


@pytest.mark.parametrize("seed", range(12))
def test_random_forests_on_coarse_data_reach_the_best_cell(seed):
    """Coarse features give shared thresholds and ties. Each cell holds a point of the lattice."""
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-5, 4, 3)
    forest = RandomForestClassifier(int(rng.integers(2, 6)), random_state=seed)
    forest.fit(unit * np.unique(rng.integers(0, 5, (14, 3)), axis=0)[:10], np.arange(10) % 3)
    cells = np.stack(np.meshgrid(*[np.arange(8)] * 3), axis=-1).reshape(-1, 3) / 2 + 0.25
    label, prices = int(rng.integers(3)), rng.normal(size=3)
    accepted = cells[forest.predict(cells * unit) == label]
    best = (accepted @ prices).min(initial=np.inf) - np.abs(prices).sum() / 4
    for formulation in (*TREE_FORMS, "shared"):
        m = model_with(forest, 0 * unit, 4 * unit, label=label, formulation=formulation)
        m.cost = pyo.Objective(expr=sum(float(p) * m.x[j] for j, p in enumerate(prices / unit)))
        result = solve(m)
        assert (result.objective if result.solved else np.inf) == pytest.approx(best, abs=1e-3)
        assert not result.solved or forest.predict(point(m))[0] == label
