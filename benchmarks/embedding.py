"""Build plus solve: `embed` against OMLT on the same HiGHS, and against PySCIPOpt-ML on SCIP.

Times are CPU seconds. A peer that is stopped at its limit counts with the time that it used, so
the ratios understate our lead there. Imports are not timed, and nor is loading our compiled search.

    python -m benchmarks.embedding [forest boosting network]
"""

import os
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from benchmarks._measure import target, timed
from orchestrator.solver.branching import load_kernel

GRID_DATA = os.environ.get("GRID_STABILITY_CSV")
LIMITS_S = {"embed": 300.0, "OMLT": 40.0, "SCIP-ML": 8.0}
_LEADS = [
    ("OMLT", "tree ensembles", False, 3),
    ("OMLT", "networks", True, 1),
    ("SCIP-ML", "tree ensembles", False, 1),
    ("SCIP-ML", "networks", True, 3),
]


@dataclass(frozen=True)
class Outcome:
    seconds: float
    proved: bool
    cost: float | None  # None without a point
    agrees: bool

    def __str__(self) -> str:
        note = "no point" if self.cost is None else "" if self.agrees else "wrong"
        return f"{self.seconds:7.2f}{' ' if self.proved else '+'}{note:9}"


def models() -> Iterator[tuple[str, int, Any]]:
    """A name, a size from 0 to 2, and the estimator."""
    for size, (count, depth) in enumerate([(5, 4), (10, 5), (20, 5)]):
        yield f"forest {count}×{depth}", size, RandomForestClassifier(count, max_depth=depth)
    for size, count in enumerate([15, 30, 60]):
        boosting = GradientBoostingClassifier(n_estimators=count, learning_rate=0.2)
        yield f"boosting {count}×3", size, boosting
    for size, layers in enumerate([(16,), (16, 16), (20, 20, 20)]):
        network = MLPClassifier(layers, learning_rate_init=0.01, max_iter=60)
        yield f"network {len(layers)}×{layers[0]}", size, network


def data_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray, range]]:
    """A name, features in [0, 1], classes, and the sizes of model to train."""
    if GRID_DATA:
        rows = pd.read_csv(GRID_DATA)
        x = rows.drop(columns=["stab", "stabf", "p1"]).to_numpy()
        stable = (rows["stabf"] == "stable").to_numpy(dtype=int)
        yield "grid", (x - x.min(axis=0)) / np.ptp(x, axis=0), stable, range(3)
    else:
        print("Skipping the grid stability data, as GRID_STABILITY_CSV names no copy of it")
    x, height = make_friedman1(4000, 8, noise=1.0, random_state=0)
    yield "friedman", x, (height < 12).astype(int), range(1, 2) if GRID_DATA else range(3)


def main() -> int:
    if unknown := set(sys.argv[1:]) - {name.split()[0] for name, _, _ in models()}:
        print(f"No model {', '.join(sorted(unknown))}\n{__doc__}", file=sys.stderr)
        return 2
    if not (find_spec("omlt") and find_spec("pyscipopt_ml")):
        print("The peers are missing: pip install 'grid-orchestrator[bench]'", file=sys.stderr)
        return 1
    from benchmarks._embedding_tools import Query, with_embed, with_omlt, with_scip

    warnings.simplefilter("ignore", ConvergenceWarning)
    threadpool_limits(1)
    load_kernel()
    tools = {"embed": with_embed, "OMLT": with_omlt, "SCIP-ML": with_scip}
    results: list[tuple[bool, dict[str, Outcome]]] = []
    print(
        f"{'CPU seconds; + is stopped at the limit':40}", *(f"{name:>7}{'':10}" for name in tools)
    )
    for data, x, y, sizes in data_sets():
        rng = np.random.default_rng(0)
        for name, size, model in models():
            if size not in sizes:
                continue
            model.set_params(random_state=0).fit(x, y)
            queries = {
                "nearest": Query(start=rng.choice(x[model.predict(x) == 0])),
                "cheapest": Query(prices=-rng.uniform(0.5, 1.5, x.shape[1])),
            }
            if sys.argv[1:] and name.split()[0] not in sys.argv[1:]:
                continue  # only now, so that the others keep their queries
            for kind, query in queries.items():
                row = {}
                for tool, answer in tools.items():
                    seconds, (point, proved) = timed(partial(answer, model, query, LIMITS_S[tool]))
                    agrees = point is not None and model.predict([point])[0] == 1
                    cost = None if point is None else query.cost(point)
                    row[tool] = Outcome(seconds, proved, cost, agrees)
                results.append((name.startswith("network"), row))
                print(f"{data:10}{name:18}{kind:12}", *row.values(), flush=True)
    return 0 if all(verdicts(results)) else 1


def verdicts(results: list[tuple[bool, dict[str, Outcome]]]) -> list[bool]:
    rows = [row for _, row in results]

    def speed_up(peer: str, networks: bool) -> float:
        chosen = [row for is_network, row in results if is_network == networks]
        return geometric_mean(row[peer].seconds / row["embed"].seconds for row in chosen)

    for tool in LIMITS_S:
        found = [row[tool] for row in rows if row[tool].cost is not None]
        wrong, proved = sum(not o.agrees for o in found), sum(o.proved for o in found)
        print(
            f"{tool}: {len(found)} points of {len(rows)}, {proved} proved, {wrong} against predict"
        )
    beaten = sum(
        any(o.agrees and o.cost < row["embed"].cost - 2e-3 for o in row.values())
        for row in rows
        if row["embed"].agrees
    )
    return [
        target("queries without a point that predict confirms",
               sum(not row["embed"].agrees for row in rows), at_most=0),
        target("queries where a peer found a better point", beaten, at_most=0),
        *(
            target(f"speed-up over {peer}, {family}", speed_up(peer, networks), at_least=least)
            for peer, family, networks, least in _LEADS
            if any(is_network == networks for is_network, _ in results)
        ),
    ]  # fmt: skip


if __name__ == "__main__":
    sys.exit(main())
