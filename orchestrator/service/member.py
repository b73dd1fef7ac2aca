"""One member of a sweep, in a process of its own, so that no crash reaches the others.

Its folder has the study. It adds its results, a log, and the cause if it fails.
"""

import json
import signal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, RunError
from orchestrator.runtime.progress import Progress, Silent

STUDY, LOG, ERROR = "study.json", "log.txt", "error.txt"
WARNING = "warning: "


class _Logged(Silent):
    def begin(self, stage: str) -> None:
        print(f"{stage}: started", flush=True)

    def end(self, stage: str, note: str) -> None:
        print(f"{stage}: done" + (f", {note}" if note else ""), flush=True)

    def warn(self, message: str) -> None:
        print(WARNING + " ".join(message.split()), flush=True)


def require_replaceable(place: Path) -> None:
    """A member's study and its log are written together, so one without the other is a user's."""
    found = [name for name in (STUDY, LOG, ERROR) if (place / name).exists()]
    if found and not {STUDY, LOG} <= set(found):
        raise InputError(f"{place / found[0]} is not from a sweep, and would be replaced")


def _interrupt(*_: Any) -> None:
    """Once only: the sweep passes on a signal that a stopped job's processes have all had."""
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise KeyboardInterrupt


def main(place: str, home: str, label: str, parent: str, alone: str) -> int:
    """Unless it is ``alone`` in its sweep, it leaves the champion to the sweep's winner."""

    def work(progress: Progress) -> None:
        from orchestrator.study.loop import run

        run(
            json.loads(Path(place, STUDY).read_text(encoding="utf-8")),
            home=home,
            out=place,
            progress=progress,
            parent_run_id=parent or None,
            run_name=label,
            challenges=bool(alone),
        )

    return guarded(Path(place), work)


def guarded(folder: Path, work: Callable[[Progress], None]) -> int:
    """The exit status of some work, whose failure leaves its cause in the folder."""
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        work(_Logged())
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        expected = isinstance(error, InputError | RunError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        print(f"error: {message}" if expected else traceback.format_exc(), flush=True)
        (folder / ERROR).write_text(message, encoding="utf-8", errors="replace")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
