"""Region queries on the forest of the study `lvdc-paper`, against the paper and against OMLT.

    python -m benchmarks.regions [PART ...] [--threads 2]

The forest is trained once, in about three minutes, and kept in the file given by --forest.
The paper's times are for Gurobi on four cores and a forest of the same size.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import Any

import numpy as np
from orchestrator_tasks.lvdc.paper.queries import first_trees
from orchestrator_tasks.lvdc.settings import RANGES

import orchestrator
from benchmarks._measure import target, timed
from orchestrator import regions, surrogates
from orchestrator.regions.queries import load_kernels
from orchestrator.surrogates import Trees

LOW, HIGH = np.array(list(RANGES.values())).T
_PAPER_S = 1109
COMMON = {"bounds": (LOW, HIGH), "label": True}
ONLY_TRAINING = {
    "engine.kind": "inline",
    "margin.value": 0,
    "certify.instances": 0,
    "task.boxes.rounds": 0,
    "task.paper.work": 0,
    "task.paper.milp_trees": 0,
}


def paper_forest(path: Path) -> Trees:
    if not path.exists():
        print(f"Training the forest for {path}", flush=True)
        with tempfile.TemporaryDirectory() as home:
            summary = orchestrator.run("lvdc-paper", overrides=ONLY_TRAINING, home=home)
            forest = orchestrator.load_policy(summary.output).constraint.surrogate
        print(f"Test accuracy {summary.surrogate['accuracy']:.1%}")
        path.parent.mkdir(parents=True, exist_ok=True)
        surrogates.save(forest, path)
    return surrogates.load(path)


def rejected_starts(forest: Trees, count: int) -> np.ndarray:
    points = np.random.default_rng(0).uniform(LOW, HIGH, (20 * count, len(LOW)))
    return points[~forest.predict(points)][:count]


def adjust(forest: Trees, _: argparse.Namespace) -> list[bool]:
    """Each time includes preparing the forest."""
    runs = [
        timed(partial(regions.adjust, forest, x, **COMMON)) for x in rejected_starts(forest, 10)
    ]
    print("CPU s (changes):", *(f"{seconds:.2f} ({result.value:g})" for seconds, result in runs))
    unproved = sum(r.status != "optimal" or not forest.predict(r.point)[0] for _, r in runs)
    return [
        target("adjust, starts without a proved and accepted answer", unproved, at_most=0),
        target("adjust, slowest CPU s (paper: 12,223)", max(s for s, _ in runs), at_most=12),
    ]


def closest(forest: Trees, _: argparse.Namespace) -> list[bool]:
    """OMLT gets the start of our median time, and is stopped once it has clearly lost."""
    if not find_spec("omlt"):
        print("OMLT is missing: pip install 'grid-orchestrator[bench]'", file=sys.stderr)
        return [False]
    met = []
    for count in (10, 100, 1000):
        trees = first_trees(forest, count)
        starts = rejected_starts(trees, 7)
        runs = [timed(partial(regions.closest, trees, x, **COMMON)) for x in starts]
        times = [seconds for seconds, _ in runs]
        ours = median(times)
        theirs, outcome = _omlt(trees, starts[times.index(ours)], max(20.0, 110 * ours))
        print(
            f"{count} trees: median {ours:.3g} CPU s, slowest {max(times):.3g}, "
            f"{sum(r.status == 'optimal' for _, r in runs)} of {len(runs)} proved; "
            f"OMLT {outcome} after {theirs:.0f} s"
        )
        met.append(target(f"closest, speed-up at {count} trees", theirs / ours, at_least=100))
    return met


def _omlt(trees: Trees, start: np.ndarray, limit_s: float) -> tuple[float, str]:
    """In a process of its own, since the build takes no time limit."""
    from benchmarks._embedding_tools import Query, with_omlt

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(limit_s),) * 2)
        with_omlt(model, Query(start=(start - LOW) / (HIGH - LOW)), 1e6)

    model, before = _in_unit_cube(trees), resource.getrusage(resource.RUSAGE_CHILDREN)
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    if process.exitcode and seconds < 0.9 * limit_s:
        raise RuntimeError(f"OMLT's process ended with status {process.exitcode}")
    return seconds, "stopped unfinished" if process.exitcode else "finished"


def _in_unit_cube(trees: Trees) -> Any:
    """The forest with features in [0, 1], laid out as scikit-learn's."""
    members = []
    for root, end in zip(trees.roots, [*trees.roots[1:], len(trees.feature)], strict=True):
        feature = trees.feature[root:end]
        tree = SimpleNamespace(
            node_count=end - root,
            feature=feature,
            threshold=(trees.threshold[root:end] - LOW[feature]) / (HIGH - LOW)[feature],
            children_left=np.where(feature < 0, -1, trees.left[root:end] - root),
            children_right=np.where(feature < 0, -1, trees.right[root:end] - root),
            value=trees.value[root:end, None],
        )
        members.append(SimpleNamespace(tree_=tree))
    return SimpleNamespace(estimators_=members, n_features_in_=trees.n_features)


