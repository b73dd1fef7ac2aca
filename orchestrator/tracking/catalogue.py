"""Past runs and registered policies. Users' text is compared here, never put in a filter."""

import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.errors import InputError, RunError
from orchestrator.tracking.journal import journals
from orchestrator.tracking.model import POLICY_PATH, logged_model, versions
from orchestrator.tracking.replay import KEY_TAG, open_experiment, send_leftovers
from orchestrator.tracking.shortcut import look_up
from orchestrator.tracking.store import Store, error_code, pages
from orchestrator.tracking.transit import restore
from orchestrator.tracking.trust import AUDIT_TAG, DIGEST_TAG, REFUTED, audit_tags
from orchestrator.tracking.values import as_markdown, as_text, model_name

if TYPE_CHECKING:
    import pandas as pd
    from mlflow import MlflowClient

_METRICS = ("met", "margin", "failure_rate_bound", "cost_gap_percent", "simulations_new")
_TAGS = ("verdict", "output", "schedule")
_MEMBERS = ("members", "members_met")
_COLUMNS = ("id", "study", "start", "seconds", "status", *_METRICS, *_TAGS, "kind", *_MEMBERS)
_CLAIM = ("failure_rate_bound", "max_failure_rate")
_RUN_ID = re.compile("[0-9a-f]{32}")
_MODEL_LOCATION = re.compile(".*/(m-[0-9a-f]{32})/artifacts/?", re.DOTALL)


@dataclass(frozen=True)
class _Stored:
    """Where a policy's files are. They outlast its run and its experiment."""

    model_id: str
    location: str
    version: int | None = None
    audit: str | None = None
    verdict: str | None = None


@dataclass(frozen=True)
class Fetched:
    """A policy's folder in the home, and its standing in the registry."""

    folder: Path
    version: int | None
    refuted: bool
    """Whether it has failed its last audit."""
    verdict: str = ""


def list_runs(home: Path, study: str | None = None, limit: int = 20) -> "pd.DataFrame":
    """The top runs, newest first, with their verdicts. ``start`` is in UTC; a gap is NaN."""
    import pandas as pd

    rows = []
    if not _is_empty(Store.of(home)):
        with _client(home) as client:
            wanted = (row for row in _top_runs(client) if study in (None, row["study"]))
            rows = list(islice(wanted, max(limit, 0)))
    frame = pd.DataFrame(rows, columns=list(_COLUMNS))
    frame["start"] = pd.to_datetime(frame["start"], unit="ms", utc=True)
    return frame.astype(dict.fromkeys(("seconds", *_METRICS, *_MEMBERS), float))


def fetch_policy(home: Path, reference: str) -> Path:
    """The folder, in the home, of the policy of a run id, ``name@alias`` or ``name/version``."""
    return fetch(home, reference).folder


def fetch(home: Path, reference: str) -> Fetched:
    store = Store.of(home)
    named = re.fullmatch(r"(?:models:/)?(.+)(?:@([\w-]+)|/(\d{1,9}|latest))", reference, re.DOTALL)
    if not (named or _RUN_ID.fullmatch(reference)):
        raise InputError(f"{reference!r} is not a folder, a run id, name@alias or name/version")
    if _is_empty(store):
        raise InputError(f"There is no policy {reference!r}: {store.home} has no runs yet")
    model = _at_hand(store, model_name(named[1]), named[2], named[3]) if named else None
    if model is None:
        with _client(home) as client:
            if named:
                model = _registered(client, model_name(named[1]), named[2], named[3])
            else:
                model = _of_run(client, reference)
            if not _copy(store, model).is_dir():
                _download(store, model.location, _copy(store, model), reference)
    restore(folder := _copy(store, model))  # also a copy that an earlier release fetched
    return Fetched(folder, model.version, model.audit == REFUTED, model.verdict or "")


def version_of(home: Path, name: str, run_id: str) -> int | None:
    """The version of ``name`` that a run registered, if it did."""
    if not _RUN_ID.fullmatch(run_id):
        raise InputError(f"{run_id!r} is not a run id")
    with _client(home) as client:
        return max(versions(client, model_name(name), run_id), default=None)


