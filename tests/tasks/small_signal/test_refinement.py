import numpy as np
import pandas as pd
from orchestrator_tasks.small_signal.model.networks import logits, shifted
from orchestrator_tasks.small_signal.model.refinement import clearance_mw
from orchestrator_tasks.small_signal.model.sharpening import sharpen
from scipy.special import expit

from orchestrator.surrogates import relu_network


def test_sharpening_recovers_a_network_from_its_outputs_and_keeps_pruned_weights_zero():
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=shape) for shape in ((3, 6), (6, 4), (4, 1))]
    weights[1][rng.random((6, 4)) < 0.3] = 0
    biases = [rng.normal(size=size) for size in (6, 4, 1)]
    teacher = relu_network(weights, biases, (False, True))
    shaken = [matrix * rng.normal(1, 0.2, matrix.shape) for matrix in weights]
    pupil = relu_network([*shaken[:2], 8 * shaken[2]], biases, (False, True))
    x, fresh = rng.normal(1, 2, (2, 1500, 3))
    sharpened, _ = sharpen(pupil, x, expit(logits(teacher, x)), np.ones(len(x)))
    before, after = (
        np.abs(expit(logits(network, fresh)) - expit(logits(teacher, fresh))).mean()
        for network in (pupil, sharpened)
    )
    assert after < 0.003 < 0.03 < before
    assert not sharpened.weights[1][weights[1] == 0].any()


def test_regrowing_finds_a_weight_that_pruning_took():
    rng = np.random.default_rng(0)
    weights, biases = [np.array([[1.0, -1], [1, 2]]), np.array([[1.0], [-1]])], [[0.5, -0.5], [0.2]]
    teacher = relu_network(weights, biases, (False, True))
    pupil = relu_network([weights[0] * [[1, 1], [1, 0]], weights[1]], biases, (False, True))
    x, fresh = rng.normal(size=(2, 1000, 2))

    def error(**options):
        network, _ = sharpen(pupil, x, expit(logits(teacher, x)), np.ones(len(x)), **options)
        return np.abs(logits(network, fresh) - logits(teacher, fresh)).mean()

    assert error(regrow=True, gently=True) < 0.02 < 0.1 < error()
    np.testing.assert_allclose(logits(shifted(teacher, 1.5), x), logits(teacher, x) + 1.5)


def test_clearance_is_the_distance_to_the_nearer_boundary_with_the_sign_of_the_verdict():
    a, b = np.random.default_rng(0).uniform(0, 10, (2, 200))
    rows = pd.DataFrame(
        {"a": a, "b": b, "static_margin_mw": 8 - a, "min_damping": 0.03 + 0.004 * (6 - b)}
    ).assign(secure=(a < 8) & (b < 6))
    rows.loc[0, ["static_margin_mw", "min_damping", "secure"]] = np.nan, np.nan, False
    clearance = clearance_mw(rows, ("a", "b"), 0.03)
    np.testing.assert_allclose(clearance[1:], np.minimum(8 - a, 6 - b)[1:], atol=1e-3)
    assert clearance[0] < -100
    verdicts = clearance_mw(rows.drop(columns="min_damping"), ("a", "b"), 0.03)
    assert list(verdicts > 0) == list(rows["secure"])
