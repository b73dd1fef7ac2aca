"""Child processes that do not outlive their parent, even if it is killed outright.

A child's standard input is its lifeline: a pipe that only the parent holds open, and that the
system closes when the parent ends. This file is also the child's first code, and so imports
nothing but the standard library.
"""

import os
import runpy
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, NoReturn, TypeAlias

Process: TypeAlias = "subprocess.Popen[bytes]"

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def start(
    module: str,
    arguments: Sequence[object],
    environment: Mapping[str, str],
    output: IO[bytes] | int,
    *,
    guarded: bool = True,
    folder: Path | None = None,
    scratch: Path | None = None,
    pass_fds: Sequence[int] = (),
) -> Process:
    """Run a module in a process group of its own, which Ctrl-C does not reach.

    When the lifeline closes, a guard removes ``scratch`` and ends the group. A module that has
    more to clear away is not ``guarded``, and watches its standard input itself.
    """
    words = [__name__, scratch or "", module] if guarded else [module]
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", *map(str, [*words, *arguments])],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=output if guarded else None,
        cwd=folder,
        env=environment,
        pass_fds=pass_fds,
        start_new_session=True,
    )


def spawn(module: str, arguments: Sequence[str], log: Path, changes: Mapping[str, str]) -> Process:
    """Start a module on one thread, with a log, and with these changes to the environment."""
    with log.open("wb") as output:
        return start(module, arguments, {**os.environ, **ONE_THREAD, **changes}, output)


def stop(process: Process) -> None:
    """End a guarded process and all that it started."""
    # The group's guard lives until now, so the id cannot have passed to another group.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def ending(status: int) -> str:
    if status >= 0:
        return f"it ended with exit status {status}"
    return f"it was ended by signal {-status} ({signal.strsignal(-status)})"


def _guard(scratch: str) -> NoReturn:
    """It takes a process of its own, since native code that hangs can stop every thread."""
    try:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.closerange(1, os.sysconf("SC_OPEN_MAX"))  # or it would hold the child's pipes open
        os.read(0, 1)
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
    finally:
        os.killpg(0, signal.SIGKILL)
        os._exit(1)


def _main() -> None:
    scratch, module = sys.argv[1:3]
    del sys.argv[1:3]
    if os.fork() == 0:
        _guard(scratch)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main()
