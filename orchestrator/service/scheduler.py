"""Running the entries of a schedule, each tick at most once and one at a time.

Each entry has a lock and a record in HOME/schedules. The record has its last tick, written before
the work begins, and the Ray job of that tick until it is known to be over.
"""

import json
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from filelock import FileLock, Timeout

from orchestrator.errors import InputError, RunError
from orchestrator.processes import spawn, stop
from orchestrator.runtime.jobs import Jobs
from orchestrator.runtime.progress import Silent
from orchestrator.service import submission
from orchestrator.service.cluster import find_jobs
from orchestrator.service.schedule_file import Entry
from orchestrator.service.sweep import run_sweep
from orchestrator.service.sweep_file import load_sweep
from orchestrator.storage.home import digest, file_name, read_versioned, replacing

RECORD_FORMAT = 1

_LOOK_S = 5.0  # the clock is read afresh this often, since it can be set or the machine can sleep
_RETRY_S = 60.0

Say = Callable[[str], None]


@dataclass(frozen=True)
class Record:
    tick: datetime | None = None
    job: str | None = None


def upcoming(entry: Entry, home: Path, now: datetime, count: int) -> list[datetime]:
    """The next ticks. The first lies in the past if one was missed."""
    last = _read(home, entry).tick
    missed = [tick] if last and (tick := entry.due(last, now)) else []
    return [*missed, *islice(entry.ticks_after(max(now, last or now)), count - len(missed))]


@dataclass(frozen=True)
class Scheduler:
    home: Path
    say: Say
    clock: Callable[[], datetime] = lambda: datetime.now(UTC)
    _stop: threading.Event = field(default_factory=threading.Event)

    def once(self, entries: Sequence[Entry]) -> int:
        """Run what is due, which for a new entry is its latest tick. Returns the worst status."""
        statuses: list[int] = []
        self._side_by_side(entries, lambda entry: statuses.append(self._try(entry, chatty=True)))
        return 1 if {1, 2} & set(statuses) else max(statuses)

    def forever(self, entries: Sequence[Entry]) -> None:
        """Until Ctrl-C. A new entry waits for its next tick."""
        for entry in entries:
            if not _claim(self.home, entry).exists():
                _write(self.home, entry, Record(self.clock()))
            for tick in upcoming(entry, self.home, self.clock(), 1):
                self.say(f"{entry.name}: next at {entry.local(tick)}")
        self._side_by_side(entries, self._repeat)

    def _side_by_side(self, entries: Sequence[Entry], work: Callable[[Entry], None]) -> None:
        def guarded(entry: Entry, ended: threading.Event) -> None:
            try:
                work(entry)
            except KeyboardInterrupt:
                pass
            finally:
                ended.set()

        # Events, since an interrupted Thread.join can take a running thread for an ended one.
        ends = [threading.Event() for _ in entries]
        for arguments in zip(entries, ends, strict=True):
            threading.Thread(target=guarded, args=arguments, daemon=True).start()
        try:
            while not all(ended.wait(0.5) for ended in ends):
                pass
        except BaseException:
            self._stop.set()
            for ended in ends:
                ended.wait()
            raise

    def _pause(self, seconds: float) -> None:
        if self._stop.wait(seconds):
            raise KeyboardInterrupt

    def _repeat(self, entry: Entry) -> None:
        while True:
            failed = self._try(entry, chatty=False) in (1, 2)
            self._pause(_RETRY_S if failed else _LOOK_S - time.time() % _LOOK_S)

    def _try(self, entry: Entry, chatty: bool) -> int:
        """One entry's failure stops neither the others nor its own later ticks."""
        try:
            with FileLock(_claim(self.home, entry).with_suffix(".lock"), timeout=0):
                return self._tick(entry, chatty)
        except Timeout:
            if chatty:
                self.say(f"{entry.name}: an earlier tick is still running")
            return 0
        except Exception as error:
            expected = isinstance(error, InputError | RunError | OSError)
            self.say(f"{entry.name}: failed: {error if expected else repr(error)}")
            return 1

    def _tick(self, entry: Entry, chatty: bool) -> int:
        record = _read(self.home, entry)
        if record.job:  # it has outlived the scheduler that submitted it
            jobs = find_jobs(self.home, entry.address) if entry.submit else None
            if jobs and jobs.state(record.job) is not None:
                self.say(f"{entry.name}: following the job {record.job}")
                self._follow(entry, jobs, record)
            _write(self.home, entry, Record(record.tick))
        tick = entry.due(record.tick, self.clock())
        if tick is None:
            if chatty:
                self.say(f"{entry.name}: nothing is due")
            return 0
        # Until the record is written, a failure leaves the tick to be tried again.
        started, label = (
            f"{entry.name}: tick of {entry.local(tick)}",
            f"{entry.schedule}/{entry.name}",
        )
        sweep = load_sweep(entry.sweep) if entry.sweep else None
        if sweep and entry.submit:
            submission.check_size(sweep)
        jobs = find_jobs(self.home, entry.address) if entry.submit else None
        passed = entry.audit is not None and self._audit(entry, label)
        if passed or sweep is None:
            _write(self.home, entry, Record(tick))
            return 0 if passed else 3
        if jobs is None:
            _write(self.home, entry, Record(tick))
            self.say(started)
            lines = _Lines(entry.name, self.say)
            summary = run_sweep(sweep, self.home, None, lines, self._pause, label)
            self.say(f"{entry.name}: {summary.verdict} See {Path(summary.output, 'report.html')}")
            return summary.status or self._audit_again(entry, label)
        key = digest(_path(self.home, entry).name, sweep.studies[0].name)[:6]
        name = submission.job_name(entry.name, f"{key}-{tick:%Y%m%dT%H%MZ}")
        _write(self.home, entry, record := Record(tick, name))
        if jobs.state(name) is None:  # or a scheduler with another home has been quicker
            submission.submit(jobs, name, sweep, [f"--schedule={label}"])
        self.say(f"{started}, as the job {name}")
        return self._follow(entry, jobs, record) or self._audit_again(entry, label)

    def _audit_again(self, entry: Entry, label: str) -> int:
        """Retraining has mended nothing unless the policy now in use passes on the same table."""
        return 0 if entry.audit is None or self._audit(entry, label) else 3

    def _audit(self, entry: Entry, label: str) -> bool:
        """Whether it passes. It has a process of its own, which no crash or hang takes us with."""
        assert entry.audit is not None
        options = {
            "home": self.home,
            "schedule": label,
            **entry.audit.model_dump(exclude={"policy"}),
        }
        words = [f"--{name}={value}" for name, value in options.items()]
        log = _path(self.home, entry).with_suffix(".log")
        log.unlink(missing_ok=True)
        process = spawn("orchestrator", ["audit", *words, "--", entry.audit.policy], log, {})
        try:
            while process.poll() is None:
                self._pause(0.1)
        finally:
            stop(process)
        lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
        if process.returncode not in (0, 3):
            cause = lines[-1].removeprefix("error: ") if lines else "its process was killed"
            raise RunError(f"the audit could not run: {cause}")
        for line in lines:
            if line.startswith(("Audit ", "warning: ")):
                self.say(f"{entry.name}: {line}")
        return process.returncode == 0

    def _follow(self, entry: Entry, jobs: Jobs, record: Record) -> int:
        assert record.job is not None
        state = submission.follow(
            jobs, record.job, lambda line: self.say(f"{entry.name}: {line}"), self._pause
        )
        _write(self.home, entry, Record(record.tick))
        return submission.exit_status(record.job, state)


