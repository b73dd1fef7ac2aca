"""Finding a policy, in a folder or in MLflow, with all that the home knows of it."""

import json
import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import MANIFEST, LastAudit, audit_file, policy_digest
from orchestrator.sections import TaskSettings
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.settings.registry import task_class
from orchestrator.storage.home import resolve_home
from orchestrator.storage.registration import Registration
from orchestrator.study.records import read_record
from orchestrator.tracking import Fetched, fetch, list_runs, warn_if_uncertified

_RUNS_SEARCHED = 1000

_log = logging.getLogger("orchestrator")


def load_policy(where: str | Path, home: str | Path | None = None) -> Policy:
    """The policy of an output folder, a run id, ``name@alias`` or ``name/version``.

    One that is not certified, or has failed its last audit, logs a warning.
    """
    policy, _ = find_policy(where, home)
    warn_if_uncertified(str(where), policy)
    return policy


def find_policy(where: str | Path, home: str | Path | None) -> tuple[Policy, Fetched | None]:
    """With its place in MLflow, if it came from there."""
    path, home = Path(where).expanduser(), resolve_home(home)
    for folder in (path / "policy", path):
        if (folder / MANIFEST).is_file():
            verdict = str(_summary(folder).get("verdict", ""))
            policy = _audited(replace(Policy.load(folder), verdict=verdict), home)
            return replace(policy, todays_settings=_todays_settings(policy, home)), None
    if path.exists():
        raise InputError(f"{where} holds no policy: it is not the output folder of a study")
    fetched = fetch(home, str(where))
    policy = standing(fetched, home)
    return replace(policy, todays_settings=_todays_settings(policy, home)), fetched


def standing(fetched: Fetched, home: Path) -> Policy:
    """A registered policy, with its last audit."""
    policy = _audited(replace(Policy.load(fetched.folder), verdict=fetched.verdict), home)
    if fetched.refuted:  # the registry outranks any file, as other homes write to it too
        return replace(policy, audit=LastAudit(False, "", math.inf))
    return policy


def _audited(policy: Policy, home: Path) -> Policy:
    assert policy.folder is not None
    return replace(policy, audit=LastAudit.read(audit_file(home, policy_digest(policy.folder))))


def _todays_settings(policy: Policy, home: Path) -> TaskSettings | None:
    """Where a file of the simulator is gone, or was never seen by this home, its copy stands."""
    origins, changed = read_record(home, policy.study).files, dict[str, str]()

    def today(copy: Path) -> str:
        origin = Path(origins.get(content := file_digest(copy), copy))
        if origin.is_file() and origin != copy and file_digest(origin) != content:
            changed[str(origin)] = str(copy)
            return str(origin)
        return str(copy)

    kind = task_class(policy.settings.kind)
    content, todays = (dump_with_files(policy.settings, way) for way in (str, today))
    keys = [key for key in kind.simulator_keys or content if content[key] != todays[key]]
    if not keys:
        return None
    _log.warning(
        f"the simulator has changed since this policy was made ({', '.join(changed)}). Audits and "
        "verification use it as it is now. Run the study again for a certificate on it."
    )
    return kind.Settings.model_validate(content | {key: todays[key] for key in keys})


def registration(folder: str | Path, home: Path) -> Fetched | None:
    """What the run that wrote a policy's folder has in this home's MLflow."""
    path = Path(folder).expanduser().resolve()
    written = _summary(path := path if (path / MANIFEST).is_file() else path / "policy")
    try:
        if own := Registration.read(path):
            return fetch(home, own.run_id)
        if (run_id := written["run_id"]) is None:  # MLflow was down, and may have the run by now
            runs = list_runs(home, written["study"], limit=_RUNS_SEARCHED)
            run_id = next(iter(runs["id"][runs["output"] == written["output"]]), "")
        return fetch(home, run_id)
    except (InputError, OSError, KeyError):
        return None


def _summary(policy: Path) -> dict[str, Any]:
    """Of the output folder that holds a policy's, if there is one."""
    try:
        return dict(json.loads((policy.absolute().parent / "summary.json").read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}
