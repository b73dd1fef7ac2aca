"""Finding a policy: in a folder, or in MLflow."""

from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.publishing.policy import MANIFEST, Policy
from orchestrator.storage.home import resolve_home


def load_policy(where: str | Path, home: str | Path | None = None) -> Policy:
    """The policy of an output folder, a run id, ``name@alias`` or ``name/version``."""
    path = Path(where).expanduser()
    for folder in (path / "policy", path):
        if (folder / MANIFEST).is_file():
            return Policy.load(folder)
    if path.exists():
        raise InputError(f"{where} holds no policy: it is not the output folder of a study")
    from orchestrator.tracking import fetch_policy

    return Policy.load(fetch_policy(resolve_home(home), str(where)))