class _Lines(Silent):
    def __init__(self, name: str, say: Say) -> None:
        self._name, self._say = name, say

    def end(self, stage: str, note: str) -> None:
        if note:
            self._say(f"{self._name}: {stage}: {note}")

    def warn(self, message: str) -> None:
        self._say(f"{self._name}: warning: {message}")


def _path(home: Path, entry: Entry) -> Path:
    """The first file of a name has the record that goes by that name alone, and keeps it when it
    is moved. Any other file of that name has one that goes by its folder too."""

    def record(*key: str) -> Path:
        return home / "schedules" / f"{file_name(entry.name)}-{digest(*key)[:6]}.json"

    by_name = record(entry.schedule, entry.name)
    by_place = record(str(entry.file), entry.name)
    owner = _owner(by_name)
    taken = owner is not None and owner.exists() and owner.resolve() != entry.file.resolve()
    return by_place if taken or _owner(by_place) else by_name


def _owner(record: Path) -> Path | None:
    note = record.with_suffix(".owner")
    return Path(os.fsdecode(note.read_bytes())) if note.exists() else None


def _claim(home: Path, entry: Entry) -> Path:
    """The entry's record, which no other file will take."""
    (home / "schedules").mkdir(parents=True, exist_ok=True)
    with FileLock(home / "schedules" / "owners.lock"):
        if _owner(path := _path(home, entry)) != entry.file:
            with replacing(path.with_suffix(".owner")) as temporary:
                temporary.write_bytes(os.fsencode(entry.file))
    return path


def _read(home: Path, entry: Entry) -> Record:
    if not (path := _path(home, entry)).exists():
        return Record()
    stored = read_versioned(path, RECORD_FORMAT)
    try:
        return Record(datetime.fromisoformat(stored["tick"]), stored["job"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _write(home: Path, entry: Entry, record: Record) -> None:
    assert record.tick is not None
    stored = {"tick": record.tick.isoformat(), "job": record.job}
    with replacing(_path(home, entry)) as temporary, temporary.open("w") as file:
        json.dump({"format": RECORD_FORMAT, **stored}, file)
        file.flush()
        os.fsync(file.fileno())  # or a power cut would let the tick run again
