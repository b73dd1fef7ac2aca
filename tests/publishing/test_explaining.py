"""Explanations, against geometry and against deciding again under a looser limit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from orchestrator.certifying.certificate import Certificate
from orchestrator.cli import main
from orchestrator.data.features import Features, Target
from orchestrator.learning.constraint import Cuts, Hinges, LearnedConstraint
from orchestrator.sections import CertifySettings
from orchestrator.surrogates import read
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes, Quantity
from tests.publishing.by_hand import CORNER, INPUTS, MARGIN, STEP, TANGENT, policy

COLUMNS = ["row", "limit", "predicted", "bound", "margin", "headroom", "price"]
ROOMS = pd.DataFrame({"room": [4.5, 6.0, 7.5]})
STEP_SIZE = 1e-4
# Each is `coefficients · (x, y, room) <= bound`, with a scale and a margin of its own.
ROWS = {"heat": ((1, 2, -1), 5.0), "sag": ((3, 1, -1), 10.0), "floor": ((-1, -1, 1), 2.0)}
SCALES, MARGINS = np.array([2.0, 30.0, 0.5]), np.array([0.1, 0.3, 0.05])


def three_limits(**looser):
    slopes = np.array([row for row, _ in ROWS.values()], dtype=float)
    bounds = np.array([bound + looser.get(name, 0) for name, (_, bound) in ROWS.items()])
    offsets = (slopes @ INPUTS.centre - bounds) / SCALES
    planes = Planes(slopes * INPUTS.radius / SCALES[:, None], offsets, np.arange(3))
    quantities = tuple(
        Quantity(name, 1, bound, scale=scale)
        for name, bound, scale in zip(ROWS, bounds, SCALES, strict=True)
    )
    piece = Piece(np.full(3, -np.inf), np.full(3, np.inf), planes, np.zeros(3))
    return LearnedLimits(INPUTS, quantities, (piece,), MARGINS / SCALES)


def linear(folder, constraint, **task):
    return policy(folder, constraint, **{"minimise": None, "maximise": "4 * x + 3 * y"} | task)


@pytest.mark.parametrize(
    "task",
    [
        {},
        {"periods": 3},
        {"decisions": {"x": {"low": 0, "high": 10, "integer": True}, "y": [0, 10]}},
    ],
    ids=["plain", "periods", "integer"],
)
def test_a_price_is_what_deciding_again_gains_under_a_looser_limit(tmp_path, task):
    own = linear(tmp_path, three_limits(), **task)
    rooms = ROOMS.assign(period=range(3)) if "periods" in task else ROOMS
    lines, made = own.explain(rooms), own.decide(rooms)
    assert list(lines)[:7] == COLUMNS and set(lines["row"]) == {1, 2, 3}
    assert (lines["price"] > 0).sum() >= 3
    for name, (row, bound) in ROWS.items():
        found = lines[lines["limit"] == f"{name} <= {bound:g}"].set_index("row")
        again = replace(own, constraint=three_limits(**{name: STEP_SIZE})).decide(rooms)
        gains = (again["objective"] - made["objective"]) / STEP_SIZE
        prices = found["price"].reindex([1, 2, 3], fill_value=0)
        if "periods" in task:  # an instance's rows share its objective
            gains, prices = gains.sum(), prices.sum()
        assert np.asarray(prices) == pytest.approx(np.asarray(gains), abs=1e-4)
        values = (made[["x", "y", "room"]] @ row).iloc[found.index - 1].to_numpy()
        assert found["predicted"].to_numpy() == pytest.approx(values)
        left = bound - found["margin"] - values
        assert found["headroom"].to_numpy() == pytest.approx(left.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("limits", [TANGENT, CORNER, STEP], ids=["plane", "corner", "pieces"])
def test_a_price_counts_an_output_in_the_objective(tmp_path, limits):
    own = policy(tmp_path, limits)
    lines = own.explain(ROOMS)
    # The room stands in every plane of the limit, so more of it is a looser limit.
    gains = (own.decide(ROOMS)["cost"] - own.decide(ROOMS + STEP_SIZE)["cost"]) / STEP_SIZE
    assert lines["price"].to_numpy() == pytest.approx(gains.to_numpy(), rel=1e-4)
    assert set(lines["limit"]) == {"reach <= 0"} and set(lines["state"]) == {"binds"}
    assert lines["predicted"].to_numpy() == pytest.approx(-MARGIN)


def test_a_limit_that_nearly_binds_has_headroom_and_no_price(tmp_path):
    own = linear(tmp_path, three_limits(), constraints=["x <= 5", "y <= 0.5"])
    (line,) = own.explain(pd.DataFrame({"room": [6.0]})).itertuples()
    assert (line.limit, line.state, line.price) == ("sag <= 10", "near", 0)
    assert (line.predicted, line.headroom) == pytest.approx((9.5, 0.2))


def test_an_instance_without_a_decision_names_the_limits_in_conflict(tmp_path):
    """With y = 0, the floor asks for x ≥ room − 2, and the sag for 3x ≤ room + 10."""
    own = linear(tmp_path, three_limits(), constraints=["y <= 0"])
    lines = own.explain(pd.DataFrame({"room": [6.0, 8.0]}))
    conflict = lines[lines["row"] == 2]
    assert set(conflict["limit"]) == {"sag <= 10", "floor <= 2"}
    assert set(conflict["status"]) == {"infeasible"} and set(conflict["state"]) == {"conflicts"}
    assert (conflict["headroom"] < 0).all() and conflict["price"].isna().all()
    assert set(lines[lines["row"] == 1]["status"]) == {"optimal"}

    hopeless = linear(tmp_path, three_limits(), constraints=["x + y >= 3 * room"])
    assert hopeless.explain(ROOMS[2:])["limit"].tolist() == ["the study's own constraints"]


def test_equations_never_decide_with_less_than_their_margin(tmp_path):
    """At this room, half of the margins leave a decision and the whole do not."""
    room, planes = pd.DataFrame({"room": [7.85]}), three_limits()
    printed = [[*row, bound - m] for (row, bound), m in zip(ROWS.values(), MARGINS, strict=True)]
    full = linear(tmp_path, planes, constraints=["y <= 0"])
    assert full.decide(room)["status"].tolist() == ["feasible"]
    assert full.explain(room)["margin"].max() == pytest.approx(0.15)
    signed = replace(full, constraint=replace(planes, equations=np.array(printed)))
    assert signed.decide(room)["status"].tolist() == ["infeasible"]
    assert signed.explain(room)["equation"].tolist() == [2, 3]


def rules(first=9.0, split=None):
    """x + y + 2 max(0, x − 3) − room/2 ≤ first, and y ≤ 9.9, ahead of a tree on y."""
    from sklearn.tree import DecisionTreeClassifier

    points = [[0, (split or 50) - 1, 0], [0, (split or 50) + 1, 0]]
    tree = read(DecisionTreeClassifier().fit(points, [True, False]))
    normals, hinge = np.array([[1, 1, -0.5, 2], [0, 1, 0, 0]]), Hinges(*np.array([[0], [1], [3]]))
    cuts = Cuts(normals / 20, np.array([first, 9.9]) / 20, hinge)
    features = Features.identity(INPUTS.names)
    return LearnedConstraint(features, Target("ok"), tree, INPUTS.low, INPUTS.high, cuts, 0.1)


@pytest.mark.parametrize("split", [None, 5.0])
def test_rules_with_hinges_and_a_trees_splits_have_prices_too(tmp_path, split):
    own = linear(tmp_path, rules(split=split), margin=0.001)
    lines, made = own.explain(ROOMS), own.decide(ROOMS)["objective"]
    changes = {"rule 1": rules(9 + 0.01, split)}
    if split:
        changes["y <= 5 (a split of the tree)"] = rules(split=split + 0.01)
    assert set(lines["limit"][lines["state"] == "binds"]) == set(changes)
    for name, looser in changes.items():
        gains = (replace(own, constraint=looser).decide(ROOMS)["objective"] - made) / 0.01
        prices = lines["price"][lines["limit"] == name]
        assert prices.to_numpy() == pytest.approx(gains.to_numpy(), rel=1e-3)
    impossible = linear(tmp_path, rules(split=split), margin=0.001, constraints=["x >= 8"])
    assert set(impossible.explain(ROOMS)["limit"]) == {"rule 1"}


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    certificate = Certificate.issue(CertifySettings(), 1000, 0, 0)
    own = linear(tmp_path, three_limits())
    own = replace(own, certificate=certificate, ranges={"room": (4, 8)})
    own.save(tmp_path / "policy")
    return own


def test_the_command_writes_the_same_table_and_names_a_value_outside_the_range(stored, capsys):
    rooms = pd.DataFrame({"room": [6.0, 9.0]})
    rooms.to_csv("rooms.csv", index=False)
    assert command("explain", ".", "--instances", "rooms.csv", "--out", "why.csv") == 3
    written = pd.read_csv("why.csv")
    pd.testing.assert_frame_equal(written, stored.explain(rooms), check_dtype=False)
    outside = written[written["state"] == "outside"].iloc[0]
    assert outside[["row", "limit", "headroom", "status"]].tolist() == [
        *(2, "room <= 8 (certified range)", -1, "uncertified")
    ]
    assert "no certificate covers row 2" in capsys.readouterr().err
    assert command("explain", ".", "--instances", "rooms.csv", "--out", "rooms.csv") == 2


def test_the_command_draws_a_nomogram_and_refuses_what_it_cannot_draw(stored, tmp_path, capsys):
    points = pd.DataFrame({"x": [1, 9], "y": 4, "room": 5})
    points.to_csv("bare.csv", index=False)
    points.assign(reach=[-1, 1], loss=0, outcome="ok").to_csv("at.csv", index=False)
    axes = ("nomogram", ".", "--x", "x", "--y", "y")
    assert command(*axes, "--fix", "room=5", "--points", "at.csv", "--out", "n.svg") == 0
    drawing = (tmp_path / "n.svg").read_text()
    for text in ("at room=5", "heat &lt;= 5", "nearby, accepted", "nearby, rejected"):
        assert text in drawing
    for more, cause in (
        (("--out", "n.png", "--points", "bare.csv"), "lacks outcome"),
        (("--out", "n.txt"), "must end in .svg"),
        (("--out", "n.png", "--y", "rooms"), "'room'"),
        (("--out", "n.png", "--y", "x"), "two inputs"),
        (("--out", "n.png", "--fix", "room=20"), "outside the certified range"),
    ):
        assert command(*axes, *more) == 2
        assert cause in capsys.readouterr().err
