from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.service.schedule_file import Entry, load_schedule
from orchestrator.service.scheduler import Record, Scheduler, _write, upcoming
from tests.runtime.processes import running, until
from tests.service.toy import interrupt, started
from tests.tracking.servers import client_of, dead_uri

MINUTE = timedelta(minutes=1)


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def entry_of(cron, zone="Europe/Berlin", **more):
    return Entry(Path("schedule.yaml"), "entry", cron, ZoneInfo(zone), Path("sweep.yaml"), **more)


def schedule_of(toy, text):
    toy.with_name("sweep.yaml").write_text("study: study.yaml\nseeds: [0]")
    toy.with_name("schedule.yaml").write_text(text)
    return toy.with_name("schedule.yaml")


def fired(entry, start, hours):
    """The minutes at which a scheduler that looks every minute finds a tick due."""
    last, found = start, []
    for now in (start + n * MINUTE for n in range(60 * hours)):
        if tick := entry.due(last, now):
            last = tick
            found.append(f"{now:%d %H:%M}")
    return found


@pytest.mark.parametrize(
    ("cron", "start", "hours", "expected"),
    [
        # Berlin skips 02:00 to 03:00 on 28 March 2027, and has it twice on 31 October.
        ("30 2 * * *", "2027-03-27 00:00", 50, ["27 01:30", "28 01:00", "29 00:30"]),
        ("30 2 * * *", "2027-10-30 00:00", 50, ["30 00:30", "31 00:30", "01 01:30"]),
        ("30 * * * *", "2027-10-30 23:00", 4, ["30 23:30", "31 00:30", "31 01:30", "31 02:30"]),
        ("0,30 2,3 * * *", "2027-03-28 00:00", 3, ["28 01:00", "28 01:30"]),
    ],
)
def test_a_change_to_or_from_summer_time_neither_drops_nor_repeats_a_tick(
    cron, start, hours, expected
):
    assert fired(entry_of(cron), utc(start), hours) == expected


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("cron", ["15 2 * * *", "0 0 * * *", "*/20 * * * *", "5 4 1 * *"])
def test_the_due_tick_is_the_latest_of_all_that_were_missed(cron, zone):
    entry, rng = entry_of(cron, zone), np.random.default_rng(0)
    for change in ("2027-03-28", "2027-04-04", "2027-09-05", "2027-10-03", "2027-10-31"):
        last, ticks = utc(change) - timedelta(days=3), []
        for tick in entry.ticks_after(last):
            if tick > utc(change) + timedelta(days=1):
                break
            ticks.append(tick)
        for minutes in rng.integers(-12 * 60, 6 * 60, 40):
            now = utc(change) + int(minutes) * MINUTE
            assert entry.due(last, now) == max((t for t in ticks if t <= now), default=None)


@pytest.fixture
def sweeps(monkeypatch):
    """Counts the sweeps in place of running them."""
    names = []

    def run_sweep(sweep, *_):
        names.append(sweep.name)
        return SimpleNamespace(verdict="", output="", status=0)

    monkeypatch.setattr("orchestrator.service.scheduler.run_sweep", run_sweep)
    return names


def test_restarts_missed_ticks_and_a_clock_that_is_set_back(toy, sweeps, tmp_path):
    entries = load_schedule(
        schedule_of(toy, "schedules: {a: {cron: '@hourly', sweep: sweep.yaml}}")
    )
    counts = []
    for now in ("10:05", "10:59", "11:00", "11:00", "09:30", "11:30", "17:10", "17:20", "18:00"):
        assert (
            Scheduler(tmp_path, print, lambda now=now: utc(f"2027-01-01 {now}")).once(entries) == 0
        )
        counts.append(len(sweeps))
    assert counts == [1, 1, 2, 2, 2, 2, 3, 3, 4]
    ticks = upcoming(entries[0], tmp_path, utc("2027-01-01 21:30"), 3)
    assert [tick.hour for tick in ticks] == [21, 22, 23]


