"""Sending the finished runs of a home's own database to another store.

Each is written out as a journal again, and then takes the road of any other. It gets a new id
there, and keeps the old one as a tag.
"""

import json
import logging
import re
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.data.credentials import written_secrets
from orchestrator.storage.home import file_name
from orchestrator.tracking.audits import alike, mark
from orchestrator.tracking.inventory import Tree, trees
from orchestrator.tracking.journal import JOURNAL_FORMAT, Journal, Line, append, journals_folder
from orchestrator.tracking.model import POLICY_PATH
from orchestrator.tracking.replay import (
    CONTEXT_TAG,
    KEY_TAG,
    ORIGIN_TAG,
    PARENT_TAG,
    send_journals,
    send_leftovers,
)
from orchestrator.tracking.store import Store, files_at, pages
from orchestrator.tracking.transit import escape_names
from orchestrator.tracking.trust import AUDIT_TAG, DIGEST_TAG, REFUTED

if TYPE_CHECKING:
    from mlflow import MlflowClient

_BATCH = 100  # parameters or tags, which is the most that one request may hold

_log = logging.getLogger("orchestrator")


def sync(home: Path, study: str | None = None) -> int:
    """Send what the store that is set now lacks, and return how many runs that was.

    That is every journal, and with a store other than the home's own database also its finished
    runs, or those of one ``study``.
    """
    store, sent = Store.of(home), send_journals(home)
    own = Store(store.home, None)
    if store.external is None or not own.database.exists():
        return sent
    with own.client() as source:
        send_leftovers(own, source)
        runs = [tree for tree in trees(source) if study in (None, tree.study) and tree.finished]
    for tree in reversed(runs):  # the oldest first, so that the versions keep their order
        with store.client() as target:
            if _has(target, tree) or _holds_a_secret(tree):
                continue
        with own.client() as source:
            _Export(own, source, tree).write(store)
        sent += send_journals(home)
    with store.client() as target:
        _carry_standing(store, target, runs)
    return sent


def _has(client: "MlflowClient", tree: Tree) -> bool:
    """Also if it has been deleted there."""
    from mlflow.entities import ViewType

    found = pages(client.search_experiments, view_type=ViewType.ALL)
    query = f"tags.`{KEY_TAG}` = '{_journal_name(tree)}/top'"
    return bool(client.search_runs([e.experiment_id for e in found], query, ViewType.ALL))


def _journal_name(tree: Tree) -> str:
    return file_name(tree.top.data.tags[KEY_TAG].removesuffix("/top"))


def _holds_a_secret(tree: Tree) -> bool:
    """Earlier releases logged the settings with any password that was in them."""
    for run in tree.runs:
        for key, text in run.data.params.items():
            words = re.findall(r'"((?:[^"\\]|\\.)*)"', text) if text.startswith("[") else []
            if next(written_secrets([text, words]), None):
                _log.warning(f"the run {tree.id} is not sent, as its {key} may hold a password")
                return True
    return False


