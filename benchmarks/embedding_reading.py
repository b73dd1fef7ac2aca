"""Reading a forest of 800,000 leaves, and listing every leaf's box: time and peak memory."""

import resource
import sys

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier

from benchmarks._measure import target, timed
from orchestrator.surrogates import read


def main() -> int:
    rng = np.random.default_rng(0)
    x = rng.random((1150, 12))
    forest = ExtraTreesClassifier(1000, max_features=1, random_state=0)
    fit_s, _ = timed(lambda: forest.fit(x, rng.random(len(x)) < 0.5))
    read_s, trees = timed(lambda: read(forest))
    boxes_s, leaves = timed(trees.leaves)
    print(f"CPU seconds: fitting {fit_s:.2f}, reading {read_s:.2f}, all boxes {boxes_s:.2f}")
    fresh = rng.random((300, 12))
    wrong = int((trees.predict(fresh) != forest.predict(fresh)).sum())
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    met = [
        target("leaves", len(leaves), at_least=800_000),
        target("disagreements with predict", wrong, at_most=0),
        target("reading and boxes, over fitting", (read_s + boxes_s) / fit_s, at_most=3),
        target("peak memory of the process, GB", peak_gb, at_most=2),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
