"""Listing runs, and finding policies."""

import re
import shutil

import pytest

from orchestrator import InputError, tracking
from tests.tracking.studies import write_study

ODD = "it's 100% a/b: \"c\"@d' OR name LIKE '%"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Four top runs and a sweep's member, in a home that has since been moved."""
    folder = tmp_path_factory.mktemp("catalogue")
    home = folder / "before"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.setattr("sys.executable", "false")  # no sender: `sync` is quicker
        for name in ("north", ODD, "north"):
            with tracking.start(home, name, name, tags={"study": name, "verdict": "Met."}) as run:
                write_study(run, folder, name)
            tracking.sync(home)
        with tracking.start(home, "sweep", "sweep"):
            pass
        parent_id = tracking.list_runs(home)["id"][0]
        with tracking.start(home, "sweep", "member", parent_id=parent_id):
            pass
        tracking.sync(home)
    return shutil.move(home, folder / "after")


def test_top_runs_are_listed_newest_first(home):
    runs = tracking.list_runs(home)
    assert list(runs["study"]) == ["sweep", "north", ODD, "north"]
    assert runs.loc[1, ["status", "met", "margin", "verdict"]].tolist() == [
        "FINISHED",
        1,
        0.1,
        "Met.",
    ]
    assert len(tracking.list_runs(home, limit=2)) == 2


@pytest.mark.parametrize(("study", "count"), [("north", 2), (ODD, 1), ("%", 0), ("' OR '1", 0)])
def test_a_studys_name_is_matched_as_text(home, study, count):
    assert list(tracking.list_runs(home, study)["study"]) == [study] * count


def test_looking_into_a_home_without_runs_creates_nothing(tmp_path):
    assert tracking.list_runs(tmp_path).empty
    assert tracking.sync(tmp_path) == 0
    with pytest.raises(InputError, match="has no runs yet"):
        tracking.fetch_policy(tmp_path, "north@champion")
    assert not list(tmp_path.iterdir())


def test_an_alias_follows_its_version(home):
    second, first = tracking.list_runs(home, "north")["id"]
    assert [tracking.version_of(home, "north", run_id) for run_id in (first, second)] == [1, 2]
    assert tracking.version_of(home, ODD, first) is None
    assert tracking.aliased(home, "north", "champion") is None
    assert tracking.aliased(home, "nobody", "champion") is None
    for version, run_id in ((2, second), (1, first)):
        tracking.set_alias(home, "north", "champion", version)
        assert tracking.aliased(home, "north", "champion") == version
        assert tracking.fetch_policy(home, "north@champion") == tracking.fetch_policy(home, run_id)
    assert tracking.fetch_policy(home, "north@latest") == tracking.fetch_policy(home, second)
    assert tracking.fetch_policy(home, first) != tracking.fetch_policy(home, second)


def test_any_study_name_can_name_a_policy(home):
    assert (tracking.fetch_policy(home, f"{ODD}/1") / "policy.json").read_text() == ODD


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("south@champion", "No policy is registered as 'south'"),
        ("north@best", "no alias 'best'"),
        ("north/7", "no version 7. The newest is 2"),
        ("0" * 32, "There is no run 0000"),
        ("results/nowhere", "is not a folder, a run id"),
    ],
)
def test_a_missing_policy_is_named(home, reference, message):
    with pytest.raises(InputError, match=re.escape(message)):
        tracking.fetch_policy(home, reference)


def test_a_run_without_a_policy_says_so(home):
    with pytest.raises(InputError, match=r"\(sweep, FINISHED\) has no policy"):
        tracking.fetch_policy(home, tracking.list_runs(home, "sweep")["id"][0])


@pytest.mark.parametrize(
    ("alias", "version", "message"),
    [("best", 9, "no version 9"), ("latest", 1, "cannot be an alias"), ("a b", 1, "cannot be")],
)
def test_an_impossible_alias_is_refused(home, alias, version, message):
    with pytest.raises(InputError, match=message):
        tracking.set_alias(home, "north", alias, version)
