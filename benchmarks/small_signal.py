"""The bundled study on three seeds; labelling against LAPACK; the MILP against the paper's.

``python -m benchmarks.small_signal [OUTPUT_FOLDER]`` times the network in that folder. Without one
it first trains the study's classifier, which takes a few minutes.
"""

import sys
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
from orchestrator_tasks.small_signal.simulator.modes import state_matrices
from orchestrator_tasks.small_signal.simulator.security import SmallSignalSimulator

import orchestrator
from benchmarks._measure import target, timed
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.training import Recipe
from orchestrator.runtime.asking import answer

LABELS, PAPER_ROWS, SOLVES = 100, 13_500, 9
SEEDS = (501, 502, 503)  # no setting was chosen on these
SHORTENED = {"margin.value": 3, "certify.instances": 0, "task.comparison.instances": 0}


def study(seed: int) -> list[bool]:
    """In one process and from an empty home, so its CPU time is the wall time of one idle core."""
    overrides = {"seed": seed, "engine.kind": "inline"}
    with tempfile.TemporaryDirectory() as home:
        seconds, summary = timed(
            lambda: orchestrator.run("small-signal-case14", overrides=overrides, home=home)
        )
    certificate, ours = summary.certificate, summary.results["network"]
    print(f"Seed {seed}, attempt {certificate.attempt}: {summary.verdict}")
    print(f"  {summary.surrogate}; without margins: {summary.results['without_margins']}")
    bound = 100 * certificate.failure_rate_bound
    return [
        target(f"seed {seed}, bound on the % that fail", bound, at_most=0.3),
        target(f"seed {seed}, secure of the compared dispatches", ours["secure"], at_least=125),
        target(f"seed {seed}, % above the best known cost", ours["gap_percent"], at_most=0.3),
        target(f"seed {seed}, CPU seconds", seconds, at_most=300),
    ]


def labelling(task, quick) -> list[bool]:
    system = task.system
    dispatches = np.random.default_rng(0).uniform(*system.bounds_mw, (LABELS, len(system.inputs)))
    points = pd.DataFrame(dispatches, columns=list(system.inputs))
    matrices = np.ascontiguousarray(state_matrices(system, system.solve(dispatches, system.cases)))
    lapack_s, _ = timed(lambda: np.linalg.eigvals(matrices), 3)
    full_s, _ = timed(lambda: task.simulator.simulate(points), 3)
    quick_s, _ = timed(lambda: quick.simulate(points), 3)
    for name, seconds in (("LAPACK", lapack_s), ("all outputs", full_s), ("verdict", quick_s)):
        print(f"{name}: {1000 * seconds / LABELS:.2f} ms a dispatch")
    return [
        target("labelling / LAPACK's eigenvalues", full_s / lapack_s, at_most=1.5),
        target("the verdict alone / LAPACK's eigenvalues", quick_s / lapack_s, at_most=1),
    ]


def solving(policy, quick) -> list[bool]:
    """Ours includes narrowing and building. Both solve the same draws with no margin."""
    task, rng = policy.task, np.random.default_rng(1)
    rows = answer(task.sample(PAPER_ROWS, rng), lambda points: label_directly(quick, points))
    paper = Recipe(task.features, task.target, "pruned_mlp", {}, 0).fit(rows)
    ours = task.decider(policy.constraint, 0.0, policy.solve)
    starts = ours.begin(task.instances(SOLVES, rng))
    interval = policy.solve.model_copy(update={"formulation": "interval"})
    milps = {
        "the policy": ours.milp,
        "3 × 50, narrowed": replace(ours.milp, constraint=paper),
        "3 × 50, interval bounds": replace(
            ours.milp, constraint=paper, settings=interval, narrowing=False
        ),
    }
    medians = []
    for name, milp in milps.items():
        seconds = [timed(lambda m=milp, s=s: m.solve(s.prices, s.tangents))[0] for s in starts]
        medians.append(np.median(seconds))
        print(f"{name} ({milp.constraint.surrogate.size} neurons): median {medians[-1]:.3f} s")
    return [target("speed-up of the median MILP", medians[2] / medians[0], at_least=10)]


def main() -> int:
    from threadpoolctl import threadpool_limits

    with tempfile.TemporaryDirectory() as home:
        if len(sys.argv) > 1:
            folder = sys.argv[1]
        else:
            folder = orchestrator.run("small-signal-case14", overrides=SHORTENED, home=home).output
        policy = orchestrator.load_policy(folder)
    task = policy.task
    quick = SmallSignalSimulator(task.system, task.settings.min_damping, "verdict")
    with threadpool_limits(1):
        met = [*labelling(task, quick), *solving(policy, quick)]
        met += [each for seed in SEEDS for each in study(seed)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
