"""The folder that holds all state, and safe ways to name and write files in it."""

import hashlib
import json
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.storage.job import current_job

HOME_FORMAT = 1


def resolve_home(home: str | Path | None = None) -> Path:
    """The given folder, else ``ORCHESTRATOR_HOME``, else ``.orchestrator``. Creates nothing."""
    folder = Path(home or os.environ.get("ORCHESTRATOR_HOME") or ".orchestrator")
    return lasting(folder, Path("~"))


def lasting(path: str | Path, base: Path) -> Path:
    """The absolute path. In a job's temporary folder, a relative one starts at ``base``."""
    job, given = current_job(), Path(path).expanduser()
    return (base.expanduser() / given if job and job.temporary_folder else given).resolve()


def results_folder(base: Path, name: str, out: str | Path | None) -> Path:
    """``out``, unless a file is in its way, or else a new folder under ``base``."""
    if out is None:
        return base / file_name(name) / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    folder = lasting(out, base)
    blocking = next(path for path in (folder, *folder.parents) if path.exists())
    if not blocking.is_dir():
        raise InputError(f"cannot write the results to {out}: {blocking} is a file")
    return folder


def open_home(home: str | Path | None = None) -> Path:
    """Create the home if it is new, and refuse one that a later release wrote."""
    folder = resolve_home(home)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the home {folder} is a file, not a folder")
    marker = folder / "home.json"
    if not marker.exists():
        with replacing(marker) as temporary:
            temporary.write_text(json.dumps({"format": HOME_FORMAT}))
    read_versioned(marker, HOME_FORMAT)
    return folder


def read_versioned(path: Path, newest: int) -> dict:
    """A stored JSON document, unless it is damaged or of a format that is newer than ours."""
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        version = int(document["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if version > newest:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {newest}. "
            "Upgrade grid-orchestrator."
        )
    return dict(document)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes ``path`` on success, so that no reader sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def digest(*parts: object) -> str:
    """A short key for JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def file_name(text: str) -> str:
    """Any text as one harmless path component.

    >>> file_name("../my study")
    'my-study'
    """
    return re.sub(r"[^\w.-]+", "-", text).strip(".-")[:60] or "study"
