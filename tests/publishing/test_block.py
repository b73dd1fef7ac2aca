"""A policy's limits in a Pyomo model of the user's own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from orchestrator import InputError, solve
from tests.embedding.models import solve_unchecked
from tests.publishing import by_hand
from tests.publishing.by_hand import CORNER, MARGIN, STEP, TANGENT, model_with, planned_loss


@pytest.fixture(scope="module")
def tangent(tmp_path_factory):
    return by_hand.policy(tmp_path_factory.mktemp("tangent"), TANGENT)


@pytest.fixture(scope="module")
def corner(tangent):
    return replace(tangent, constraint=CORNER)


def test_the_block_keeps_the_margin_and_the_ranges_without_a_binary(tangent):
    m = model_with(tangent)
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    assert solve(m).objective == pytest.approx((6 - MARGIN) / 0.8)
    assert m.x.value == pytest.approx(0) and solve(m).verified is None
    assert all(variable.is_continuous() for variable in m.component_data_objects(pyo.Var))
    m = model_with(tangent, margin=3)
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    assert solve_unchecked(m) == pytest.approx((6 - 3 * MARGIN) / 0.8)


def test_each_block_takes_its_own_piece(tangent):
    policy, m = replace(tangent, constraint=STEP), pyo.ConcreteModel()
    m.x, m.y = pyo.Var([0, 1]), pyo.Var([0, 1])
    m.first = policy.embed({"x": m.x[0], "y": 2 * m.y[0], "room": 6})
    m.second = policy.embed({"x": m.x[1], "y": m.y[1], "room": 6})
    m.ramp = pyo.Constraint(expr=m.x[0] + 2 <= m.x[1])
    m.goal = pyo.Objective(expr=sum(m.x[t] + m.y[t] for t in (0, 1)), sense=pyo.maximize)
    # The second runs to the end of the roomier piece, which leaves the first 4.9, short of it.
    best = 4.9 + (5.9 - 0.6 * 4.9) / 1.6 + 6.9 + (6.9 - 0.6 * 6.9) / 0.8
    assert solve(m).objective == pytest.approx(best)


def test_a_parameter_is_followed_also_beyond_its_range(tangent):
    m = pyo.ConcreteModel()
    m.room, m.y = pyo.Param(initialize=5.0, mutable=True), pyo.Var()
    m.limits = replace(tangent, constraint=STEP).embed({"x": 1, "y": m.y, "room": m.room})
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    m.room = 3.0
    with pytest.warns(UserWarning, match="room is 3, and the limits were learnt from 4 to 8"):
        assert solve(m).objective == pytest.approx((3 - MARGIN - 0.6) / 0.8)
    m.room = 7.0
    assert solve_unchecked(m) == pytest.approx((7 - MARGIN - 0.6) / 0.8)


def test_the_objective_chooses_the_side_of_an_output(tangent):
    m = model_with(tangent)
    m.x.fix(2.5)
    m.goal = pyo.Objective(expr=m.limits.outputs["loss"])
    assert solve(m).objective == pytest.approx(planned_loss(2.5))
    m.goal.sense = pyo.maximize
    assert solve(m).objective == pytest.approx(10 * 2.5)


def test_an_output_under_a_cap_binds_and_reads_as_predicted_where_it_does_not(tangent):
    m = model_with(tangent)
    m.cap = pyo.Constraint(expr=2 * m.limits.outputs["loss"] <= 50)
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solve(m).objective == pytest.approx(5)
    m.x.setub(3)
    solve(m)
    assert m.limits.outputs["loss"].value == pytest.approx(9)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda m, loss: loss + m.y == 12, "the constraint use holds it from both"),
        (lambda m, loss: loss >= 12, "the objective pushes it down and the constraint use up"),
    ],
)
def test_an_output_that_needs_both_sides_is_refused_or_exact(tangent, use, cause):
    def built(**options):
        m = model_with(replace(tangent, constraint=STEP), **options)
        m.y.setub(1)
        m.use = pyo.Constraint(expr=use(m, m.limits.outputs["loss"]))
        m.goal = pyo.Objective(expr=m.x + 0.01 * m.limits.outputs["loss"])
        return m

    with pytest.raises(InputError, match=f"loss of limits .*{cause}.*exact=True"):
        solve(refused := built())
    solve_unchecked(refused)  # which no other solver can be told
    solve(exact := built(exact=True))
    for m in (refused, exact):
        assert m.x.value > 3 and pyo.value(m.use.body) == pytest.approx(12)
        assert m.limits.outputs["loss"].value == pytest.approx(planned_loss(m.x.value), abs=1e-4)


def test_a_clone_has_limits_of_its_own(tangent):
    m = model_with(tangent)
    m.goal = pyo.Objective(expr=m.limits.outputs["loss"] - 8 * m.x)
    copy = m.clone()
    copy.x.fix(1)
    assert (solve(copy).objective, solve(m).objective) == pytest.approx((1 - 8, 15 - 32))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (lambda m: {"x": m.x, "y": 1, "rooms": 5}, "lack room. Is 'rooms' meant"),
        (lambda m: {"x": m.x * m.x, "y": 1, "room": 5}, "input x is not affine"),
        (lambda m: {"x": m.x, "y": np.nan, "room": 5}, "input y holds a NaN"),
        (lambda m: {"x": m.x, "y": 11, "room": 5}, "y is 11, and its limits were learnt from 0"),
        (lambda m: [m.x, 1, 5], "mapping from their names"),
    ],
)
def test_bad_inputs_are_named(tangent, inputs, cause):
    with pytest.raises((InputError, TypeError), match=cause):
        tangent.embed(inputs(model_with(tangent)))


def test_only_the_objectives_outputs_are_predicted(tangent):
    outputs = model_with(tangent).limits.outputs
    assert list(outputs) == ["loss"] and outputs.get("reach") is None
    with pytest.raises(InputError, match="does not predict 'reach'"):
        outputs["reach"]
    with pytest.raises(InputError, match="no learned constraint"):
        model_with(replace(tangent, constraint=None))


def test_verifying_corrects_only_the_block_whose_optimum_has_moved(corner):
    m = model_with(corner)
    m.x_far, m.y_far = pyo.Var(), pyo.Var()
    m.far = corner.embed({"x": m.x_far, "y": m.y_far, "room": 6})
    m.x.fix(3.5)
    m.goal = pyo.Objective(expr=m.y + m.x_far + 0.4 * m.y_far, sense=pyo.maximize)
    uncorrected = solve(m).objective
    assert np.hypot(m.x_far.value, m.y_far.value) > 6.5
    result = solve(m, verify=True)
    assert result.verified and 3 <= result.simulations <= 6
    assert np.hypot(m.x_far.value, m.y_far.value) <= 6
    assert m.x_far.value + 0.4 * m.y_far.value > 0.9 * 6 * np.hypot(1, 0.4)
    assert m.y.value == pytest.approx((5.9 - 0.6 * 3.5) / 0.8)
    assert solve(m).objective == uncorrected


def test_a_large_error_far_away_leaves_the_room_that_is_real(tangent):
    m = model_with(tangent)
    m.demand = pyo.Constraint(expr=m.x + m.y >= 7.5)  # a margin of that error leaves at most 3
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solve(m, verify=True).verified and np.hypot(m.x.value, m.y.value) <= 6


def test_a_model_with_no_acceptable_solution_keeps_its_last_and_says_so(tangent):
    m = model_with(tangent)
    m.x.setlb(7)
    m.goal = pyo.Objective(expr=m.x)
    result = solve(m, verify=True)
    assert (result.solved, result.verified, m.x.value) == (True, False, 7)
    m.x.setlb(11)
    result = solve(m, verify=True)
    assert (result.status, result.verified, result.simulations) == ("infeasible", False, 0)
    m.limits.deactivate()
    with pytest.raises(InputError, match=r"needs a block from policy\.embed"):
        solve(m, verify=True)


def test_one_block_serves_one_period_and_is_checked_under_every_scenario(tmp_path):
    reach = replace(TANGENT.quantities[0], column="reach (wear=1)")
    limits = replace(TANGENT, quantities=(reach, *TANGENT.quantities[1:]))
    policy = by_hand.policy(tmp_path, limits, scenarios={"wear": [0, 1]}, periods=3)
    m = model_with(policy)
    m.x.fix(3)
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    result = solve(m, verify=True)
    assert result.verified and result.simulations % 2 == 0 and 3.5 < m.y.value <= 4
    with pytest.raises(InputError, match="periods"):
        policy.export(tmp_path / "day.lp")


def test_check_replaces_old_outputs_and_keeps_the_rest(tangent):
    rows = {"x": [3, 6, np.nan], "y": 4, "room": 5.5, "reach": -9.0, "verified": True, "cost": 1.5}
    frame = pd.DataFrame(rows, index=["a", "a", "b"]).assign(status=["ok", "ok", "infeasible"])
    checked = tangent.check(frame)
    assert checked["verified"].tolist() == [True, False, False]
    assert checked["reach"].iloc[:2].tolist() == pytest.approx([-0.5, 52**0.5 - 5.5])
    kept = ["x", "status", "cost"]
    pd.testing.assert_frame_equal(checked[kept], frame[kept])
    with pytest.raises(InputError, match="no column 'room'"):
        tangent.check(frame.drop(columns="room"))
