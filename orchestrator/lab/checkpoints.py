"""Finished work of a study, under a key that covers everything it depends on.

Checkpoints are a cache. Their key covers the source code too, so another release computes them
again, from the stored labels.
"""

import hashlib
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from orchestrator.errors import RunError
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.storage.home import digest, file_name

_USE = "use.zip"


@cache
def source_digest(package: str) -> str:
    """A hash of the Python files of an imported top-level package or module."""
    module = sys.modules[package]
    folders = getattr(module, "__path__", None)
    files = [Path(module.__file__ or "")] if folders is None else []
    files += [file for folder in folders or () for file in sorted(Path(folder).rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def last_use(folder: Path) -> tuple[str, float] | None:
    """Which study last used a folder of checkpoints, and when. None for an earlier release's."""
    try:
        use = read_bundle(folder / _USE)
    except (OSError, ValueError):
        return None
    return use["study"], use["time"]


class Checkpoints:
    def __init__(self, home: Path, study: str, *causes: object) -> None:
        self._folder, self._study = home / "checkpoints", study
        self._claimed = ""
        self._key = digest(*causes)

    def depend_on(self, *sections: BaseModel | str) -> None:
        """Later work depends on these settings too; what came before stays valid without them."""
        parts = (s if isinstance(s, str) else dump_with_files(s, file_digest) for s in sections)
        self._key = digest(self._key, *parts)

    def load(self, name: str) -> Any | None:
        try:
            value = read_bundle(self._path(name))
            self._claim()
        except (OSError, ValueError):
            return None
        return value

    def save(self, name: str, value: object) -> None:
        try:
            self._claim()
            write_bundle(value, self._path(name))
        except OSError as error:
            raise RunError(
                f"cannot store a checkpoint in {self._folder}: {error.strerror or error}. "
                "The earlier work is kept."
            ) from error

    def _claim(self) -> None:
        if self._claimed != self._key:
            write_bundle(
                {"study": self._study, "time": time.time()}, self._folder / self._key / _USE
            )
            self._claimed = self._key

    def _path(self, name: str) -> Path:
        return self._folder / self._key / f"{file_name(name)}-{digest(name)[:6]}.zip"
