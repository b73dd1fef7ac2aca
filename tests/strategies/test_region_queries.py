from types import SimpleNamespace

import pytest

from orchestrator import regions
from orchestrator.regions.arguments import pose
from orchestrator.regions.geometry import CUBE, VOLUME
from orchestrator.runtime.asking import answer
from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.strategies.region_queries import MilpScheme, ParallelSearch
from tests.regions.brute_force import fitted, largest

WORKERS = SimpleNamespace(map=lambda function, shared, items: [function(shared, i) for i in items])
MODEL, BOUNDS = fitted("forest", 0, features=2)
HALF_SIDE, VOLUME_SHARE = largest(MODEL, BOUNDS, 1, "leaf")


def history(strategy, path):
    """Each iteration starts from a checkpoint, as after a crash."""
    state, metrics = strategy.start(), []
    while True:
        step = answer(strategy.iterate(state, WORKERS), None)
        metrics.append(step.metrics)
        if step.done:
            return metrics
        write_bundle(step.state, path)
        state = read_bundle(path)


def test_the_radius_falls_by_steps_while_more_leaves_come_in(tmp_path):
    query = pose(regions.prepare(MODEL, 1), CUBE, BOUNDS)
    *refuted, last = history(MilpScheme("reliable", query, 60), tmp_path / "state")
    assert [m["bound"] for m in refuted] == pytest.approx(
        [0.5 - 0.05 * k for k in range(len(refuted))]
    )
    leaves = [m["leaves"] for m in (*refuted, last)]
    assert leaves == sorted(leaves) and leaves[0] < leaves[-1]
    assert last["value"] == last["bound"] == pytest.approx(HALF_SIDE)


@pytest.mark.parametrize("parts", [1, 3])
def test_the_search_in_rounds_keeps_the_optimum_below_its_bound_and_ends_on_it(tmp_path, parts):
    query = pose(regions.prepare(MODEL, 1), VOLUME, BOUNDS)
    rounds = history(ParallelSearch("volume", query, 0.2, parts), tmp_path / "state")
    assert len(rounds) > 2 and all(m["bound"] >= VOLUME_SHARE - 1e-9 for m in rounds)
    assert rounds[-1]["value"] == rounds[-1]["bound"] == pytest.approx(VOLUME_SHARE)
