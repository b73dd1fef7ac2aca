"""Build plus solve in each formulation, which is how the defaults are chosen. CPU seconds."""

import sys
from functools import partial
from statistics import geometric_mean

import numpy as np
import pyomo.environ as pyo
from sklearn.datasets import make_friedman1

from benchmarks._measure import target, timed
from orchestrator.embedding import embed
from orchestrator.embedding.formulations import formulations
from orchestrator.learning.learners import learner
from orchestrator.solver import solve
from orchestrator.surrogates import Surrogate

# A learner, its hyperparameters, and how many of its formulations are worth the time.
CASES = [
    ("tree", {"max_leaf_nodes": 400}, 3),
    ("forest", {"n_estimators": 8, "max_depth": 4}, 4),
    ("hist_boosting", {"max_iter": 80, "max_leaf_nodes": 4}, 2),
    ("pruned_mlp", {"layers": 3, "width": 20}, 2),
    ("linear_tree", {"max_leaf_nodes": 12, "min_samples_leaf": 50}, 2),
]


def nearest(surrogate: Surrogate, start: np.ndarray, formulation: str) -> float | None:
    """The distance to where the height is below 10."""
    m, features = pyo.ConcreteModel(), range(len(start))
    m.x = pyo.Var(features, bounds=(0, 1))
    m.move = pyo.Var(features, bounds=(0, None))
    m.up = pyo.Constraint(features, rule=lambda m, j: m.move[j] >= m.x[j] - float(start[j]))
    m.down = pyo.Constraint(features, rule=lambda m, j: m.move[j] >= float(start[j]) - m.x[j])
    m.cost = pyo.Objective(expr=sum(m.move.values()))
    m.learned = embed(surrogate, m.x, formulation=formulation)
    if surrogate.classes is None:
        m.low = pyo.Constraint(expr=m.learned.output <= 10)
    return solve(m, time_limit=60).objective


def main() -> int:
    x, height = make_friedman1(4000, 8, noise=1.0, random_state=0)
    starts, met = x[height > 16][:3], []
    for name, params, count in CASES:
        regression = name == "linear_tree"
        surrogate = learner(name, regression).fit(
            x, height if regression else height < 10, params, 0
        )
        seconds, optima = {}, []
        for formulation in formulations(surrogate)[:count]:
            runs = [timed(partial(nearest, surrogate, start, formulation)) for start in starts]
            seconds[formulation] = geometric_mean(spent for spent, _ in runs)
            optima.append([optimum for _, optimum in runs])
        print(name, params, ", ".join(f"{key} {value:.3f}" for key, value in seconds.items()))
        default = next(iter(seconds.values()))
        met.append(target("  default over fastest", default / min(seconds.values()), at_most=1.5))
        met.append(target("  spread of the optima", np.ptp(optima, axis=0).max(), at_most=1e-3))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