@dataclass(frozen=True)
class _Export:
    store: Store
    client: "MlflowClient"
    tree: Tree

    def write(self, target: Store) -> None:
        """The journal appears whole, or not at all."""
        (journals := journals_folder(self.store.home)).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=journals.parent) as scratch:
            (draft := Journal(Path(scratch, "journal"))).files.mkdir(parents=True)
            header = {"experiment": self.tree.experiment, "store": target.name}
            append(draft.events, {"format": JOURNAL_FORMAT, **header})
            numbers = {run.info.run_id: number for number, run in enumerate(self.tree.runs)}
            for number, run in enumerate(self.tree.runs):
                parent = numbers.get(run.data.tags.get(PARENT_TAG), -1)
                for event in self._events(run, parent, draft.files / str(number)):
                    append(draft.events, {"run": number, "time_ms": run.info.start_time, **event})
            if not (place := journals / _journal_name(self.tree)).exists():
                draft.folder.rename(place)

    def _events(self, run: Any, parent: int, files: Path) -> Iterator[Line]:
        info, empty = run.info, {"kind": "log", "params": {}, "metrics": {}, "tags": {}, "step": 0}
        tags = {k: v for k, v in run.data.tags.items() if k not in (KEY_TAG, PARENT_TAG)}
        tags[ORIGIN_TAG] = info.run_id
        yield {"kind": "start", "name": info.run_name, "parent": parent, "tags": tags}
        params = list(run.data.params.items())
        for first in range(0, len(params), _BATCH):
            yield empty | {"params": dict(params[first : first + _BATCH])}
        moments: dict[tuple[int, int], dict[str, float]] = defaultdict(dict)
        for key in run.data.metrics:
            for metric in self.client.get_metric_history(info.run_id, key):
                moments[metric.timestamp, metric.step][key] = metric.value
        for (time_ms, step), metrics in sorted(moments.items()):
            yield empty | {"metrics": metrics, "step": step, "time_ms": time_ms}
        yield from map(_dataset, run.inputs.dataset_inputs)
        if (source := self.store.path_of(info.artifact_uri)) and source.is_dir():
            escape_names(shutil.copytree(source, files) / "record")
            yield {"kind": "artifacts", "files": files.name}
        for model in (m for m in self.tree.models if m.source_run_id == info.run_id):
            if model.status == "READY" and files_at(
                self.store, model.artifact_location
            ).list_artifacts(POLICY_PATH):
                yield self._policy(model, files.with_name(f"{files.name}-policy"))
        yield {"kind": "end", "status": info.status, "time_ms": info.end_time or info.start_time}

    def _policy(self, model: Any, files: Path) -> Line:
        files.mkdir()
        files_at(self.store, model.artifact_location).download_artifacts("", str(files))
        (files / POLICY_PATH).rename(files / "policy")
        if (example := files / "input_example.json").exists():
            example.rename(files / "example.json")
        requirements = (files / "requirements.txt").read_text(encoding="utf-8").splitlines()
        event = {"kind": "policy", "files": files.name, "requirements": requirements}
        for version in self.tree.versions_of(model.source_run_id):
            tags = {key: text for key, text in version.tags.items() if key != "promotion"}
            return event | {"name": version.name, "tags": tags}
        return event | {"name": self.tree.study, "register": False}


def _dataset(given: Any) -> Line:
    dataset, tags = given.dataset, {tag.key: tag.value for tag in given.tags}
    profile, address = json.loads(dataset.profile or "{}"), json.loads(dataset.source).get("uri")
    return {
        "kind": "dataset",
        "name": dataset.name,
        "digest": profile.get("digest", dataset.digest),
        "rows": profile.get("num_rows"),
        "schema": dataset.schema,
        "path": address and address.split("/", 2)[2],
        "context": tags.get(CONTEXT_TAG, "training"),
    }


def _carry_standing(store: Store, client: "MlflowClient", runs: list[Tree]) -> None:
    """A failed audit on either side holds for both. An alias goes only where there is none."""
    from orchestrator.publishing.standing import LastAudit

    copies = _copies(client, runs)
    for ours in (version for tree in runs for version in tree.versions):
        if (theirs := copies.get((ours.name, ours.run_id))) is None:
            continue
        twins = {v.version: v for v in alike(client, ours.name, ours.tags.get(DIGEST_TAG, "-"))}
        twins[theirs.version] = theirs = client.get_model_version(ours.name, theirs.version)
        failed = [v.tags for v in (ours, *twins.values()) if v.tags.get(AUDIT_TAG) == REFUTED]
        worst = max(failed, key=_audited, default=None)
        for version in twins.values() if worst else ():
            passed_since = version.tags.get("audit.cleared", "") > _audited(worst or {})
            if worst and version.tags.get(AUDIT_TAG) != REFUTED and not passed_since:
                tags = {k: v for k, v in worst.items() if k.startswith(AUDIT_TAG)}
                outcome = LastAudit(False, tags.get("audit.verdict", ""), time.time())
                mark(store, client, version, tags | {"certified": "false"}, outcome)
        taken = client.get_registered_model(ours.name).aliases
        for alias in set(ours.aliases) - set(taken):
            client.set_registered_model_alias(ours.name, alias, str(theirs.version))


def _audited(tags: Mapping[str, str]) -> str:
    return tags.get("audit.time", "")


def _copies(client: "MlflowClient", runs: list[Tree]) -> dict[tuple[str, str], Any]:
    """The other store's versions, by their name and the id that their run has in the home."""
    names = {tree.experiment for tree in runs}
    experiments = [e.experiment_id for e in pages(client.search_experiments) if e.name in names]
    query = f"tags.`{ORIGIN_TAG}` LIKE '%' AND tags.task LIKE '%'"
    sent = pages(client.search_runs, experiments, query) if experiments else ()
    origins = {run.info.run_id: run.data.tags[ORIGIN_TAG] for run in sent}
    versions = pages(client.search_model_versions)
    return {(v.name, origins[v.run_id]): v for v in versions if v.run_id in origins}
