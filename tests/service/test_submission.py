"""What is settled before a job is sent."""

import os
from datetime import UTC, datetime

import pytest

from orchestrator import InputError
from orchestrator.service.schedule_file import load_schedule
from orchestrator.service.scheduler import Scheduler
from orchestrator.service.submission import MAX_JOB_BYTES, check_size, pack
from orchestrator.service.sweep_file import load_sweep
from orchestrator.settings.loading import load_study

MIB = 1 << 20


def with_files(toy, **sizes):
    for name, size in sizes.items():
        toy.with_name(name).touch()
        os.truncate(toy.with_name(name), size)
    listed = f"  files: [{', '.join(sizes)}]\n  accept:"
    toy.write_text(toy.read_text().replace("  accept:", listed))


def test_too_much_is_refused_with_the_limit_and_the_largest_files(toy, command):
    with_files(toy, small=30 * MIB, large=80 * MIB)
    toy.with_name("sweep.yaml").write_text("study: study.yaml\nseeds: [0, 1]")
    for arguments in ([toy], ["--sweep", toy.with_name("sweep.yaml")]):
        result = command("submit", *arguments)
        text = " ".join(result.err.split())
        assert result.status == 2 and "110.0 MiB" in text and "limit of 100 MiB" in text
        assert f"80.0 MiB {toy.with_name('large')} 30.0 MiB {toy.with_name('small')}" in text


def test_the_limit_is_rays_own_and_counts_the_packing(toy, tmp_path):
    from ray._private.ray_constants import DASHBOARD_CLIENT_MAX_SIZE

    assert MAX_JOB_BYTES == DASHBOARD_CLIENT_MAX_SIZE
    with_files(toy, data=MAX_JOB_BYTES - 10_000)
    check_size(load_study(toy))
    os.truncate(toy.with_name("data"), MAX_JOB_BYTES - toy.with_name("simulator.py").stat().st_size)
    with pytest.raises(InputError, match="limit of 100 MiB"):
        check_size(load_study(toy))


def test_a_tick_that_is_too_large_stays_due(toy, tmp_path):
    with_files(toy, large=101 * MIB)
    toy.with_name("sweep.yaml").write_text("study: study.yaml\nseeds: [0]")
    schedule = toy.with_name("schedule.yaml")
    schedule.write_text("schedules: {a: {cron: '@yearly', sweep: sweep.yaml, submit: true}}")
    said = []
    scheduler = Scheduler(tmp_path, said.append, lambda: datetime(2026, 6, 1, tzinfo=UTC))
    assert [scheduler.once(load_schedule(schedule)) for _ in range(2)] == [1, 1]
    assert ["limit of 100 MiB" in line for line in said] == [True, True]


@pytest.mark.parametrize("asked", [False, True])
def test_a_job_can_tell_whether_simulations_for_promotion_were_asked_for(toy, tmp_path, asked):
    if not asked:
        toy.write_text(toy.read_text().replace("promote: {instances: 20}", ""))
    toy.with_name("sweep.yaml").write_text("study: study.yaml\nseeds: [0]")
    study = load_study(tmp_path / pack(load_study(toy), tmp_path)[1])
    sweep = load_sweep(tmp_path / pack(load_sweep(toy.with_name("sweep.yaml")), tmp_path)[1])
    for arrived in (study, *sweep.studies):
        assert ("instances" in arrived.promote.model_fields_set) == asked
