"""A run's events on disk, until MLflow has them all.

HOME/tracking/journals/NAME/
    events.jsonl       a header, then one event a line; written by the driver
    files/             snapshots of the artifacts that events name
    sent-STORE.jsonl   one receipt for each event that this store has; written by the sender
    trouble.txt        why the sender cannot send, for as long as it cannot
    driver.lock        held by the driver, so a journal without it belongs to a dead run
    sender.lock        held by whoever sends
"""

import hashlib
import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from filelock import FileLock

from orchestrator.tracking.store import Store

JOURNAL_FORMAT = 1

Line: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Journal:
    folder: Path

    @property
    def events(self) -> Path:
        return self.folder / "events.jsonl"

    @property
    def files(self) -> Path:
        return self.folder / "files"

    @property
    def trouble(self) -> Path:
        return self.folder / "trouble.txt"

    def receipts(self, store: Store) -> Path:
        return self.folder / f"sent-{hashlib.sha256(store.name.encode()).hexdigest()[:12]}.jsonl"

    def lock(self, holder: str) -> FileLock:
        return FileLock(self.folder / f"{holder}.lock", thread_local=False)

    @property
    def header(self) -> Line:
        lines = read(self.events)
        return lines[0][0] if lines else {}

    def remove(self) -> None:
        # The events go first: without receipts, they would all be sent again.
        self.events.unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)


def journals_folder(home: Path) -> Path:
    return home / "tracking" / "journals"


def journals(home: Path) -> list[Journal]:
    """The journals of live runs and of runs not yet sent, oldest first."""
    return [Journal(path.parent) for path in sorted(journals_folder(home).glob("*/events.jsonl"))]


def append(path: Path, line: Mapping[str, Any]) -> None:
    """Add a line, after closing any that a crash or a full disk left unfinished."""
    with path.open("a+b") as file:
        torn = False
        if file.tell():
            file.seek(-1, os.SEEK_END)
            torn = file.read(1) != b"\n"
        file.write(b"\n" * torn + json.dumps(line).encode() + b"\n")


def read(path: Path, offset: int = 0) -> list[tuple[Line, int]]:
    """The whole, undamaged lines from a byte offset on, each with the offset that follows it."""
    lines = []
    try:
        with path.open("rb") as file:
            file.seek(offset)
            for text in file:
                if not text.endswith(b"\n"):
                    break
                offset += len(text)
                try:
                    lines.append((json.loads(text), offset))
                except ValueError:
                    continue
    except FileNotFoundError:
        pass
    return lines
