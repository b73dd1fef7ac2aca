from itertools import product

import numpy as np
import pytest
from orchestrator_tasks.load_shedding.model.sampling import cheapest_dispatches, paper_rows
from orchestrator_tasks.load_shedding.settings import DispatchSettings, LoadSheddingSettings
from orchestrator_tasks.load_shedding.task import LoadShedding

from benchmarks._frequency_oracle import UNITS
from orchestrator import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer


def test_la_palma_has_110_680_outages(island):
    dispatches = cheapest_dispatches(island.fleet, DispatchSettings(), reserve=True)
    assert (len(dispatches), np.count_nonzero(dispatches)) == (19_530, 110_680)


@pytest.mark.parametrize("reserve", [True, False])
def test_it_keeps_what_a_walk_through_every_vector_keeps(reserve):
    units = UNITS.iloc[[0, 1, 3, 4, 6, 7]]
    fleet = LoadShedding(LoadSheddingSettings(units=units.to_dict("records"))).fleet
    levels = [
        [0, *(mw for mw in np.arange(0, 12, 0.5) if unit.min_mw <= mw <= unit.max_mw)]
        for unit in units.itertuples()
    ]
    p = np.array(list(product(*levels)))
    on, total = p > 0, p.sum(axis=1)
    inertia = on * (units["inertia_s"] * units["rating_mva"]).values
    room = on * (units["max_mw"].values - p)
    fine = p <= 0.1 * (inertia.sum(axis=1, keepdims=True) - inertia) + 1e-9
    fine &= (room.sum(axis=1, keepdims=True) - room >= p - 1e-9) | (not reserve)
    cost = on @ units["c0"].values + p @ units["c1"].values + p**2 @ units["c2"].values
    expected = set()
    for mw in np.arange(16, 30.5, 0.5):
        rows = np.flatnonzero(fine.all(axis=1) & (total == mw))
        bar = np.sort(cost[rows])[:7].max(initial=0) + 1e-6
        expected |= set(map(tuple, p[rows[cost[rows] <= bar]]))

    found = cheapest_dispatches(fleet, DispatchSettings(high_mw=30, keep=7), reserve)
    assert len(found) == len(expected) > 50
    assert set(map(tuple, found)) == expected


def test_interchangeable_units_share_a_simulation_but_keep_their_own_inputs(island):
    asked = []

    def label(points):
        asked.append(len(points.drop_duplicates()))
        return label_directly(island.simulator, points)

    rows = answer(paper_rows(island.fleet, DispatchSettings(low_mw=35, keep=40)), label)
    direct = island.simulator.simulate(rows)
    np.testing.assert_allclose(rows[direct.columns], direct, atol=1e-9)
    assert asked[0] < len(rows.drop_duplicates(list(island.simulator.inputs))) / 2


def test_the_scheduling_rows_cover_shortages_and_renewables(island, island_rows):
    renewables = island_rows["demand_mw"] - island_rows[island.fleet.columns].sum(axis=1)
    assert 0 <= renewables.min() < 1 and 8 < renewables.max() <= 9
    assert 0.05 < (island_rows["reserve_mw"] < island_rows["lost_mw"]).mean() < 0.8


def test_totals_beyond_the_units_are_refused(island):
    with pytest.raises(InputError, match="no dispatch of 200 to 210 MW"):
        next(paper_rows(island.fleet, DispatchSettings(low_mw=200, high_mw=210)))
