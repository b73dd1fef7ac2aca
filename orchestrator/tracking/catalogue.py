"""Past runs and registered policies. Users' text is compared here, never put in a filter."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.errors import InputError, RunError
from orchestrator.storage.registration import Registration
from orchestrator.tracking.journal import journals
from orchestrator.tracking.model import POLICY_PATH, logged_model, versions
from orchestrator.tracking.replay import KEY_TAG, ORIGIN_TAG, PARENT_TAG, send_leftovers
from orchestrator.tracking.shortcut import look_up
from orchestrator.tracking.store import Store, error_code, files_at, pages
from orchestrator.tracking.transit import restore
from orchestrator.tracking.trust import AUDIT_TAG, REFUTED
from orchestrator.tracking.values import model_name

if TYPE_CHECKING:
    import pandas as pd
    from mlflow import MlflowClient

RECORD_PATH = "record"  # among a run's artifacts
RUN_ID = re.compile("[0-9a-f]{32}")

_METRICS = ("met", "margin", "failure_rate_bound", "cost_gap_percent", "simulations_new")
_TAGS = ("verdict", "output", "schedule")
_MEMBERS = ("members", "members_met")
_COLUMNS = ("id", "study", "start", "seconds", "status", *_METRICS, *_TAGS, "kind", *_MEMBERS)
_MODEL_LOCATION = re.compile(".*/(m-[0-9a-f]{32})/artifacts/?", re.DOTALL)


@dataclass(frozen=True)
class _Stored:
    """Where a policy's files are. They outlast its run and its experiment."""

    model_id: str
    location: str
    registration: Registration | None = None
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
    if not is_empty(Store.of(home)):
        with connected(home) as client:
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
    if not (named or RUN_ID.fullmatch(reference)):
        raise InputError(f"{reference!r} is not a folder, a run id, name@alias or name/version")
    if is_empty(store):
        raise InputError(f"There is no policy {reference!r}: {store.home} has no runs yet")
    model = _at_hand(store, model_name(named[1]), named[2], named[3]) if named else None
    if model is None:
        with connected(home) as client:
            if named:
                model = _registered(client, model_name(named[1]), named[2], named[3])
            else:
                model = _of_run(client, reference)
            copy = copy_of(store, model.model_id)
            if not (copy.is_dir() or _download(store, model.location, POLICY_PATH, copy)):
                raise InputError(
                    f"The files of the policy {reference!r} are missing from {model.location}"
                )
    restore(folder := copy_of(store, model.model_id))  # also a copy that an earlier release fetched
    if model.registration and model.registration != Registration.read(folder):
        with suppress(OSError):  # the home may be read-only
            model.registration.write(folder)
    version = model.registration.version if model.registration else None
    return Fetched(folder, version, model.audit == REFUTED, model.verdict or "")


def version_of(home: Path, name: str, run_id: str) -> int | None:
    """The version of ``name`` that a run registered, if it did."""
    if not RUN_ID.fullmatch(run_id):
        raise InputError(f"{run_id!r} is not a run id")
    with connected(home) as client:
        return max(versions(client, model_name(name), run_id), default=None)


def aliased(home: Path, name: str, alias: str) -> int | None:
    """The version of ``name`` that has the alias, if one does."""
    with connected(home) as client, _unless_missing():
        version = client.get_registered_model(model_name(name)).aliases.get(alias)
        return None if version is None else int(version)
    return None


def set_alias(home: Path, name: str, alias: str, version: int) -> None:
    """Move an alias, such as ``champion``, to a version of ``name``."""
    if not re.fullmatch(r"(?!latest$|v\d+$)[\w-]{1,255}", alias, re.IGNORECASE):
        raise InputError(
            f"{alias!r} cannot be an alias: use letters, digits, - and _, and not latest or v1"
        )
    with connected(home) as client:
        with _unless_missing():
            client.set_registered_model_alias(model_name(name), alias, str(version))
            return
        raise InputError(f"There is no version {version} of the policy {name!r}")


def tag_version(home: Path, name: str, version: int, key: str, text: str) -> None:
    with connected(home) as client:
        client.set_model_version_tag(model_name(name), str(version), key, text)


