"""The files that settings refer to."""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

# How a script, a Linux program and a macOS program begin.
_PROGRAM_STARTS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


def dump_with_files(
    settings: BaseModel,
    stand_in: Callable[[Path], str],
    *,
    as_given: bool = False,
    brief: bool = False,
) -> Any:
    """The settings as JSON values, with each file replaced by what ``stand_in`` gives for it.

    ``as_given`` leaves the defaults out, so that whoever loads them can tell what was asked for.
    ``brief`` leaves out all that equals its default, so that a new setting changes no key.
    """

    def walk(value: Any) -> Any:
        if isinstance(value, Path):
            return stand_in(value)
        if isinstance(value, dict):
            return {key: walk(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [walk(item) for item in value]
        return value

    content = settings.model_dump(by_alias=True, exclude_unset=as_given, exclude_defaults=brief)
    return to_jsonable_python(walk(content))


def files_of(settings: BaseModel) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> str:
        found.append(path)
        return ""

    dump_with_files(settings, note)
    return found


def copier(folder: Path) -> Callable[[Path], str]:
    """A stand-in that copies each file into ``folder``, and gives its path from there."""
    origins: dict[Path, int] = {}
    copied: set[Path] = set()

    def copy(path: Path) -> str:
        # Files of one folder stay together, so that they can still find each other.
        inside = Path("files", str(origins.setdefault(path.parent, len(origins))), path.name)
        if path not in copied:
            (folder / inside).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / inside)
            copied.add(path)
        return inside.as_posix()

    return copy


def restore_programs(folder: Path) -> None:
    """Let the programs among a ``copier``'s files run again: servers keep content, not modes."""
    for path in folder.glob("files/*/*"):
        with suppress(OSError), path.open("rb") as file:  # the folder may be read-only
            if file.read(4).startswith(_PROGRAM_STARTS) and not path.stat().st_mode & 0o100:
                mode = path.stat().st_mode
                path.chmod(mode | (mode & 0o444) >> 2)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
