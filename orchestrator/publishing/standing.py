"""A policy's identity and its last audit, which belongs to every copy of it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from orchestrator.settings.files import file_digest
from orchestrator.storage.home import digest, read_versioned, replacing

MANIFEST, AUDIT_FILE = "policy.json", "audit.json"
LAST_AUDIT_FORMAT = 1

_DECIDING = ("study", "task", "margin", "solve", "constraint")


def policy_digest(folder: Path) -> str:
    """The same for all policies that decide alike, whatever their certificates say."""
    manifest = json.loads((folder / MANIFEST).read_bytes())
    paths = [*folder.glob("*.npz"), *folder.glob("files/*/*")]
    files = {p.relative_to(folder).as_posix(): file_digest(p) for p in paths if p.is_file()}
    return digest([manifest.get(key) for key in _DECIDING], files)


def audit_file(home: Path, policy: str) -> Path:
    """Where a home keeps the last audit of the policy with this digest."""
    return home / "audits" / f"{policy}.json"


@dataclass(frozen=True)
class LastAudit:
    passed: bool
    verdict: str
    time: float
    """In seconds since 1970."""

    @classmethod
    def read(cls, path: Path) -> Self | None:
        if not path.exists():
            return None
        stored = read_versioned(path, LAST_AUDIT_FORMAT)
        return cls(stored["passed"], stored["verdict"], stored["time"])

    def write(self, path: Path) -> None:
        with replacing(path) as temporary:
            temporary.write_text(json.dumps({"format": LAST_AUDIT_FORMAT, **asdict(self)}))


def latest(*audits: LastAudit | None) -> LastAudit | None:
    return max(filter(None, audits), key=lambda audit: audit.time, default=None)
