"""How a command ends: with a status, and a message in place of a traceback."""

import io
import os
import signal
import sys
from collections.abc import Callable
from enum import IntEnum

from orchestrator.cli.terminal import say
from orchestrator.errors import InputError, RunError

DEBUG = "ORCHESTRATOR_DEBUG"


class Status(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    MISSED_TARGET = 3
    INTERRUPTED = 130


def exit_status(command: Callable[[], object]) -> int:
    """Run a command, in which SIGTERM acts as Ctrl-C does, so that it cleans up."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name need not fit the locale
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        command()
    except SystemExit as stop:
        # Typer turns Ctrl-C into 130. Ray's own handler of SIGTERM exits with its number.
        if stop.code in (Status.INTERRUPTED, signal.SIGTERM):
            return _interrupted()
        if isinstance(stop.code, str):
            raise
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _interrupted()
    except (InputError, RunError, OSError, MemoryError) as error:
        if os.environ.get(DEBUG):
            raise
        say(_message(error), label="error", style="bold red")
        return int(Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return int(Status.DONE)


def _interrupted() -> int:
    say("Interrupted. Finished work is kept, and the same command picks it up.")
    return int(Status.INTERRUPTED)


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
