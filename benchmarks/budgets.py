"""Studies on a budget, against the best of many searches on the simulator itself.

python -m benchmarks.budgets [SEEDS [STUDY ...]]

By default these are the studies in benchmarks/problems. A study's folder may hold its instances and
their `optimum` in optima.csv.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import orchestrator
from benchmarks._measure import target
from benchmarks._search import Direct
from orchestrator.settings.loading import load_study, study_path
from orchestrator.study.loop import check

PROBLEMS = sorted(Path(__file__).with_name("problems").glob("*.yaml"))
OPEN = {  # a search needs a true slope to follow
    "collapse": {"task.accept": "room >= 0"},
    "shedding": {"task.accept": "dip_hz <= 0.8"},
    "noisy": {"task.simulator.function": f"{PROBLEMS[0].with_name('simulators.py')}:quiet"},
}


def optima(study, count=20):
    if (known := study_path(study).with_name("optima.csv")).exists():
        return pd.read_csv(known)
    loaded, rng = load_study(study, OPEN.get(Path(study).stem, {})), np.random.default_rng(2026)
    direct, small = Direct(loaded.task), len(loaded.task.decisions) < 20
    rows = check(loaded).instances(count if small else 4, rng)
    starts = 1 if not small else 8 if len(loaded.task.decisions) < 4 else 2
    return rows.assign(
        optimum=[direct.optimum(row, starts, rng) for row in rows.to_dict("records")]
    )


def gap_percent(decisions, reference):
    good = decisions["verified"].to_numpy() & np.isfinite(reference)
    return 100 * (decisions["cost"] - reference)[good].sum() / reference[good].abs().sum()


def measure(study, seed, reference):
    with tempfile.TemporaryDirectory() as home:
        start = time.process_time()
        summary = orchestrator.run(
            study, overrides=[f"seed={seed}", "engine.kind=inline"], home=home
        )
        seconds, policy = time.process_time() - start, orchestrator.load_policy(summary.output)
        instances = reference[list(policy.instance_columns)]
        policy.decide(instances.head(1))
        start = time.process_time()
        policy.decide(instances)
        decision_ms = 1000 * (time.process_time() - start) / len(instances)
        checked = policy.decide(instances, verify=True)
    return {
        "seed": seed,
        "simulations": summary.simulations.learning,
        "to certify": summary.simulations.certification,
        "certified": summary.met,
        "gap, %": gap_percent(checked, reference["optimum"]),
        "checks": checked["simulations"].mean(),
        "unconfirmed": int((~checked["verified"]).sum()),
        "pieces": summary.surrogate["pieces"],
        "CPU s": seconds,  # the simulator has a process of its own
        "decision, ms": decision_ms,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def main(seeds=1, *studies):
    met = []
    for study in map(Path, studies or PROBLEMS):
        reference = optima(study)
        table = pd.DataFrame([measure(study, seed, reference) for seed in range(seeds)])
        print(f"\n{study.stem}\n{table.round(3).to_string(index=False)}")
        met.append(target(f"{study.stem}: share certified", table["certified"].mean(), at_least=1))
        met.append(target(f"{study.stem}: largest gap (%)", table["gap, %"].max(), at_most=2))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:2]), *sys.argv[2:]) else 1)
