"""Finding a policy: in a folder, or in MLflow."""

import json
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.publishing.policy import MANIFEST, Policy
from orchestrator.storage.home import resolve_home
from orchestrator.tracking import Fetched, fetch, list_runs, warn_if_uncertified

_RUNS_SEARCHED = 1000


def load_policy(where: str | Path, home: str | Path | None = None) -> Policy:
    """The policy of an output folder, a run id, ``name@alias`` or ``name/version``.

    One that is not certified, or has failed its last audit, logs a warning.
    """
    policy, fetched = find_policy(where, home)
    warn_if_uncertified(str(where), policy.certificate, bool(fetched and fetched.refuted))
    return policy


def find_policy(where: str | Path, home: str | Path | None) -> tuple[Policy, Fetched | None]:
    """With its place in MLflow, if it came from there."""
    path = Path(where).expanduser()
    for folder in (path / "policy", path):
        if (folder / MANIFEST).is_file():
            return Policy.load(folder), None
    if path.exists():
        raise InputError(f"{where} holds no policy: it is not the output folder of a study")
    fetched = fetch(resolve_home(home), str(where))
    return Policy.load(fetched.folder), fetched


def registration(folder: str | Path, home: Path) -> Fetched | None:
    """What the run that wrote an output folder has in this home's MLflow."""
    path = Path(folder).expanduser().resolve()
    summary = (path.parent if (path / MANIFEST).is_file() else path) / "summary.json"
    try:
        written = json.loads(summary.read_bytes())
        if (run_id := written["run_id"]) is None:  # MLflow was down, and may have the run by now
            runs = list_runs(home, written["study"], limit=_RUNS_SEARCHED)
            run_id = next(iter(runs["id"][runs["output"] == written["output"]]), "")
        return fetch(home, run_id)
    except (InputError, OSError, ValueError, KeyError):
        return None
