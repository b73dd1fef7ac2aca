"""Where a policy's folder came from, in a file that travels with it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from orchestrator.storage.home import read_versioned, replacing

REGISTRATION_FILE = "registration.json"
REGISTRATION_FORMAT = 1


@dataclass(frozen=True)
class Registration:
    run_id: str
    name: str
    version: int | None
    """None for a policy that is not in the registry."""

    @classmethod
    def read(cls, policy: Path) -> Self | None:
        if not (policy / REGISTRATION_FILE).exists():
            return None
        stored = read_versioned(policy / REGISTRATION_FILE, REGISTRATION_FORMAT)
        return cls(stored["run_id"], stored["name"], stored["version"])

    def write(self, policy: Path) -> None:
        with replacing(policy / REGISTRATION_FILE) as temporary:
            temporary.write_text(json.dumps({"format": REGISTRATION_FORMAT, **asdict(self)}))
