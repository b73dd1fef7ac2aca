import numpy as np
import pandas as pd
import pytest

from orchestrator.methods.emulator.gp.emulator import Memory
from orchestrator.methods.emulator.gp.fit import fit_emulator
from orchestrator.methods.emulator.gp.observations import observe
from orchestrator.methods.emulator.gp.processes import common_kernels, regress
from orchestrator.surrogates.pieces import Inputs, Quantity

INPUTS = Inputs(("a", "b", "c"), -np.ones(3), np.ones(3))
LIMIT = Quantity("y", 1, 1.0)


def emulated(function, count, quantity=LIMIT, rejected=None):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (count, 3))
    rows = pd.DataFrame(x, columns=INPUTS.names).assign(y=function(x))
    no = np.zeros(count, dtype=bool) if rejected is None else rejected(x)
    seen = observe(rows, INPUTS, [quantity], no, np.zeros(count))
    return fit_emulator(seen, Memory(), [quantity.name], rng)


def value(emulator, x):
    return emulator.quantities[0].value(emulator.excess(x)[:, 0])


def flow(x):
    return np.hypot(1 + x[:, 0] - 0.3 * x[:, 1], 0.5 * x[:, 2] + 0.2)


def worst(x):
    return np.max([x[:, 0] + x[:, 1] ** 2, 0.5 - x[:, 0] + x[:, 2], 1.5 * x[:, 1]], axis=0)


FRESH = np.random.default_rng(1).uniform(-0.9, 0.9, (300, 3))


def test_left_out_predictions_are_those_of_a_fit_without_the_row():
    x, kernel = FRESH[:25], common_kernels(3)[3]
    y = np.sin(3 * x[:, :2])
    found = regress(kernel, x, y)
    for row in (0, 7):
        without = regress(kernel, np.delete(x, row, 0), np.delete(y, row, 0)).process
        assert found.left_out[row] == pytest.approx(without.values(x[[row]])[0], abs=1e-6)
        assert found.spread[row] == pytest.approx(without.spread(x[[row]])[0], rel=1e-3)


def test_a_magnitude_is_learnt_by_its_square_from_few_rows():
    assert np.abs(value(emulated(flow, 25), FRESH) - flow(FRESH)).max() < 2e-3


def test_the_worst_of_several_values_is_taken_apart():
    emulator = emulated(worst, 150)
    assert emulator.memory.kinked == (LIMIT.name,)
    assert np.quantile(np.abs(value(emulator, FRESH) - worst(FRESH)), 0.95) < 0.01


@pytest.mark.parametrize(
    "function", [flow, worst, lambda x: np.exp(2 * x[:, 0] + x[:, 1] * x[:, 2])]
)
def test_tangents_have_the_slopes_of_finite_differences(function):
    emulator, x = emulated(function, 120), FRESH[:5]
    for branch in range(len(emulator.owners)):
        planes = emulator.tangents(x, np.arange(5), np.full(5, branch))
        steps = [emulator.branches(x + h) - emulator.branches(x - h) for h in 1e-3 * np.eye(3)]
        slopes = np.transpose(steps)[branch] / 2e-3
        assert planes.slopes == pytest.approx(slopes, rel=2e-3, abs=2e-3)
        heights = (planes.slopes * x).sum(axis=1) + planes.offsets
        assert heights == pytest.approx(emulator.branches(x)[:, branch])


def test_an_output_that_rests_on_its_limit_gets_a_trend_below_it():
    emulator = emulated(lambda x: np.maximum(x[:, 0] + 0.5 * x[:, 1], 0), 60, Quantity("y", 1, 0.0))
    assert value(emulator, np.array([[-0.2, -0.2, 0.0]]))[0] == pytest.approx(-0.3, abs=0.02)


@pytest.mark.parametrize("placeholder", [np.inf, 9999.0, 3.0])
def test_a_placeholder_for_no_result_joins_the_verdict_and_spares_the_fit(placeholder):
    emulator = emulated(lambda x: np.where(x[:, 1] > 0.6, placeholder, flow(x)), 120)
    inside = FRESH[FRESH[:, 1] < 0.5]
    assert np.abs(value(emulator, inside) - flow(inside)).max() < 0.01
    clear = FRESH[np.abs(FRESH[:, 1] - 0.6) > 0.2]
    assert ((emulator.excess(clear)[:, -1] > 0) == (clear[:, 1] > 0.6)).all()
