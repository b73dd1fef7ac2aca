import numpy as np
import pytest
from scipy import stats

from orchestrator.data import samplers


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_latin_hypercube_has_one_point_in_every_slice(rng):
    points = samplers.latin_hypercube(200, 4, rng)
    assert (np.arange(200) == np.sort((200 * points).astype(int), axis=0).T).all()
    assert np.abs(np.corrcoef(points.T) - np.eye(4)).max() < 0.25


def test_sobol_points_are_more_even_than_random_ones(rng):
    points = samplers.sobol(500, 3, rng)
    assert points.shape == (500, 3)
    assert stats.qmc.discrepancy(points) < stats.qmc.discrepancy(rng.random((500, 3))) / 10


def test_a_grid_is_the_finest_that_fits():
    assert len(samplers.grid(1000, 3)) == 1000
    assert {tuple(p) for p in samplers.grid(8, 2)} == {(0, 0), (0, 1), (1, 0), (1, 1)}
    with pytest.raises(ValueError, match="1024 points"):
        samplers.grid(1000, 10)


def test_loads_have_kumaraswamy_marginals_and_the_copulas_correlation(rng):
    loads = samplers.correlated_kumaraswamy(20_000, 3, rng)
    uniform = 1 - (1 - loads**1.6) ** 2.8
    assert stats.kstest(uniform[:, 0], "uniform").pvalue > 0.01
    assert np.corrcoef(stats.norm.ppf(uniform).T)[0, 1:] == pytest.approx(0.75, abs=0.015)


def test_a_logarithmic_axis_has_the_geometric_mean_in_its_middle():
    point = samplers.scale(np.full((1, 2), 0.5), [1, 1], [100, 100], np.array([True, False]))
    assert point[0] == pytest.approx([10, 50.5])


def test_resampling_crowds_the_boundary(rng):
    points = rng.random((500, 2))
    new = samplers.near_boundary(points, points.sum(axis=1) < 1, 1000, rng)
    before, after = (np.abs(p.sum(axis=1) - 1).mean() for p in (points, new))
    assert after < before / 3


def test_neighbours_keep_a_balance(rng):
    balanced = rng.dirichlet(np.ones(4), size=30)
    neighbours = samplers.towards(balanced[:5], balanced, 7, rng)
    assert neighbours.sum(axis=1) == pytest.approx(np.ones(35))
    assert neighbours.min() >= 0
