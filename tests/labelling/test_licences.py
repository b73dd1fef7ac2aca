from orchestrator.labelling.licences import POOL, Licences
from orchestrator.labelling.pace import Pace


def test_runs_of_one_study_share_its_licences_and_another_study_has_its_own(tmp_path, monkeypatch):
    first, second = Licences(tmp_path, "toy", 2), Licences(tmp_path, "toy", 2)
    assert [first.take(), second.take(), first.take(), second.take()] == [True, True, False, False]
    first.give_back()
    other = Licences(tmp_path, "other", 2)
    assert second.take() and other.take()
    monkeypatch.setenv(POOL, "toy")
    assert not Licences(tmp_path, "other", 2).take()
    for licences in (second, second, other):
        licences.give_back()


def test_slow_points_go_alone_and_so_do_quick_ones_once_a_slow_one_has_hidden_among_them():
    pace = Pace(rows_per_call=1)
    pace.record(1, 0.05, True, places=4)
    assert pace.batch_size(1000, 1000, places=4) == 1
    pace.record(8, 0.008, True, places=4)
    assert pace.batch_size(1000, 1000, places=4) > 50
    pace.record(8, 5.0, True, places=4)
    pace.record(1, 0.001, True, places=4)
    assert pace.batch_size(1000, 1000, places=4) == 1
