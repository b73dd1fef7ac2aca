"""A policy's files on their way through a server, which keeps neither modes nor every name."""

import re
from pathlib import Path

# MLflow puts a file's name into an address as it is, so these would cut it short or change it.
_AWKWARD = re.compile(r"[#?%;\\]")
_ESCAPED = "~escaped~"


def escape_names(policy: Path) -> None:
    for path in list(policy.glob("files/*/*")):
        if _AWKWARD.search(path.name):
            safe = re.sub(f"~|{_AWKWARD.pattern}", lambda c: f"~{ord(c[0]):02x}", path.name)
            path.rename(path.with_name(_ESCAPED + safe))


def restore(policy: Path) -> None:
    """Give fetched files their names back, and let the programs among them run."""
    from orchestrator.settings.files import restore_programs

    for path in list(policy.glob(f"files/*/{_ESCAPED}*")):
        safe = path.name.removeprefix(_ESCAPED)
        name = re.sub("~(7e|23|3f|25|3b|5c)", lambda code: chr(int(code[1], 16)), safe)
        path.rename(path.with_name(name))
    restore_programs(policy)