def test_an_entry_that_cannot_start_keeps_its_tick_and_spares_the_others(
    toy, sweeps, tmp_path, monkeypatch
):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "any")
    entry = "cron: '@yearly', sweep: sweep.yaml"
    text = f"schedules:\n  a: {{{entry}%s}}\n  b: {{{entry}}}"
    lines = []
    entries = load_schedule(schedule_of(toy, text % f", address: '{dead_uri()}'"))
    assert Scheduler(tmp_path, lines.append).once(entries) == 1 and len(sweeps) == 1
    assert any(line.startswith("a: failed: no Ray job API answers") for line in lines)
    assert Scheduler(tmp_path, print).once(load_schedule(schedule_of(toy, text % ""))) == 0
    assert len(sweeps) == 2


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("cron: '61 * * * *', sweep: sweep.yaml", "line 1: schedules.a.cron: bad minute"),
        ("cron: '0 0 2 * * *', sweep: sweep.yaml", "write minute, hour"),
        ("cron: '0 0 30 2 *', sweep: sweep.yaml", "bad day-of-month"),
        ("cron: '@daily', sweep: sweep.yaml, timezone: Europe/Berln", "mean 'Europe/Berlin'"),
        ("cron: '@daily', sweep: study.yaml", "schedules.a.sweep: .* is a study"),
        ("cron: '@daily', sweep: n1-margin", "Did you mean 'n1-margins'"),
        ("cron: '@daily', sweep: sweep.yaml, address: 'head:8265'", "begins with http"),
    ],
)
def test_a_mistake_in_a_schedule_is_named(toy, entry, message):
    with pytest.raises(InputError, match=message):
        load_schedule(schedule_of(toy, f"schedules: {{a: {{{entry}}}}}"))


def test_a_dry_run_of_the_example_lists_local_times_and_writes_nothing(command):
    result = command(
        "schedule", files("orchestrator_configs") / "schedules/example.yaml", "--dry-run"
    )
    assert result.status == 0 and result.out.count(" 02:30 ") == result.out.count(" 06:00 ") == 5
    assert not list(Path().iterdir())


@pytest.mark.timeout(900)
def test_a_running_tick_is_not_overlapped_and_ctrl_c_ends_it_for_good(
    toy, watch, command, tmp_path
):
    path = schedule_of(toy, "schedules: {a: {cron: '@yearly', sweep: sweep.yaml}}")
    toy.write_text(toy.read_text() + "engine: {kind: inline}")
    home, (entry,) = tmp_path / "home", load_schedule(path)
    _write(home, entry, Record(utc("2020-01-01")))
    watch.hold(after=1)
    with started("schedule", path, "--home", home, TOY_WATCH=watch.folder) as scheduler:
        watch.wait_until_held(scheduler)
        assert "still running" in command("schedule", path, "--once", "--home", home).err
        processes = interrupt(scheduler)
    until(lambda: not running(processes), timeout_s=30)
    assert "nothing is due" in command("schedule", path, "--once", "--home", home).err
    runs = client_of(home).search_runs(["1"])
    statuses = {run.info.run_name: run.info.status for run in runs}
    assert statuses == dict.fromkeys(["sweep sweep", "seed=0", "label"], "KILLED")


def test_files_of_one_name_have_their_own_ticks_and_a_moved_file_keeps_its(tmp_path, monkeypatch):
    audited = []
    monkeypatch.setattr(Scheduler, "_audit", lambda _, entry, __: not audited.append(entry.file))
    text = "schedules: {watch: {cron: '@yearly', audit: {policy: a@champion, instances: a.csv}}}"

    def once(name):
        Scheduler(tmp_path / "home", print).once(load_schedule(tmp_path / name / "ops.yaml"))

    for name in ("north", "south", "north", "south"):
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "ops.yaml").write_text(text)
        once(name)
    (tmp_path / "north").rename(tmp_path / "moved")
    once("moved")
    assert [file.parent.name for file in audited] == ["north", "south"]
