"""Output folders. Only what we can show that we wrote is ever replaced."""

import base64
import json
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError
from orchestrator.lab.best_so_far import FILE as BEST_SO_FAR
from orchestrator.lab.best_so_far import is_best_so_far
from orchestrator.publishing.standing import AUDIT_FILE, MANIFEST
from orchestrator.sections import Study
from orchestrator.settings.files import file_digest, files_of
from orchestrator.storage.registration import REGISTRATION_FILE

SUMMARY = "summary.json"
OF_A_STUDY = ("policy", "plots", "decisions.parquet", "equations.csv", "report.html", SUMMARY)
OF_A_SWEEP = ("members.csv", "cost-against-risk.png", "report.html", SUMMARY)

_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "__pycache__"}  # which other programs leave
_HASH_LENGTH = 16


def contents(folder: Path, entries: Iterable[str] = (".",)) -> dict[str, str]:
    """What the summary records of the files beside it."""
    return {name: _hash(folder / name) for e in entries for name in _files(folder / e, folder)}


def require_replaceable(folder: Path, entries: Iterable[str], studies: Iterable[Study]) -> None:
    """Refuse, before any work is done, a folder in which a user's file stands in the way."""
    entries, written = list(entries), _Written(folder)
    kind, other = ("study", "sweep") if "policy" in entries else ("sweep", "study")
    if other in written.summary:
        raise InputError(f"{folder} holds the results of a {other}, which would be replaced")
    for path in {path for study in studies for path in files_of(study.task)}:
        if any(path.is_relative_to(folder / entry) for entry in entries):
            raise InputError(f"{path} is an input, and would be replaced. Choose another --out.")
    theirs = [name for entry in entries for name in written.foreign(entry)]
    if kind == "study" and (folder / BEST_SO_FAR).exists():
        theirs += [] if is_best_so_far(folder / BEST_SO_FAR) else [BEST_SO_FAR]
    if theirs:
        raise InputError(
            f"{folder / theirs[0]} is not as a {kind} wrote it, and would be replaced. Move it, "
            "or choose another --out."
        )


@contextmanager
def staged(folder: Path, warn: Callable[[str], None]) -> Iterator[Path]:
    """A draft whose entries replace those of the last run, once all are written."""
    token = secrets.token_hex(4)
    (draft := folder / f".{token}.part").mkdir(parents=True)
    try:
        yield draft
        written, new = _Written(folder), {entry.name for entry in draft.iterdir()}
        outdated = {name.partition("/")[0] for name in written.summary.get("files", ())} - new
        for name in sorted(new | outdated, key=lambda name: name == SUMMARY):
            place, theirs = folder / name, written.foreign(name)
            if theirs and name in new:  # it came while the run was under way
                place.rename(kept := folder / f"{place.stem}.{token}{place.suffix}")
                warn(f"{folder / theirs[0]} is yours, so {name} was moved to {kept}")
            elif not theirs and (place.is_dir() or (name in outdated and place.exists())):
                place.rename(draft / f"{name}.old")
            if name in new:
                (draft / name).replace(place)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def remove_written(folder: Path) -> None:
    """Delete what a study or a sweep wrote. A file of the user's stays, and so its folders."""
    written = _Written(folder)
    names = {*written.summary.get("files", ()), *OF_A_STUDY, *OF_A_SWEEP}
    entries = {name.partition("/")[0] for name in names}
    theirs = {name for entry in entries for name in written.foreign(entry)}
    ours = {name for entry in entries for name in _files(folder / entry, folder)} - theirs
    for name in sorted(ours, key=lambda name: name == SUMMARY) if written.summary else ():
        (folder / name).unlink()
    for path in sorted([folder, *folder.rglob("*")], reverse=True):
        if path.is_dir() and not path.is_symlink() and not _files(path, folder):
            shutil.rmtree(path)


class _Written:
    """What an earlier run has put into a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.summary = folder, read_summary(folder)
        # A run that was killed may have moved only some of its draft into place.
        self._drafts = [found for draft in folder.glob(".*.part") if (found := read_summary(draft))]

    def foreign(self, entry: str) -> list[str]:
        """The files of an entry that are not ours."""
        place = self._folder / entry
        if not (self.summary or self._drafts):
            return [entry] if place.exists() else []
        return [name for name in _files(place, self._folder) if not self._is_ours(name)]

    def _is_ours(self, name: str) -> bool:
        if name in (SUMMARY, f"policy/{AUDIT_FILE}", f"policy/{REGISTRATION_FILE}"):
            return bool(self.summary) or name != SUMMARY
        recorded = {found.get("files", {}).get(name) for found in (self.summary, *self._drafts)}
        if _hash(self._folder / name) in recorded:
            return True
        return bool(self.summary) and "files" not in self.summary and self._unrecorded(name)

    def _unrecorded(self, name: str) -> bool:
        """Earlier releases kept no list. Their report holds its plots, and their policy names its
        files."""
        path, parts = self._folder / name, name.split("/")
        with suppress(OSError, ValueError):
            if parts[0] == "plots":
                page = (self._folder / "report.html").read_bytes()
                return path.suffix == ".png" and base64.b64encode(path.read_bytes()) in page
            if parts[0] == "policy":
                manifest = (self._folder / "policy" / MANIFEST).read_text(encoding="utf-8")
                own = len(parts) == 2 and (path.name == MANIFEST or path.suffix == ".npz")
                return own or json.dumps("/".join(parts[1:])) in manifest
            return name != "equations.csv"
        return False


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty unless it is a study's or a sweep's."""
    with suppress(OSError, ValueError, TypeError):
        found = json.loads((folder / SUMMARY).read_bytes())
        if {"format", "verdict", "output", "run_id"} <= set(found):
            return dict(found)
    return {}


def _files(place: Path, folder: Path) -> list[str]:
    paths = [path.relative_to(folder) for path in (place, *place.rglob("*")) if path.is_file()]
    return sorted(path.as_posix() for path in paths if not _LITTER & set(path.parts))


def _hash(path: Path) -> str:
    return file_digest(path)[:_HASH_LENGTH]
