import numpy as np
import pandas as pd
import pytest

from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.constraint import Cuts
from orchestrator.methods.classifier.tracing import Tracer
from orchestrator.runtime.asking import answer
from orchestrator.task import Target
from tests.toys import Region, cube


def traced(simulator, points, budget=40):
    rows = label_directly(simulator, points)
    tracer = Tracer.on(rows, simulator.inputs, Target("ok"), np.random.default_rng(0))
    failed = tracer.points[~tracer.accepted]
    asking = tracer.explain(failed, Cuts.none(len(simulator.inputs)), budget)
    return answer(asking, lambda probes: label_directly(simulator, probes))


@pytest.mark.parametrize("seed", range(3))
def test_the_facets_of_a_polytope_are_recovered_without_leaving_a_balance(seed):
    rng = np.random.default_rng(seed)
    normals, names = rng.normal(size=(3, 8)), tuple("abcdefgh")
    points, fresh = rng.dirichlet(np.ones(8), size=(2, 1000))
    limits = np.quantile(points @ normals.T, 0.85, axis=0)

    def inside(values):
        assert values.min() >= 0 and np.allclose(values.sum(axis=1), 1)
        return (values @ normals.T <= limits).all(axis=1)

    cuts = traced(Region(inside, inputs=names), pd.DataFrame(points, columns=names))
    assert len(cuts) == 3
    assert ((cuts.slack(fresh) >= 0) == inside(fresh)).all()


def test_a_ball_gets_tangent_planes():
    ball = Region(lambda values: np.linalg.norm(values - 0.5, axis=1) < 0.4)
    cuts = traced(ball, cube(500), budget=8)
    distances = (cuts.limits - cuts.normals.sum(axis=1) / 2) / np.linalg.norm(cuts.normals, axis=1)
    assert len(cuts) >= 4
    assert distances == pytest.approx(0.4, abs=1e-4)


def test_no_cut_is_kept_where_it_would_reject_accepted_points():
    around_a_hole = Region(lambda values: np.linalg.norm(values - 0.5, axis=1) > 0.3)
    assert len(traced(around_a_hole, cube(500))) == 0


def test_a_boundary_that_is_rough_at_a_small_scale_is_still_traced():
    rough = Region(lambda values: values.sum(axis=1) + 2e-7 * np.sin(1e9 * values[:, 0]) < 1.5)
    cuts = traced(rough, cube(500), budget=8)
    assert cuts.normals[0] / cuts.limits[0] == pytest.approx(1 / 1.5, rel=0.01)