def fetch_record(home: Path, run_id: str) -> Path:
    """The folder, in the home, of what it takes to repeat a run."""
    store = Store.of(home)
    if (folder := records_folder(store.home) / run_id).is_dir():
        return folder
    if is_empty(store):
        raise InputError(f"There is no run {run_id}: {store.home} has no runs yet")
    with connected(home) as client:
        run = _run(client, run_id)
        if not _download(store, run.info.artifact_uri, RECORD_PATH, folder):
            raise InputError(f"The run {run_id} cannot be repeated: {_why_no_record(run)}")
    return folder


def records_folder(home: Path) -> Path:
    return home / "tracking" / "records"


def _why_no_record(run: Any) -> str:
    kind = run.data.tags.get("kind")
    if kind == "sweep":
        return "it is a sweep. Give the id of one of its members."
    if kind == "audit":
        return "it is an audit. Its table is among its artifacts, for `orchestrator audit`."
    if kind:
        return f"it is a {kind} within the run {run.data.tags.get(PARENT_TAG)}."
    return "it has no record, as in releases that kept none. Run its study file instead."


def settle(home: Path) -> None:
    """Send what killed drivers left in the home, so that none of their runs stays running."""
    if journals(home):
        with suppress(InputError, RunError), connected(home):
            pass


def copy_of(store: Store, model_id: str) -> Path:
    """Where the home keeps a policy that it has fetched."""
    return store.home / "tracking" / "policies" / Path(model_id).name


def _at_hand(store: Store, name: str, alias: str | None, version: str | None) -> _Stored | None:
    """A version in the home's own database of which the home has a copy, if nothing is unsent."""
    if store.external or journals(store.home):
        return None
    row = look_up(store.database, name, alias, version)
    if not (row and (found := _MODEL_LOCATION.fullmatch(row[1] or ""))):
        return None
    model = _Stored(found[1], row[1], Registration(row[4], name, row[0]), *row[2:4])
    return model if copy_of(store, model.model_id).is_dir() else None


def is_empty(store: Store) -> bool:
    return store.external is None and not store.database.exists() and not journals(store.home)


@contextmanager
def connected(home: Path) -> Iterator["MlflowClient"]:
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


def _run(client: "MlflowClient", run_id: str) -> Any:
    """Also by the id that it had in the home from which it was sent."""
    with _unless_missing():
        return client.get_run(run_id)
    experiments = [found.experiment_id for found in pages(client.search_experiments)]
    for run in client.search_runs(experiments, f"tags.`{ORIGIN_TAG}` = '{run_id}'"):
        return run
    raise InputError(f"There is no run {run_id}; `orchestrator runs` lists them")


def _of_run(client: "MlflowClient", run_id: str) -> _Stored:
    for version in client.search_model_versions(f"run_id = '{run_id}'"):
        if stored := _of_version(client, version):
            return stored
    info = _run(client, run_id).info
    if info.run_id != run_id:
        return _of_run(client, info.run_id)
    model = logged_model(client, info.experiment_id, run_id)
    if model is None or model.status != "READY":
        raise InputError(f"The run {run_id} ({info.run_name}, {info.status}) has no policy")
    return _Stored(model.model_id, model.artifact_location)


def _of_version(client: "MlflowClient", version: Any) -> _Stored | None:
    """From the registry alone, which deleting runs and experiments leaves as it is."""
    location = client.get_model_version_download_uri(version.name, str(version.version))
    found = _MODEL_LOCATION.fullmatch(location)
    audit = version.tags.get(AUDIT_TAG)
    place = Registration(version.run_id, version.name, int(version.version))
    return _Stored(found[1], location, place, audit, version.description) if found else None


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
        if not RUN_ID.fullmatch(found.run_id or ""):
            raise InputError(f"Version {version} of {name!r} is not the policy of a run")
        return _of_run(client, found.run_id)
    raise InputError(f"The policy {name!r} has no version {version}. The newest is {newest}")


def _download(store: Store, location: str, path: str, folder: Path) -> bool:
    """Whether there are files under the path."""
    repository = files_at(store, location)
    if not repository.list_artifacts(path):
        return False
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        downloaded = Path(repository.download_artifacts(path, scratch))
        restore(downloaded)
        try:
            downloaded.rename(folder)
        except OSError:
            # Another process may have fetched the same files meanwhile.
            if not folder.is_dir():
                raise
    return True
