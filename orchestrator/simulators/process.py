"""Starting, calling and ending the simulator's process. Each worker keeps one between batches."""

import atexit
import contextlib
import multiprocessing
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import psutil

from orchestrator import processes
from orchestrator.data.credentials import Redactor
from orchestrator.simulators.tail import Tail
from orchestrator.simulators.user_files import UserFiles

_POLL_S = 0.2
_END_POLL_S = 0.005
_GRACE_S = 2.0  # to release a licence at a normal end
_TAIL = 400  # characters of what the simulator printed that go into a message
_PRINTED_BYTES = 1 << 16  # of a call's printing, which are kept
_LEAK_BYTES = 256 << 20  # a process may grow by this, or by its size after the first call
_FAMILY_S = 1.0  # between two searches for the processes that a simulator has started


class CallFailed(Exception):
    """A call gave no usable result."""

    def __init__(self, message: str, outcome: str = "error") -> None:
        super().__init__(message)
        self.outcome = outcome


class Child:
    """A process that leads a group of its own, in a temporary folder with the user's files."""

    def __init__(
        self, files: UserFiles, variables: Mapping[str, str], secrets: Sequence[str]
    ) -> None:
        """``secrets`` name those of the ``variables`` that are hidden in all that it says."""
        self.scratch = Path(tempfile.mkdtemp(prefix="orchestrator-simulator-")).resolve()
        self.variables, self.redact = variables, Redactor(variables[name] for name in secrets)
        self.printed = ""
        """The end of what the last call wrote to standard output and error."""
        files.unpack(self.scratch / "files")
        self._log = Tail(_PRINTED_BYTES)
        self._connection, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = processes.start(
                "orchestrator.simulators.child",
                [theirs.fileno()],
                {**os.environ, **variables},
                self._log.sink,
                folder=self.scratch / "files",
                scratch=self.scratch,
                pass_fds=[theirs.fileno()],
            )
        self._family: list[psutil.Process] = []
        self._searched = -float("inf")
        self._first_bytes: int | None = None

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
            cause = processes.ending(self._process.returncode)
            raise CallFailed(with_tail(cause, self.printed)) from None
        except BaseException:
            self.close(grace_s=0)
            raise
        if not answered:
            self.close(grace_s=0)
            message = with_tail(f"no answer within {timeout_s:g} s", self.printed)
            raise CallFailed(message, "timeout")
        self._collect()
        if not done:
            raise CallFailed(self.redact(str(value)))
        return value

    def is_leaking(self) -> bool:
        """Asked after each call: whether its memory has grown too far since the first."""
        size = 0
        with contextlib.suppress(psutil.Error):
            if time.monotonic() - self._searched > _FAMILY_S:
                own = psutil.Process(self._process.pid)
                self._family = [own, *own.children(recursive=True)]
                self._searched = time.monotonic()
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                size += process.memory_info().rss
        self._first_bytes = self._first_bytes or size
        return size - self._first_bytes > max(self._first_bytes, _LEAK_BYTES)

    def close(self, grace_s: float = _GRACE_S) -> None:
        if self._connection.closed:
            return
        self._connection.close()
        try:
            deadline = time.monotonic() + grace_s
            while self._process.poll() is None and time.monotonic() < deadline:
                wait([self._log.fileno()], _END_POLL_S)
                self._log.read()
        finally:
            processes.stop(self._process)
            self._collect()
            self._log.close()
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _wait(self, deadline: float) -> bool:
        while True:
            patience_s = min(_POLL_S, max(0, deadline - time.monotonic()))
            if self._connection in wait([self._connection, self._log.fileno()], patience_s):
                return True
            self._log.read()
            if self._process.poll() is not None:  # its own children can keep the pipe open
                raise EOFError
            if time.monotonic() >= deadline:
                return False

    def _collect(self) -> None:
        content, cut = self._log.take()
        text = self.redact(content.decode(errors="replace"))
        text = text[_TAIL:] if cut else text  # or it might start with the rest of a secret
        self.printed = text.replace(f"{self.scratch / 'files'}{os.sep}", "")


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
