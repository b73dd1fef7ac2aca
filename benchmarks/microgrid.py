"""The microgrid simulator against pandapower, and the strategies against the best known costs.

python -m benchmarks.microgrid                   one day's check, one tree run, and unseen days
python -m benchmarks.microgrid --seeds 8         also every method in every case
python -m benchmarks.microgrid --trees complete  the cases in which trees schedule the unseen days
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence

import numpy as np
import pandapower
import pandapower.networks
from orchestrator_tasks.microgrid.model import methods
from orchestrator_tasks.microgrid.task import Microgrid

import orchestrator
from benchmarks._measure import target, timed
from orchestrator.settings.loading import load_study
from orchestrator.strategies.partitioned import solve_alone

BEST_KNOWN = {"simplified": 2729.91, "operational": 2839.01, "complete": 2818.48}


def one_day() -> bool:
    """pandapower gets the easier job: the intact feeder, with no droop and no island."""
    day = Microgrid(load_study("microgrid-complete").task).day
    plain = np.tile([1, 0, 1, 1, 0.5, 0, 0.5, 0.5, 0, 0], (24, 1))
    points = day.points(np.arange(24), plain)
    ours_s, _ = timed(lambda: day.simulator.simulate(points), repeat=50)

    net = pandapower.networks.case33bw()
    pandapower.create_sgens(net, [7, 15, 24], p_mw=0.5)

    def flows() -> None:
        for scaling in np.outer(day.profile.load_factor, [1.1, 0.9] * 3).flat:
            net.load["scaling"] = scaling
            pandapower.runpp(net)

    theirs_s, _ = timed(flows, repeat=2)
    print(f"144 power flows: {1000 * ours_s:.2f} ms, and {theirs_s:.2f} s with pandapower")
    return target("one day's check, times faster than runpp", theirs_s / ours_s, at_least=200)


def tree_run() -> bool:
    """A whole study with an empty home, so with Ray's start, tracking and the report."""
    overrides = {"task.strategy": "tree", "task.compare": [], "certify.instances": 0}
    with tempfile.TemporaryDirectory() as home:
        seconds, summary = timed(
            lambda: orchestrator.run("microgrid-complete", overrides=overrides, home=home),
            clock=time.perf_counter,
        )
    print(f"20 rounds of trees: {summary.simulations.new} hours simulated. {summary.verdict}")
    return target("a tree run on Ray, wall seconds", seconds, at_most=180)


def unseen_days(case: str, trees: bool) -> bool:
    """The bundled study's certification, with its rivals on the same days."""
    rivals = ["sensitivity", "tree"] if trees else ["sensitivity"]
    overrides = {"engine.kind": "inline", "task.compare": [], "task.unseen.compare": rivals}
    with tempfile.TemporaryDirectory() as home:
        seconds, summary = timed(
            lambda: orchestrator.run(f"microgrid-{case}", overrides=overrides, home=home)
        )
    print(f"{case}: {summary.verdict} ({seconds:.0f} CPU s)")
    found, certificate = summary.results["unseen"], summary.certificate
    for method, figures in found.items():
        print(f"  {method}: {figures}")
    bound, later = 100 * certificate.failure_rate_bound, found["sensitivity"]["days_sooner"]
    met = [
        target(f"{case}, unseen days", certificate.instances, at_least=60),
        target(f"{case}, bound on the % that fail", bound, at_most=5),
        target(f"{case}, days on which sensitivity is feasible before best", later, at_most=0),
    ]
    for rival in rivals:
        low = found[rival]["policy_saving"]["low_percent"]
        met.append(target(f"{case}, % saved on {rival}, low end of the interval", low, at_least=0))
    return all(met)


def costs(case: str, seeds: int) -> bool:
    """The same runs as a study with ``task.seeds`` set, in this process."""
    study = load_study(f"microgrid-{case}")
    day, gaps = Microgrid(study.task).day, {}
    print(f"{case}: economic {day.costs(solve_alone(day, study.solve).plan).sum():.2f}")
    for method, runs in (("best", 1), ("sensitivity", 1), ("tree", seeds)):
        for run in range(1, runs + 1):
            strategy = methods.strategy(day, method, study.solve, study.seed, run)
            seconds, ledger = timed(lambda strategy=strategy: methods.run_here(day, strategy))
            cost, first = np.inf, None
            if ledger.feasible:
                cost, first = ledger.cost, ledger.improvements[0]
            gaps.setdefault(method, []).append(100 * (cost / BEST_KNOWN[case] - 1))
            print(
                f"  {strategy.name}: {cost:.2f}, first feasible: {first}, "
                f"{ledger.simulations} hours simulated, {seconds:.1f} CPU s",
                flush=True,
            )
    met = [
        target(f"{case}, % above the best known: best", gaps["best"][0], at_most=1),
        target(f"{case}, sensitivity", gaps["sensitivity"][0], at_most=8),
        target(f"{case}, trees on average", float(np.mean(gaps["tree"])), at_most=5),
        target(f"{case}, the worst tree run", max(gaps["tree"]), at_most=8),
    ]
    return all(met)


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=0, help="tree runs in each case")
    parser.add_argument("--trees", nargs="*", choices=BEST_KNOWN, default=["operational"])
    given = parser.parse_args(arguments)
    met = [one_day(), tree_run(), *(costs(case, given.seeds) for case in BEST_KNOWN if given.seeds)]
    met += [unseen_days(case, case in given.trees) for case in BEST_KNOWN]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