def aliased(home: Path, name: str, alias: str) -> int | None:
    """The version of ``name`` that has the alias, if one does."""
    with _client(home) as client, _unless_missing():
        version = client.get_registered_model(model_name(name)).aliases.get(alias)
        return None if version is None else int(version)
    return None


def set_alias(home: Path, name: str, alias: str, version: int) -> None:
    """Move an alias, such as ``champion``, to a version of ``name``."""
    if not re.fullmatch(r"(?!latest$|v\d+$)[\w-]{1,255}", alias, re.IGNORECASE):
        raise InputError(
            f"{alias!r} cannot be an alias: use letters, digits, - and _, and not latest or v1"
        )
    with _client(home) as client:
        with _unless_missing():
            client.set_registered_model_alias(model_name(name), alias, str(version))
            return
        raise InputError(f"There is no version {version} of the policy {name!r}")


def tag_version(home: Path, name: str, version: int, key: str, text: str) -> None:
    with _client(home) as client:
        client.set_model_version_tag(model_name(name), str(version), key, text)


def log_audit(
    home: Path,
    study: str,
    version: int,
    record: Path,
    certified: bool,
    figures: Mapping[str, float],
    tags: Mapping[str, str],
) -> str:
    """Record an audit as a run beside the study's, and in every version that decides as this one.

    ``record`` is the home's file of it. A copy joins their files, for MLflow's own loader. Returns
    the run's id.
    """
    from orchestrator.publishing.standing import AUDIT_FILE, LastAudit

    audit = LastAudit.read(record)
    assert audit is not None
    passed, verdict = audit.passed, audit.verdict
    name, now_ms = model_name(study), time.time_ns() // 1_000_000
    texts = {
        **{key: as_text(text) for key, text in tags.items()},
        KEY_TAG: f"audit-{now_ms}/top",
        "kind": "audit",
        "study": as_text(study),
        "policy": f"{name}/{version}",
        "result": "audit passed" if passed else "audit failed",
        "verdict": verdict,
        "mlflow.note.content": as_markdown(verdict),
    }
    with _client(home) as client:
        from mlflow.entities import Metric

        metrics = [Metric(k, v, now_ms, 0) for k, v in {**figures, "met": float(passed)}.items()]
        experiment = open_experiment(Store.of(home), client, as_text(study)[:500])
        # A deleted experiment takes no runs, and its policies are still in use.
        place = experiment.experiment_id if experiment.lifecycle_stage == "active" else "0"
        run_id = client.create_run(place, now_ms, texts, f"audit of version {version}").info.run_id
        client.log_batch(run_id, metrics, synchronous=True)
        client.set_terminated(run_id)
        alike = client.search_model_versions(f"tags.{DIGEST_TAG} = '{record.stem}'")
        numbers = {str(version), *(str(found.version) for found in alike if found.name == name)}
        with tempfile.TemporaryDirectory() as scratch:
            audit.write(copy := Path(scratch, AUDIT_FILE))
            for number in sorted(numbers):
                # Another version's own certificate may have missed, which no audit mends.
                own = client.get_model_version(name, number).tags
                bound, target = (float(own.get(key, 0)) for key in _CLAIM)
                stands = certified and bound <= target
                for key, text in audit_tags(passed, stands, verdict, run_id).items():
                    client.set_model_version_tag(name, number, key, text)
                location = client.get_model_version_download_uri(name, number)
                _files_at(Store.of(home), location).log_artifact(str(copy), POLICY_PATH)
    return str(run_id)


def settle(home: Path) -> None:
    """Send what killed drivers left in the home, so that none of their runs stays running."""
    if journals(home):
        with suppress(InputError, RunError), _client(home):
            pass


def _copy(store: Store, model: _Stored) -> Path:
    return store.home / "tracking" / "policies" / Path(model.model_id).name


def _at_hand(store: Store, name: str, alias: str | None, version: str | None) -> _Stored | None:
    """A version in the home's own database of which the home has a copy, if nothing is unsent."""
    if store.external or journals(store.home):
        return None
    row = look_up(store.database, name, alias, version)
    if not (row and (found := _MODEL_LOCATION.fullmatch(row[1] or ""))):
        return None
    model = _Stored(found[1], row[1], row[0], *row[2:])
    return model if _copy(store, model).is_dir() else None


