"""One member of a sweep, in a process of its own, so that no crash reaches the others.

Its folder has the study. It adds its results, a log, and the cause if it fails.
"""

import json
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, RunError
from orchestrator.labelling.labeller import Counts
from orchestrator.runtime.progress import SIMULATIONS, Progress, Silent
from orchestrator.service.logs import STARTED

STUDY, LOG, ERROR = "study.json", "log.txt", "error.txt"
SELECTION = "selection.zip"  # the result of the process that chooses the winner
WARNING = "warning: "

_COUNTS = "simulations so far: "
_QUIET_S = 10.0  # between two lines on the same stage


class _Logged(Silent):
    def __init__(self, counts: Counts) -> None:
        self._counts, self._stage, self._due = counts, "", time.monotonic() + _QUIET_S
        self._latest: dict[bool, str] = {}

    def begin(self, stage: str) -> None:
        self._stage = stage
        self._latest.pop(False, None)
        print(f"{stage}: {STARTED}", flush=True)

    def advance(self, what: str, done: int, total: int | None) -> None:
        self._latest[what == SIMULATIONS] = f"{what} {done:,}" + (f"/{total:,}" if total else "")
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _QUIET_S
            texts = [text for _, text in sorted(self._latest.items())]
            print(f"{self._stage}: {'; '.join(texts)}", flush=True)
            self.count()

    def end(self, stage: str, note: str) -> None:
        print(f"{stage}: done" + (f", {note}" if note else ""), flush=True)

    def warn(self, message: str) -> None:
        print(WARNING + " ".join(message.split()), flush=True)

    def count(self) -> None:
        print(f"\n{_COUNTS}{json.dumps(asdict(self._counts))}", flush=True)


def spent(place: Path) -> Counts:
    """By the last count in the log of a member, however it has ended."""
    counts = Counts()
    with (place / LOG).open(encoding="utf-8", errors="replace") as log:
        for line in (line for line in log if line.startswith(_COUNTS)):
            with suppress(ValueError, TypeError):
                counts = Counts(**json.loads(line.removeprefix(_COUNTS)))
    return counts


def require_replaceable(place: Path) -> None:
    """A member's study and its log are written together, so one without the other is a user's."""
    found = [name for name in (STUDY, LOG, ERROR) if (place / name).exists()]
    if found and not {STUDY, LOG} <= set(found):
        raise InputError(f"{place / found[0]} is not from a sweep, and would be replaced")


def remove_own(place: Path) -> None:
    for name in (STUDY, LOG, ERROR, SELECTION):
        (place / name).unlink(missing_ok=True)


def _interrupt(*_: Any) -> None:
    """Once only: the sweep passes on a signal that a stopped job's processes have all had."""
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise KeyboardInterrupt


def main(place: str, home: str, label: str, parent: str, alone: str) -> int:
    """Unless it is ``alone`` in its sweep, it leaves the champion to the sweep's winner."""

    def work(progress: Progress, counts: Counts) -> None:
        from orchestrator.study.loop import Membership, run

        run(
            json.loads(Path(place, STUDY).read_text(encoding="utf-8")),
            home=home,
            out=place,
            progress=progress,
            member=Membership(parent or None, label, bool(alone), counts),
        )

    return guarded(Path(place), work)


def guarded(folder: Path, work: Callable[[Progress, Counts], None]) -> int:
    """The exit status of some work, whose failure leaves its cause in the folder."""
    signal.signal(signal.SIGTERM, _interrupt)
    log = _Logged(counts := Counts())
    try:
        work(log, counts)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        expected = isinstance(error, InputError | RunError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        print(f"error: {message}" if expected else traceback.format_exc(), flush=True)
        (folder / ERROR).write_text(message, encoding="utf-8", errors="replace")
        return 1
    finally:
        log.count()
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
