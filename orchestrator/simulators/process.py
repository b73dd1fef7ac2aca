"""Starting, calling and ending the simulator's process. Each worker keeps one between batches."""

import atexit
import contextlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from orchestrator import processes
from orchestrator.simulators.user_files import UserFiles

_POLL_S = 0.2
_GRACE_S = 2.0  # to release a licence at a normal end
_TAIL = 400  # characters of what the simulator printed that go into a message
_ECHO_BYTES = 1 << 16


class CallFailed(Exception):
    """A call gave no usable result."""

    def __init__(self, message: str, outcome: str = "error") -> None:
        super().__init__(message)
        self.outcome = outcome


class Child:
    """A process that leads a group of its own, in a temporary folder with the user's files."""

    def __init__(self, files: UserFiles) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="orchestrator-simulator-")).resolve()
        self.printed = ""
        """The end of what the last call wrote to standard output and error."""
        files.unpack(self.scratch / "files")
        self._log = (self.scratch / "log").open("a+b", buffering=0)
        self._connection, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = processes.start(
                "orchestrator.simulators.child",
                [theirs.fileno()],
                os.environ,
                self._log,
                folder=self.scratch / "files",
                scratch=self.scratch,
                pass_fds=[theirs.fileno()],
            )

    @property
    def alive(self) -> bool:
        return not self._connection.closed and self._process.poll() is None

    def call(self, method: str, *arguments: Any, timeout_s: float) -> Any:
        """Call a method of ``child.Server``. A time-out or a crash ends the whole group."""
        try:
            self._connection.send((method, arguments))
            answered = self._wait(time.monotonic() + timeout_s)
            done, value = self._connection.recv() if answered else (False, None)
        except (EOFError, OSError):
            self.close()
            raise CallFailed(with_tail(ending(self._process.returncode), self.printed)) from None
        except BaseException:
            self.close(grace_s=0)
            raise
        if not answered:
            self.close(grace_s=0)
            message = with_tail(f"no answer within {timeout_s:g} s", self.printed)
            raise CallFailed(message, "timeout")
        self._collect()
        if not done:
            raise CallFailed(str(value))
        return value

    def close(self, grace_s: float = _GRACE_S) -> None:
        if self._connection.closed:
            return
        self._connection.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(grace_s)
        finally:
            processes.stop(self._process)
            self._collect()
            self._log.close()
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _wait(self, deadline: float) -> bool:
        while not self._connection.poll(min(_POLL_S, max(0, deadline - time.monotonic()))):
            if self._process.poll() is not None:  # its own children can keep the pipe open
                raise EOFError
            if time.monotonic() >= deadline:
                return False
        return True

    def _collect(self) -> None:
        self.printed = ""
        if size := self._log.seek(0, os.SEEK_END):
            self._log.seek(max(0, size - _ECHO_BYTES))
            text = self._log.read().decode(errors="replace")
            self._log.truncate(0)
            self.printed = text.replace(f"{self.scratch / 'files'}{os.sep}", "")


def ending(status: int) -> str:
    if status >= 0:
        return f"it ended with exit status {status}"
    return f"it was ended by signal {-status} ({signal.strsignal(-status)})"


def with_tail(message: str, printed: str) -> str:
    """A crash report starts with its cause, and any other output ends with it."""
    _, fatal, report = printed.partition("Fatal Python error")
    text = " ".join(report.splitlines()[3:4] if fatal else printed.splitlines()).strip()
    text = " ".join(text.split())
    return f"{message}: {'...' * (len(text) > _TAIL)}{text[-_TAIL:]}" if text else message


class _Keeper:
    """Keeps one child, for the simulator that was used last, until it has been idle too long."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._key, self._turn = "", 0
        self._child: Child | None = None
        self._timer: threading.Timer | None = None

    @contextlib.contextmanager
    def borrow(
        self, key: str, start: Callable[[], Child], idle_s: float
    ) -> Iterator[Callable[[], Child]]:
        """Yields a function that gives a live child, and starts one if it must."""

        def child() -> Child:
            if self._child is None or not self._child.alive or self._key != key:
                self.release()
                self._child, self._key = start(), key
            return self._child

        with self._lock:
            self._turn += 1
            if self._timer:
                self._timer.cancel()
            try:
                yield child
            finally:
                if idle_s:
                    self._timer = threading.Timer(idle_s, self.release, [self._turn])
                    self._timer.daemon = True
                    self._timer.start()
                else:
                    self.release()

    def release(self, turn: int | None = None) -> None:
        with self._lock:
            if self._child is not None and turn in (None, self._turn):
                child, self._child = self._child, None
                child.close()


KEEPER = _Keeper()
atexit.register(KEEPER.release)
