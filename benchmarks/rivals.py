"""A study on a budget beside what a user might pick in its place.

python -m benchmarks.rivals [INSTANCES [STUDY ...]]

SLSQP and COBYQA search on the simulator for each instance. A ReLU network is fitted to a Latin
hypercube of as many points as we learn from, and embedded with margins of twice its training error.
"""

import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from sklearn.neural_network import MLPRegressor

import orchestrator
from benchmarks._measure import target
from benchmarks._search import Direct, flat
from benchmarks.budgets import optima
from orchestrator.data.samplers import latin_hypercube
from orchestrator.settings.loading import load_study
from orchestrator.solver import Solver
from orchestrator.study.loop import check

ROOT = Path(__file__).parents[1]
STUDIES = [ROOT / "examples/opendss/study.yaml", ROOT / "benchmarks/problems/case30.yaml"]
WIDTH = 24


def network_decisions(task, direct, count, instances):
    """One network for all outputs. A point that collapses has nothing to teach it."""
    ranges = task.ranges
    unit = 2 * latin_hypercube(count, len(ranges.names), np.random.default_rng(0)) - 1
    points = pd.DataFrame(ranges.centre + ranges.radius * unit, columns=ranges.names)
    found = [direct.outputs(point) for point in points.to_dict("records")]
    names = list(dict.fromkeys([*(c.output for c in direct.limits), *task.settings.cost_outputs]))
    rows = [[flat(out[name]) for name in names] for out in found if out]
    owner = np.repeat(names, [len(part) for part in rows[0]])
    x, y = unit[[bool(out) for out in found]], np.array([np.concatenate(row) for row in rows])
    mean, scale = y.mean(axis=0), y.std(axis=0) + 1e-12
    with warnings.catch_warnings(action="ignore"):
        fit = MLPRegressor(
            hidden_layer_sizes=(WIDTH,), solver="lbfgs", alpha=0.01, max_iter=2000, random_state=0
        )
        fit.fit(x, (y - mean) / scale)
    margin = 2 * (mean + scale * fit.predict(x).reshape(y.shape) - y).std(axis=0)

    problem = task.problem()
    model, (first, second), (bias, last) = problem.model, fit.coefs_, fit.intercepts_
    scaled = [
        (problem.variables[n] - c) / r
        for n, c, r in zip(ranges.names, ranges.centre, ranges.radius, strict=True)
    ]
    model.relu, model.on = (
        pyo.Var(range(WIDTH), bounds=(0, None)),
        pyo.Var(range(WIDTH), within=pyo.Binary),
    )
    model.rows = rows = pyo.ConstraintList()
    for k in range(WIDTH):
        level, reach = first[:, k] @ scaled + bias[k], np.abs(first[:, k]).sum()
        rows.add(model.relu[k] >= level)
        rows.add(model.relu[k] <= level + (reach - bias[k]) * (1 - model.on[k]))
        rows.add(model.relu[k] <= max(reach + bias[k], 0) * model.on[k])
    for j, name in enumerate(owner):
        value = mean[j] + scale[j] * (
            last[j] + sum(second[k, j] * model.relu[k] for k in range(WIDTH))
        )
        if name in problem.outputs:
            rows.add(problem.outputs[name] == value)
        for limit in (c for c in direct.limits if c.output == name and scale[j] > 1e-9):
            side = 1 if "<" in limit.comparison else -1
            rows.add(side * (value - limit.value) <= -margin[j])
    solver = Solver(model)
    for instance in instances:
        for name, item in problem.given.items():
            (item.fix if item.is_variable_type() else item.set_value)(instance[name])
        solved = solver.solve(time_limit=20).solved
        yield {n: pyo.value(v) for n, v in problem.variables.items()} | instance if solved else None


def compare(study, count):
    loaded = load_study(study)
    task, reference = check(loaded), optima(study, count).head(count)
    direct, best = Direct(task.settings), reference["optimum"].to_numpy()
    instances = reference[list(task.instance_columns)].to_dict("records")

    def costs(points):
        judged = [point and direct.judge(point) for point in points]
        return [j[0] if j and j[1].min() > -1e-7 else np.inf for j in judged]

    def row(name, found, ahead, each):
        good = np.isfinite(found)
        gap = 100 * (found - best)[good].sum() / (np.abs(best[good]).sum() or np.nan)
        return {
            "method": name,
            "ahead": ahead,
            "an instance": each,
            "failed": f"{(~good).sum()} of {len(good)}",
            "gap, %": gap,
        }

    with tempfile.TemporaryDirectory() as home:
        summary = orchestrator.run(study, overrides=["engine.kind=inline"], home=home)
        ours = orchestrator.load_policy(summary.output).decide(pd.DataFrame(instances))
    learning = summary.simulations.learning
    ahead = learning + summary.simulations.certification
    rows = [
        row("ours, certified", costs(ours[list(task.settings.inputs)].to_dict("records")), ahead, 0)
    ]
    rows.append(
        row("network", costs(network_decisions(task, direct, learning, instances)), learning, 0)
    )
    for method in ("SLSQP", "COBYQA"):
        found, spent = np.transpose([direct.search(given, [0.5], method) for given in instances])
        rows.append(
            row(method, found, 0, spent.mean())
            | {"we are cheaper from": math.floor(ahead / spent.mean()) + 1}
        )
    print(f"\n{loaded.name}\n{pd.DataFrame(rows).round(2).to_string(index=False, na_rep='')}")
    return target(f"{loaded.name}: certified", summary.met, at_least=1)


if __name__ == "__main__":
    number = int(sys.argv[1]) if sys.argv[1:] else 10
    met = [compare(Path(study), number) for study in sys.argv[2:] or STUDIES]
    sys.exit(0 if all(met) else 1)
