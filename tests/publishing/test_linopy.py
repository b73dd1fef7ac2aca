"""Which number meets which coordinate in a linopy model, and when that model holds a solution."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from orchestrator import InputError
from tests.publishing import by_hand
from tests.publishing.by_hand import MARGIN, TANGENT
from tests.publishing.test_elsewhere import solved

pytestmark = pytest.mark.filterwarnings("ignore:.*MultiIndex")  # PyPSA's snapshots are one
HOURS, PERIODS = pd.date_range("2030-06-01", periods=3, freq="h"), pd.Index([2030, 2040])
NESTED = pd.MultiIndex.from_product([PERIODS, HOURS], names=["period", "timestep"])
NESTED.name = "snapshot"
ROOM, SIX = [4.0, 5.0, 7.0], [4.0, 4.5, 5.0, 6.0, 7.0, 8.0]


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    return by_hand.policy(tmp_path_factory.mktemp("tangent"), TANGENT)


def limited(policy, coords, room):
    m = linopy.Model()
    y = m.add_variables(coords=coords, name="y")
    m.add_objective(y.sum(), sense="max")
    return m, policy.add_to(m, {"room": room, "x": 0, "y": y})


@pytest.mark.parametrize(
    ("coords", "room", "expected"),
    [
        ([HOURS.rename("snapshot")], pd.Series(ROOM, HOURS.rename("time"))[::-1], ROOM),
        ([HOURS.rename("snapshot")], xr.DataArray(pd.Series(ROOM, HOURS)), ROOM),
        ([NESTED], pd.Series([8.0, 4], PERIODS[::-1].rename("period")), np.repeat([4, 8], 3)),
        ([NESTED], pd.Series([4.0, 8], PERIODS), np.repeat([4, 8], 3)),
        ([NESTED], pd.Series(ROOM, HOURS.rename("snapshot")), ROOM * 2),
        ([NESTED], pd.Series(ROOM, HOURS.rename("timestep")), ROOM * 2),
        ([NESTED], pd.Series(SIX, NESTED)[::-1], SIX),
        ([NESTED], pd.Series(SIX, NESTED.set_names(["year", "time"])), SIX),
        ([PERIODS.rename("period"), HOURS.rename("timestep")], pd.Series(SIX, NESTED[:]), SIX),
    ],
)
def test_numbers_meet_the_coordinates_that_have_their_labels(policy, coords, room, expected):
    m, limits = limited(policy, coords, room)
    solved(m)
    best = (np.array(expected) - MARGIN) / 0.8
    assert m["y"].solution.values.ravel() == pytest.approx(best)
    assert limits.decisions()["room"].tolist() == list(expected)


@pytest.mark.parametrize(
    ("index", "other"),
    [
        (HOURS, HOURS.astype(str)),
        (HOURS, HOURS.tz_localize("UTC")),
        (HOURS, pd.RangeIndex(3)),
        (pd.RangeIndex(3), pd.RangeIndex(3)),
    ],
)
def test_numbers_along_an_unknown_dimension_are_refused(policy, index, other):
    room = pd.Series(ROOM, other.rename("time"))
    for given in (room, xr.DataArray(room)):
        with pytest.raises(InputError, match="room runs along time, and the input y along hour"):
            limited(policy, [index.rename("hour")], given)


def test_only_a_model_that_holds_a_solution_gives_decisions(policy):
    m, limits = limited(policy, [HOURS.rename("time")], 6)
    with pytest.raises(InputError, match="has not been solved"):
        limits.decisions()
    options = {"log_to_console": False, "presolve": "off"}
    assert m.solve("highs", simplex_iteration_limit=0, **options) == ("ok", "iteration_limit")
    with pytest.raises(InputError, match="ended as iteration_limit"):
        limits.decisions()
    solved(m)
    m.termination_condition = "time_limit"  # with a solution, as a MILP often has
    assert limits.decisions()["y"].tolist() == pytest.approx([(6 - MARGIN) / 0.8] * 3)
    solved(m)
    with pytest.raises(InputError, match="solve it again"):
        policy.add_to(m, {"room": 4, "x": 0, "y": m["y"]}).decisions()
    on = m.add_variables(name="on", binary=True)
    m.add_objective((m["y"] * m["y"]).sum() + on, overwrite=True)  # beyond HiGHS
    m.solve("highs", **options)
    with pytest.raises(InputError, match="holds no solution"):
        limits.decisions()