def _is_empty(store: Store) -> bool:
    return store.external is None and not store.database.exists() and not journals(store.home)


@contextmanager
def _client(home: Path) -> Iterator["MlflowClient"]:
    store = Store.of(home)
    with store.client() as client:
        send_leftovers(store, client)
        yield client


@contextmanager
def _unless_missing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if error_code(error) != "RESOURCE_DOES_NOT_EXIST":
            raise


def _top_runs(client: "MlflowClient") -> Iterator[dict[str, Any]]:
    names = {found.experiment_id: found.name for found in pages(client.search_experiments)}
    query = f"tags.`{KEY_TAG}` LIKE '%/top'"
    for run in pages(client.search_runs, list(names), query, max_results=100):
        info, tags = run.info, run.data.tags
        counts = [run.data.metrics.get(f"members.{n}") for n in ("met", "missed", "failed")]
        yield {
            "id": info.run_id,
            "study": tags.get("study", names[info.experiment_id]),
            "start": info.start_time,
            "seconds": (info.end_time - info.start_time) / 1000 if info.end_time else None,
            "status": info.status,
            **{name: run.data.metrics.get(name) for name in _METRICS},
            **{name: tags.get(name, "") for name in _TAGS},
            "kind": tags.get("kind", "study"),
            "members": None if None in counts else sum(counts),
            "members_met": counts[0],
        }


def _of_run(client: "MlflowClient", run_id: str) -> _Stored:
    for version in client.search_model_versions(f"run_id = '{run_id}'"):
        if stored := _of_version(client, version):
            return stored
    with _unless_missing():
        info = client.get_run(run_id).info
        model = logged_model(client, info.experiment_id, run_id)
        if model is None or model.status != "READY":
            raise InputError(f"The run {run_id} ({info.run_name}, {info.status}) has no policy")
        return _Stored(model.model_id, model.artifact_location)
    raise InputError(f"There is no run {run_id}; `orchestrator runs` lists them")


def _of_version(client: "MlflowClient", version: Any) -> _Stored | None:
    """From the registry alone, which deleting runs and experiments leaves as it is."""
    location = client.get_model_version_download_uri(version.name, str(version.version))
    found = _MODEL_LOCATION.fullmatch(location)
    audit = version.tags.get(AUDIT_TAG)
    number = int(version.version)
    return _Stored(found[1], location, number, audit, version.description) if found else None


def _registered(
    client: "MlflowClient", name: str, alias: str | None, version: str | None
) -> _Stored:
    entry = None
    with _unless_missing():
        entry = client.get_registered_model(name)
    if entry is None:
        known = ", ".join(found.name for found in client.search_registered_models(max_results=20))
        raise InputError(f"No policy is registered as {name!r}. Registered: {known or 'none'}")
    newest = max((int(found.version) for found in entry.latest_versions), default=0)
    if "latest" in (alias, version):
        version = str(newest)
    elif alias is not None:
        if alias not in entry.aliases:
            known = ", ".join(["latest", *sorted(entry.aliases)])
            raise InputError(f"The policy {name!r} has no alias {alias!r}. It has: {known}")
        version = entry.aliases[alias]
    with _unless_missing():
        found = client.get_model_version(name, version)
        if stored := _of_version(client, found):
            return stored
        if not _RUN_ID.fullmatch(found.run_id or ""):
            raise InputError(f"Version {version} of {name!r} is not the policy of a run")
        return _of_run(client, found.run_id)
    raise InputError(f"The policy {name!r} has no version {version}. The newest is {newest}")


def _files_at(store: Store, location: str) -> Any:
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    return get_artifact_repository(location, tracking_uri=store.uri)


def _download(store: Store, location: str, folder: Path, reference: str) -> None:
    repository = _files_at(store, location)
    if not repository.list_artifacts(POLICY_PATH):
        raise InputError(f"The files of the policy {reference!r} are missing from {location}")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        downloaded = Path(repository.download_artifacts(POLICY_PATH, scratch))
        restore(downloaded)
        try:
            downloaded.rename(folder)
        except OSError:
            # Another process may have fetched the same policy meanwhile.
            if not folder.is_dir():
                raise
