"""The driver's side of tracking: it owns a journal and the process that sends it."""

import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orchestrator.processes import Process, spawn, stop
from orchestrator.tracking.journal import (
    JOURNAL_FORMAT,
    Journal,
    Line,
    append,
    journals_folder,
    read,
)
from orchestrator.tracking.store import Store, cause
from orchestrator.tracking.values import as_text

# How long the driver waits for a sender that neither sends nor reports trouble,
STALL_S = 90.0
# and for one in trouble, which is long enough for its next attempt.
GRACE_S = 1.5


class Session:
    """What a top run and its nested runs share. Safe to use from several threads."""

    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        name = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:12]}"
        self.blocked_s = 0.0
        self._store = store
        self._warn = warn
        self._journal = Journal(journals_folder(store.home) / name)
        self._alive = self._journal.lock("driver")
        self._sender: Process | None = None
        self._mutex = threading.RLock()
        self._numbers = itertools.count()
        self._writable = False
        self._ended = False
        self._warned: set[str] = set()
        self._ids: dict[int, str] = {}
        self._versions: dict[int, int | None] = {}
        self._receipts_read = 0
        self._sent = False

    def open(self, experiment: str) -> None:
        with self.guard("this run"):
            self._journal.files.mkdir(parents=True)
            self._alive.acquire()
            header = {"experiment": as_text(experiment)[:500], "store": self._store.name}
            append(self._journal.events, {"format": JOURNAL_FORMAT, **header})
            self._writable = True
            arguments = [str(self._store.home), str(self._journal.folder)]
            log = self._journal.folder / "sender.log"
            self._sender = spawn("orchestrator.tracking.sender", arguments, log, {})

    @contextmanager
    def guard(self, what: str) -> Iterator[None]:
        """Count the block's time as blocked, and turn its failure into a warning."""
        with self._mutex:
            began = time.perf_counter()
            try:
                yield
            except Exception as error:
                reason = getattr(error, "strerror", None) or cause(error)
                self._warn_once(reason, f"Tracking could not record {what}: {cause(error)}")
            finally:
                self.blocked_s += time.perf_counter() - began

    def next_number(self) -> int:
        return next(self._numbers)

    def new_snapshot(self) -> Path:
        """If the disk takes no folder, the first write into it tells."""
        snapshot = self._journal.files / uuid.uuid4().hex[:12]
        with suppress(OSError):
            snapshot.mkdir()
        return snapshot

    def append(self, event: Line) -> None:
        if self._writable:
            append(self._journal.events, event)
            self._ended |= event["kind"] == "end" and event["run"] == 0

    def run_id(self, number: int) -> str | None:
        with self.guard("the run's id"):
            self._wait(lambda: number in self._ids, grace_s=0.0)
        return self._ids.get(number)

    def known_id(self, number: int) -> str | None:
        """As ``run_id``, without waiting."""
        with self.guard("the run's id"):
            self._read_receipts()
        return self._ids.get(number)

    def version(self, number: int) -> int | None:
        with self.guard("the policy's version"):
            self._wait(lambda: number in self._versions, GRACE_S)
        return self._versions.get(number)

    def close(self, patience_s: float) -> None:
        with self.guard("the end of the run"):
            self._writable = False
            try:
                if self._ended:
                    self._wait(lambda: self._sent, GRACE_S, patience_s)
            finally:
                self._stop()

    def _stop(self) -> None:
        try:
            if self._sender is None:
                return
            crashed = self._sender.poll()
            stop(self._sender)
            self._sender = None
            self._read_receipts()
            if self._sent:
                self._journal.remove()
                return
            reason = "the sender stopped" if crashed else "it did not finish in time"
            with suppress(OSError):
                reason = self._journal.trouble.read_text(encoding="utf-8") or reason
            self._warn(
                f"MLflow at {self._store.name} does not have all of this run ({reason}). "
                f"The record is kept in {self._store.home}; `orchestrator sync` sends it."
            )
        finally:
            self._alive.release()

    def _wait(
        self, done: Callable[[], bool], grace_s: float, patience_s: float = float("inf")
    ) -> None:
        """Wait for as long as the sender gets on with its work."""
        began = progressed = time.monotonic()
        while self._sender is not None:
            stopped = self._sender.poll() is not None
            if self._read_receipts():
                progressed = time.monotonic()
            now = time.monotonic()
            limit_s = grace_s if self._journal.trouble.exists() else STALL_S
            if done() or stopped or now - progressed >= limit_s or now - began >= patience_s:
                return
            time.sleep(0.01)

    def _read_receipts(self) -> bool:
        receipts = read(self._journal.receipts(self._store), self._receipts_read)
        for receipt, self._receipts_read in receipts:
            if "id" in receipt:
                self._ids[receipt["run"]] = receipt["id"]
            if receipt.get("policy"):
                self._versions[receipt["run"]] = receipt.get("version")
            if warning := receipt.get("refused") or receipt.get("warning"):
                self._warn_once(warning, warning)
            self._sent |= receipt.get("complete", False)
        return bool(receipts)

    def _warn_once(self, reason: str, message: str) -> None:
        if reason not in self._warned:
            self._warned.add(reason)
            self._warn(message)
