"""Running a sweep: its members side by side, on one cluster and one home, under one parent run."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path

from orchestrator import tracking
from orchestrator.labelling.labeller import Counts
from orchestrator.labelling.licences import POOL
from orchestrator.processes import Process, spawn, stop
from orchestrator.runtime import quiet
from orchestrator.runtime.nodes import NodePlan, starting
from orchestrator.runtime.progress import Progress
from orchestrator.sections import Study
from orchestrator.service import final
from orchestrator.service import member as member_process
from orchestrator.service.comparison import Outcome, SweepSummary, publish
from orchestrator.service.logs import Follower
from orchestrator.service.sweep_file import Member, Sweep
from orchestrator.settings.files import dump_with_files
from orchestrator.storage.bundles import read_bundle
from orchestrator.storage.home import open_home, results_folder
from orchestrator.storage.job import current_job
from orchestrator.study.folders import OF_A_SWEEP, require_replaceable
from orchestrator.study.provenance import COMMIT_VARIABLE, Commit, provenance_tags, stack_versions
from orchestrator.study.recording import count_metrics
from orchestrator.study.selection import Selection

_POLL_S = 0.1
_GRACE_S = 8.0  # for an interrupted member to end its MLflow run


@dataclass(frozen=True)
class _Shared:
    """What the members of a sweep have in common."""

    home: Path
    licence_pool: str
    parent_id: str | None
    address: str | None
    variables: Mapping[str, str]
    commit: str
    started: list[Path]
    """The folder of each process so far."""


def run_sweep(
    sweep: Sweep,
    home: str | Path | None,
    out: Path | None,
    progress: Progress,
    pause: Callable[[float], None] = time.sleep,
    schedule: str | None = None,
) -> SweepSummary:
    """Run every member, whatever becomes of the others. ``pause`` may raise to end the sweep."""
    home = open_home(home)
    folder = results_folder(home / "sweeps", sweep.name, out)
    require_replaceable(folder, OF_A_SWEEP, sweep.studies)
    for number in range(1, len(sweep.members) + 1):
        member_process.require_replaceable(folder / "members" / str(number))
    study = sweep.studies[0]
    for member in sweep.members:
        if member.study is None:
            progress.warn(f"{member.label} cannot run: {member.refusal}")
    tags = {"study": study.name, "kind": "sweep", "schedule": schedule, "output": str(folder)}
    tags |= provenance_tags(stack_versions(), Commit.parse(sweep.commit))
    params = {"members": len(sweep.members), "varied": list(sweep.members[0].values)}
    name = f"sweep {sweep.name}"
    try:
        with (
            tracking.start(home, study.name, name, params, tags, warn=progress.warn) as run,
            _totals(run) as started,
        ):
            with run.writing("the sweep's file") as snapshot:
                (snapshot / "sweep.yaml").write_text(sweep.text, encoding="utf-8")
            progress.begin("sweep")
            with _cluster(sweep) as (address, variables):
                pool = os.environ.get(POOL) or study.name
                shared = _Shared(home, pool, run.id(), address, variables, sweep.commit, started)
                outcomes = _run_members(sweep, folder, shared, progress, pause)
                selection = _select(sweep, outcomes, folder / "members", shared, progress, pause)
            progress.end("sweep", "")
            return publish(sweep, outcomes, selection, folder, run)
    finally:
        tracking.settle(home)


@contextmanager
def _totals(run: tracking.Run) -> Iterator[list[Path]]:
    """Log the time, and the simulations of the processes in the list, however the sweep ends."""
    start, places = time.monotonic(), list[Path]()
    try:
        yield places
    finally:
        counts = [astuple(member_process.spent(place)) for place in places]
        total = Counts(*map(sum, zip(*counts, strict=True)))
        run.log({**count_metrics(total), "seconds": {"total": time.monotonic() - start}})


def _wants_cluster(study: Study) -> bool:
    return study.engine.kind == "ray" and study.engine.address is None and current_job() is None


@contextmanager
def _cluster(sweep: Sweep) -> Iterator[tuple[str | None, dict[str, str]]]:
    """One private Ray for the members that would each start their own, and its token."""
    engines = [study.engine for study in sweep.studies if _wants_cluster(study)]
    if not engines:
        yield None, {}
        return
    token, workers = quiet.token(), max(filter(None, (e.workers for e in engines)), default=None)
    offers = sorted(offer for engine in engines for offer in engine.resources.items())
    with starting(NodePlan(workers, resources=dict(offers)), token) as node:
        yield node.ready(), token


def _run_members(
    sweep: Sweep, folder: Path, shared: _Shared, progress: Progress, pause: Callable[[float], None]
) -> list[Outcome]:
    members = dict(enumerate(sweep.members, start=1))
    places = {number: folder / "members" / str(number) for number in members}
    outcomes = {n: Outcome(n, m.values, error=m.refusal) for n, m in members.items() if not m.study}
    waiting = [number for number in members if number not in outcomes]
    alone = len(waiting) == 1
    running: dict[int, Process] = {}
    logs = {number: Follower(place / member_process.LOG) for number, place in places.items()}
    try:
        while waiting or running:
            while waiting and len(running) < sweep.parallel:
                number = waiting.pop(0)
                running[number] = _start(members[number], places[number], shared, alone)
                progress.begin(f"member {number}")
            progress.advance("members finished", len(outcomes), len(members))
            ended: list[int] = []
            while not ended:
                pause(_POLL_S)
                ended = [n for n, process in running.items() if process.poll() is not None]
                for number in running:
                    for text in logs[number].news():
                        progress.relay(f"member {number}", text)
            for number in ended:
                stop(process := running.pop(number))
                member, place = members[number], places[number]
                outcomes[number] = outcome = _outcome(number, member, place, process.returncode)
                for warning in _warnings(place):
                    progress.warn(f"member {number}: {warning}")
                progress.end(
                    f"member {number}", f"{member.label}: {outcome.error or outcome.result}"
                )
    finally:
        _interrupt(list(running.values()))
    return [outcomes[number] for number in members]


def _select(
    sweep: Sweep,
    outcomes: list[Outcome],
    members: Path,
    shared: _Shared,
    progress: Progress,
    pause: Callable[[float], None],
) -> Selection | str | None:
    """None where there is nothing to choose from, and the cause where choosing fails."""
    numbers = [str(o.member) for o in outcomes if o.failure_rate_bound is not None]
    if len(sweep.studies) < 2 or not numbers:
        return None
    (place := members / "choice").mkdir(exist_ok=True)
    (place / member_process.ERROR).unlink(missing_ok=True)
    (log := place / member_process.LOG).unlink(missing_ok=True)
    progress.begin("choose")
    variables = {POOL: shared.licence_pool, **shared.variables}
    process = spawn(final.__name__, [str(place), str(shared.home), *numbers], log, variables)
    shared.started.append(place)
    try:
        while process.poll() is None:
            pause(_POLL_S)
    finally:
        _interrupt([process])
    for warning in _warnings(place):
        progress.warn(warning)
    progress.end("choose", "")
    return (
        _error(place, process.returncode)
        if process.returncode
        else read_bundle(place / member_process.SELECTION)
    )


def _start(member: Member, place: Path, shared: _Shared, alone: bool) -> Process:
    assert member.study is not None
    content = dump_with_files(member.study, str, as_given=True)
    if joins := _wants_cluster(member.study):
        content.setdefault("engine", {})["address"] = shared.address
    place.mkdir(parents=True, exist_ok=True)
    (place / member_process.ERROR).unlink(missing_ok=True)
    (place / member_process.LOG).touch()
    (place / member_process.STUDY).write_text(json.dumps(content, indent=1), encoding="utf-8")
    arguments = [str(place), str(shared.home), member.label[:250], shared.parent_id or ""]
    arguments.append("alone" * alone)
    variables = {POOL: shared.licence_pool, **(shared.variables if joins else {})}
    variables[COMMIT_VARIABLE] = shared.commit
    shared.started.append(place)
    return spawn(member_process.__name__, arguments, place / member_process.LOG, variables)


def _outcome(number: int, member: Member, place: Path, status: int) -> Outcome:
    if status == 0:
        return Outcome.read(number, member.values, place)
    return Outcome(number, member.values, error=_error(place, status))


def _error(place: Path, status: int) -> str:
    error = f"its process ended with status {status}; see {place / member_process.LOG}"
    with suppress(OSError):
        error = (place / member_process.ERROR).read_text(encoding="utf-8") or error
    return error


def _warnings(place: Path) -> list[str]:
    start = member_process.WARNING
    with (place / member_process.LOG).open(encoding="utf-8", errors="replace") as log:
        return [line.removeprefix(start).strip() for line in log if line.startswith(start)]


def _interrupt(processes: list[Process]) -> None:
    deadline = time.monotonic() + _GRACE_S
    try:
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
    finally:
        for process in processes:
            stop(process)