def _box(query: Callable[..., regions.Result], trees: Trees, limit_s: float, options: Any) -> Any:
    """With --work the search is limited by work, which does not depend on the machine's load."""
    limits = {"time_limit": limit_s}
    if options.work:
        limits = {"time_limit": None, "work_limit": options.work}
    began = time.perf_counter()
    cpu, result = timed(partial(query, trees, "leaf", threads=options.threads, **limits, **COMMON))
    inside = np.random.default_rng(0).uniform(result.lower, result.upper, (1000, len(LOW)))
    if not trees.predict(np.vstack([inside, result.lower, result.upper])).all():
        raise RuntimeError("predict rejects a point of the box")
    print(
        f"{query.__name__} at {trees.n_trees} trees: {result.status}, value {result.value:.4g}, "
        f"bound {result.bound:.4g}, {time.perf_counter() - began:.0f} s, {cpu:.0f} CPU s"
    )
    return result


def reliable_100(forest: Trees, options: argparse.Namespace) -> list[bool]:
    result = _box(regions.reliable, first_trees(forest, 100), 60, options)
    gap = 100 * (1 - result.value / result.bound)
    return [target("reliable at 100 trees, % below its bound (paper: 64 s)", gap, at_most=0)]


def reliable(forest: Trees, options: argparse.Namespace) -> list[bool]:
    result = _box(regions.reliable, forest, _PAPER_S, options)
    return [
        target("reliable, % below its bound", 100 * (1 - result.value / result.bound), at_most=0),
        target("reliable, seconds against the paper's", result.seconds, at_most=_PAPER_S),
        target("reliable, seconds against our aim", result.seconds, at_most=110),
    ]


def volume_proved(forest: Trees, options: argparse.Namespace) -> list[bool]:
    proved = 0
    for count in (5, 10, 15, 20, 30, 50, 100):
        if _box(regions.volume, first_trees(forest, count), 180, options).status != "optimal":
            break
        proved = count
    return [target("volume, trees on which it is proved (paper: 100)", proved, at_least=100)]


def volume(forest: Trees, options: argparse.Namespace) -> list[bool]:
    result = _box(regions.volume, forest, 120, options)
    return [target("volume, bound over value", result.bound / result.value, at_most=100)]


PARTS = {
    "adjust": adjust,
    "closest": closest,
    "reliable-100": reliable_100,
    "reliable": reliable,
    "volume-proved": volume_proved,
    "volume": volume,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regions", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--forest", type=Path, default=Path(".orchestrator/lvdc-paper-forest.npz"))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--work", type=float, help="a work limit in place of the time limits")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {', '.join(sorted(unknown))}")
    forest = paper_forest(options.forest)
    load_kernels(any_leaf=False)
    met = [one for part in options.parts or PARTS for one in PARTS[part](forest, options)]
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return 0 if all([*met, target("peak memory, GB", peak_gb, at_most=4)]) else 1


if __name__ == "__main__":
    sys.exit(main())
