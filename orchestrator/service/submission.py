"""Sending a study or a sweep to a cluster, with every file that it names, and following it."""

import json
import math
import os
import secrets
import shlex
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

from orchestrator.errors import InputError, RunError
from orchestrator.runtime.jobs import Jobs, JobState, Unreachable
from orchestrator.sections import Study
from orchestrator.service.logs import Stages
from orchestrator.service.sweep_file import PACKED, Sweep, packed
from orchestrator.settings.files import copier, dump_with_files
from orchestrator.storage.home import file_name
from orchestrator.storage.job import STUDY_LINE
from orchestrator.study.provenance import COMMIT_VARIABLE
from orchestrator.study.repeating import Request

_MIB = 1 << 20
MAX_JOB_BYTES = 100 * _MIB  # of the zip file, without compression, that Ray's head takes

_ZIP_ENTRY = 128  # a file's two headers and its folders' names
_FILES_NAMED = 5
_STUDY, _SWEEP = "submitted.yaml", f"submitted{PACKED}"
_POLL_S = 1.0
_PATIENCE_S = 120.0  # with a head that has stopped answering
# An address that is right for the submitter may be wrong on the head, so the head's comes first.
_TRACKING = 'MLFLOW_TRACKING_URI="${MLFLOW_TRACKING_URI:-$SUBMITTERS_TRACKING_URI}"'


@dataclass(frozen=True)
class Listed:
    id: str
    study: str
    status: str
    """Ray's, or ``missed`` for a study that finished and missed its target."""
    stage: str
    progress: str
    start: str
    seconds: float


def job_name(name: str, suffix: str | None = None) -> str:
    """A name that is safe in Ray's addresses and file names."""
    stem = file_name(name.encode("ascii", "ignore").decode())
    return f"{stem}-{suffix or time.strftime('%Y%m%d-%H%M%S-') + secrets.token_hex(2)}"


def submit(jobs: Jobs, name: str, work: Request | Sweep, options: Sequence[str] = ()) -> None:
    """Start a job that does ``orchestrator run`` or ``orchestrator sweep`` with these options."""
    commit = str(work.commit or "")
    study, sent = (work.studies[0], work) if isinstance(work, Sweep) else (work.study, work.study)
    check_size(sent)
    with tempfile.TemporaryDirectory(prefix="orchestrator-job-") as folder:
        command = ["orchestrator", *pack(sent, Path(folder)), *options]
        variables = {"SUBMITTERS_TRACKING_URI": _shareable_tracking_uri(), COMMIT_VARIABLE: commit}
        line = f"exec env {_TRACKING} {shlex.join(command)}"
        try:
            jobs.submit(name, study.name, line, Path(folder), variables)
        except RunError as error:
            if "status code 413" not in str(error.__cause__):
                raise
            raise InputError(_too_large(sent, f"{jobs.url} takes (HTTP 413)")) from error


def check_size(work: Study | Sweep) -> None:
    """Refuse work that Ray's job API would refuse, before anything is copied or sent."""
    sizes = _sizes(work)
    if sum(size + _ZIP_ENTRY + 2 * len(os.fsencode(f.name)) for f, size in sizes) >= MAX_JOB_BYTES:
        raise InputError(_too_large(work, f"the limit of {MAX_JOB_BYTES / _MIB:.0f} MiB for a job"))


def _sizes(work: Study | Sweep) -> list[tuple[Path, int]]:
    """Each file that would be sent, with its bytes, the largest first."""
    sizes: dict[Path, int] = {}

    def measure(path: Path) -> str:
        sizes[path] = path.stat().st_size
        return f"files/{len(sizes)}/{path.name}"

    command, text = _described(work, measure)
    sizes[Path(command[1])] = len(text.encode())
    return sorted(sizes.items(), key=lambda entry: -entry[1])


