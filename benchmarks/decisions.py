"""A decision of ``n1-case39``, against building and solving the Pyomo big-M model each time."""

import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._measure import target, timed
from orchestrator import solve
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Recipe
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task
from orchestrator.task import Task

MARGIN = 0.02
INSTANCES = 50


def rebuilt_each_time(
    task: Task, constraint: LearnedConstraint, loads: pd.DataFrame
) -> list[float]:
    costs = []
    for instance in loads.to_dict("records"):
        problem = task.problem()
        problem.model.secure = constraint.embed(problem.variables, MARGIN, "big_m")
        for name, value in instance.items():
            problem.given[name].fix(value)
        result = solve(problem.model, gap=1e-7)
        costs.append(result.objective if result.status == "optimal" else np.nan)
    return costs


def built_once(task: Task, constraint: LearnedConstraint, loads: pd.DataFrame) -> pd.Series:
    return task.decider(constraint, MARGIN, SolveSettings()).decide(loads)["cost"]


def main() -> int:
    task, rng = build_task(load_study("n1-case39").task), np.random.default_rng(0)
    rows = answer(task.sample(20_000, rng), partial(label_directly, task.simulator))
    loads, met = task.instances(INSTANCES, rng), True
    for leaves in (16, 120):
        tree = Recipe(task.features, task.target, "tree", {"max_leaf_nodes": leaves}, 0).fit(rows)
        ours_s, ours = timed(partial(built_once, task, tree, loads), repeat=3)
        pyomo_s, theirs = timed(partial(rebuilt_each_time, task, tree, loads))
        print(
            f"{leaves} leaves: {1000 * ours_s / INSTANCES:.2f} ms a decision, building included; "
            f"Pyomo {1000 * pyomo_s / INSTANCES:.1f} ms"
        )
        differing = np.sum(~np.isclose(ours, theirs, rtol=1e-6, equal_nan=True))
        met &= target("speed-up", pyomo_s / ours_s, at_least=10)
        met &= target("optima that differ", float(differing), at_most=0)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
