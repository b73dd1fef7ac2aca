import numpy as np
import pandas as pd
from orchestrator_tasks.microgrid.simulator.profiles import OCTOBER_WEEKDAY

from orchestrator.labelling.labeller import Labeller
from orchestrator.runtime.engine import InlineEngine
from orchestrator.runtime.progress import Silent
from orchestrator.settings.loading import load_study
from tests.tasks.microgrid.days import day_of

PLAIN = np.tile([1, 0, 1, 1, 0.5, 0, 0.5, 0.5, 0, 0], (24, 1))


def test_a_changed_profile_simulates_only_the_hours_with_new_forecasts(tmp_path):
    def simulated(profile):
        profile.to_csv(tmp_path / "day.csv", index=False)
        day, study = day_of(profile=str(tmp_path / "day.csv")), load_study("microgrid-complete")
        labeller = Labeller(study, day.simulator, InlineEngine(), tmp_path, Silent())
        points = day.points(np.arange(24), PLAIN)
        labels, direct = labeller.label(points), day.simulator.simulate(points)
        pd.testing.assert_frame_equal(labels[list(direct)], direct, check_dtype=False)
        assert labels["hour"].tolist() == list(range(24))
        return labeller.counts.new

    usual = OCTOBER_WEEKDAY.table()
    assert simulated(usual) == 24
    assert simulated(usual.replace({"load_factor": {0.632: 0.7, 0.566: 0.5}})) == 2
    assert simulated(usual.assign(hour=(usual["hour"] + 1) % 24)) == 0
    assert simulated(usual) == 0
