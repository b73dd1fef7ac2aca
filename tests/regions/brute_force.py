"""Small models, and the four queries answered by trying every cell or box of their splits."""

import itertools

import numpy as np
from sklearn import ensemble, tree

from orchestrator.surrogates import read

LOW, HIGH = np.array([0.0, -300.0, 1e-5]), np.array([8.0, 500.0, 5e-3])

MODELS = {
    "forest": lambda: ensemble.RandomForestClassifier(5, max_depth=3),
    "even forest": lambda: ensemble.RandomForestClassifier(4, max_leaf_nodes=7),
    "extra trees": lambda: ensemble.ExtraTreesClassifier(4, max_depth=3),
    "tree": lambda: tree.DecisionTreeClassifier(max_depth=4),
    "boosting": lambda: ensemble.GradientBoostingClassifier(
        n_estimators=6, max_depth=2, learning_rate=0.7
    ),
}


def fitted(name, seed, features=3, classes=2):
    """A model of a ragged set, with features of very different sizes, and its bounds."""
    rng = np.random.default_rng(seed)
    unit = rng.random((120, features))
    score = np.sin(unit @ rng.normal(size=features) * 4) + rng.normal(size=120) * 0.3
    y = np.searchsorted(np.quantile(score, np.arange(1, classes) / classes), score)
    low, high = LOW[:features], HIGH[:features]
    model = MODELS[name]().set_params(random_state=seed)
    return model.fit(low + unit * (high - low), y), (low, high)


def edges(model, bounds):
    trees = read(model)
    cuts = [trees.threshold[trees.feature == j] for j in range(trees.n_features)]
    return [
        np.unique(np.clip([*cut, low, high], low, high))
        for cut, low, high in zip(cuts, *bounds, strict=True)
    ]


def nearest(model, start, bounds, label, norm, weights=1.0, integer=(), fixed=(), vote=None):
    """The least distance by `predict`; the norm 0 counts changes. Infinite if none is accepted."""
    axes = []
    for j, edge in enumerate(edges(model, bounds)):
        values = np.concatenate([edge, np.nextafter(edge[:-1], np.inf), [start[j]]])
        values = np.arange(edge[0], edge[-1] + 1) if j in integer else values
        axes.append([start[j]] if j in fixed else values)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    good = model.predict(points) == label
    if vote is not None:
        good &= model.predict_proba(points)[:, label] >= vote
    gaps = np.abs(points[good] - start) / (bounds[1] - bounds[0])
    sizes = ((gaps > 0) * weights).sum(1) if norm == 0 else np.linalg.norm(gaps * weights, norm, 1)
    return sizes.min(initial=np.inf)


def largest(model, bounds, label, cover, weights=1.0):
    """The largest half-side and volume of a box between splits; 0 if none is accepted."""
    trees = read(model)
    pairs = [list(itertools.combinations(edge, 2)) for edge in edges(model, bounds)]
    boxes = np.array(list(itertools.product(*pairs)))
    lower, upper = boxes[:, None, :, 0], boxes[:, None, :, 1]
    leaves, good = trees.leaves(), np.ones(len(boxes), dtype=bool)
    touches = ((lower < leaves.upper) & (upper > leaves.lower)).all(axis=2)
    for rival in set(range(len(trees.classes))) - {label}:
        total = np.full(len(boxes), trees.base[label] - trees.base[rival])
        for t in range(trees.n_trees):
            own = leaves.tree == t
            leads = leaves.value[own, label] - leaves.value[own, rival]
            worst = np.where(touches[:, own], leads, np.inf).min(axis=1)
            covered = (touches[:, own].sum(axis=1) == 1) | (cover == "any")
            total += np.where(covered, worst, -1 if trees.average else leads.min())
        good &= total >= 0 if label < rival and trees.average else total > 1e-12
    sides = (upper - lower)[good, 0] / (bounds[1] - bounds[0])
    return (sides / weights).min(axis=1).max(initial=0) / 2, (sides**weights).prod(1).max(initial=0)


def box_points(result, count=300):
    """The corners of a result's box, and random points in it."""
    corners = np.array(list(itertools.product([0, 1], repeat=len(result.lower))))
    unit = np.vstack([corners, np.random.default_rng(0).random((count, len(result.lower)))])
    return result.lower + unit * (result.upper - result.lower)