def _too_large(work: Study | Sweep, limit: str) -> str:
    sizes = _sizes(work)
    total = sum(size for _, size in sizes)
    largest = [(path, size) for path, size in sizes[:_FILES_NAMED] if size >= sizes[0][1] / 1000]
    return "\n".join(
        [
            f"the files of {work.name} come to {total / _MIB:,.1f} MiB, which, once packed, is "
            f"more than {limit}. The largest:",
            *(f"  {size / _MIB:,.1f} MiB  {path}" for path, size in largest),
            "Make them smaller, or copy the study to the head's machine and run it there.",
        ]
    )


def pack(work: Study | Sweep, folder: Path) -> list[str]:
    """Fill a folder with all that the work needs. Returns the command that runs it there."""
    command, text = _described(work, copier(folder))
    (folder / command[1]).write_text(text, encoding="utf-8")
    return command


def _described(work: Study | Sweep, stand_in: Callable[[Path], str]) -> tuple[list[str], str]:
    """The job's command, and the text of the file that it names."""
    if isinstance(work, Sweep):
        command, content = ["sweep", _SWEEP], packed(work, stand_in)
        studies = [member["study"] for member in content["members"] if member["study"]]
    else:
        command, content = ["run", _STUDY], dump_with_files(work, stand_in, as_given=True)
        studies = [content]
    for study in studies:
        study.get("engine", {}).pop("address", None)  # a job uses the cluster that it runs on
    return command, json.dumps(content, indent=1, ensure_ascii=False)


def follow(
    jobs: Jobs, name: str, show: Callable[[str], None], pause: Callable[[float], None] = time.sleep
) -> JobState:
    """Show each line of a job's log as it comes, and return how the job ended."""
    shown, answered = 0, time.monotonic()
    while True:
        try:
            state = jobs.state(name)
            if state is None:
                raise RunError(f"the cluster at {jobs.url} no longer knows the job {name}")
            lines = [] if state.status == "PENDING" else jobs.log(name).split("\n")
        except Unreachable:
            if time.monotonic() - answered > _PATIENCE_S:
                raise
        else:
            answered = time.monotonic()
            whole = lines if state.over and lines[-1] else lines[:-1]
            for line in whole[shown:]:
                show(line)
            shown = max(shown, len(whole))
            if state.over:
                return state
        pause(_POLL_S)


def listed(jobs: Jobs) -> list[Listed]:
    """Each job, with what its log says of it. Only a running job has a stage."""
    found = []
    for job in jobs.submitted():
        needs_log = job.status == "RUNNING" or (job.over and not job.study)
        lines = jobs.log(job.id).split("\n") if needs_log else []
        named = (line.removeprefix(STUDY_LINE) for line in lines if line.startswith(STUDY_LINE))
        stages = Stages()
        list(stages.read(() if job.over else lines))
        stage, progress = next(iter(stages.open.items()), ("" if job.over else "starting", ""))
        if members := [f"{n}: {t}" for n, t in list(stages.open.items())[1:] if t]:
            progress = "; ".join(members)
        seconds = max((job.end or time.time()) - (job.start or math.inf), 0.0)
        start = datetime.fromtimestamp(job.start or 0, UTC).isoformat(timespec="seconds")
        status = "missed" if job.exit_status == 3 else job.status.lower()
        found.append(
            Listed(job.id, job.study or next(named, ""), status, stage, progress, start, seconds)
        )
    return found


def exit_status(name: str, state: JobState) -> int:
    """The status of the job's command. Raises RunError if that did not end by itself."""
    if state.status == "SUCCEEDED":
        return 0
    if state.exit_status in (1, 2, 3):
        return state.exit_status
    if state.status == "STOPPED":
        raise RunError(f"the job {name} was stopped. Submit it again to go on from there.")
    if state.exit_status == 127:
        raise RunError(f"the job {name} failed: grid-orchestrator is not installed on the head")
    cause = state.message.partition(", last available logs")[0]
    raise RunError(f"the job {name} failed: {cause}")


def _shareable_tracking_uri() -> str:
    """A job's variables show in Ray's dashboard, so an address with a password stays here."""
    uri = os.environ.get("MLFLOW_TRACKING_URI", "").strip()
    plain = uri.startswith(("http://", "https://")) and "@" not in uri and not urlsplit(uri).query
    return uri if plain else ""
