"""Child processes that do not outlive their parent, even if it is killed outright."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path


def spawn(
    module: str, arguments: Sequence[str], log: Path, environment: Mapping[str, str]
) -> "subprocess.Popen[bytes]":
    """Run a module, which must call ``bind_to_parent``, in a process group of its own.

    Ctrl-C does not reach that group, so the parent decides when it ends.
    """
    with log.open("wb") as output:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(os.getpid()), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **environment},
            start_new_session=True,
        )


def stop(process: "subprocess.Popen[bytes]") -> None:
    """End a spawned process and all that it started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def bind_to_parent() -> list[str]:
    """In a spawned process: end the group when the parent is gone. Returns the arguments."""
    parent, *arguments = sys.argv[1:]

    def watch() -> None:
        while os.getppid() == int(parent):
            time.sleep(0.1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    return arguments
