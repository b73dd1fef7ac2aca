"""An audit as a run beside its study's, and its outcome on the versions that it concerns."""

import shutil
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.tracking.catalogue import connected
from orchestrator.tracking.model import POLICY_PATH
from orchestrator.tracking.replay import KEY_TAG, dataset_input, mark_table, open_experiment
from orchestrator.tracking.store import Store, files_at
from orchestrator.tracking.tables import write_table
from orchestrator.tracking.trust import AUDIT_TAG, DIGEST_TAG, REFUTED, audit_tags
from orchestrator.tracking.values import as_markdown, as_text, model_name

if TYPE_CHECKING:
    import pandas as pd
    from mlflow import MlflowClient

    from orchestrator.publishing.standing import LastAudit

_CLAIM = ("failure_rate_bound", "max_failure_rate")


@dataclass(frozen=True)
class AuditRun:
    study: str
    version: int
    policy_digest: str
    outcome: "LastAudit"
    settles: bool
    """Whether it takes the place of a failed audit."""
    certified: bool
    """Whether the policy is, after it."""
    figures: Mapping[str, float]
    tags: Mapping[str, str]
    table: Path
    """The file of the instances."""
    rows: int
    failed: "pd.DataFrame"


def log_audit(home: Path, audit: AuditRun) -> str:
    """Returns the run's id. The versions come first, since a failure must not wait for files."""
    from orchestrator.settings.files import file_digest

    store, name, now_ms = Store.of(home), model_name(audit.study), time.time_ns() // 1_000_000
    passed, verdict, digest = audit.outcome.passed, audit.outcome.verdict, file_digest(audit.table)
    tags = {
        **{key: as_text(text) for key, text in audit.tags.items()},
        KEY_TAG: f"audit-{now_ms}/top",
        "kind": "audit",
        "study": as_text(audit.study),
        "policy": f"{name}/{audit.version}",
        "result": "audit passed" if passed else "audit failed",
        "verdict": verdict,
        "dataset_digest": digest,
        "mlflow.note.content": as_markdown(verdict),
    }
    with connected(home) as client, tempfile.TemporaryDirectory() as scratch:
        from mlflow.entities import Metric

        figures = {**audit.figures, "met": float(passed)}
        experiment = open_experiment(store, client, as_text(audit.study)[:500])
        # A deleted experiment takes no runs, and its policies are still in use.
        place = experiment.experiment_id if experiment.lifecycle_stage == "active" else "0"
        title = f"audit of version {audit.version}"
        run_id = str(client.create_run(place, now_ms, tags, title).info.run_id)
        metrics = [Metric(key, value, now_ms, 0) for key, value in figures.items()]
        client.log_batch(run_id, metrics, synchronous=True)
        client.set_terminated(run_id)
        _mark_versions(store, client, audit, run_id)

        path = f"instances{audit.table.suffix.lower()}"
        shutil.copyfile(audit.table, Path(scratch, path))
        failed = write_table(audit.failed, Path(scratch), "failed")
        client.log_artifacts(run_id, scratch)
        mark_table(client, run_id, failed)
        dataset = {"name": "instances", "digest": digest, "rows": audit.rows, "path": path}
        client.log_inputs(run_id, [dataset_input(dataset | {"context": "audit"}, run_id)])
    return run_id


def alike(client: "MlflowClient", name: str, policy_digest: str) -> list[Any]:
    """The versions that decide in the same way, and so share their audits."""
    found = client.search_model_versions(f"tags.{DIGEST_TAG} = '{policy_digest}'")
    return [version for version in found if version.name == name]


def mark(
    store: Store, client: "MlflowClient", version: Any, tags: Mapping[str, str], audit: "LastAudit"
) -> None:
    """A copy of the outcome joins the version's files, for MLflow's own loader."""
    from orchestrator.publishing.standing import AUDIT_FILE

    which = version.name, str(version.version)
    for key, text in tags.items():
        client.set_model_version_tag(*which, key, text)
    with tempfile.TemporaryDirectory() as scratch:
        audit.write(copy := Path(scratch, AUDIT_FILE))
        location = client.get_model_version_download_uri(*which)
        files_at(store, location).log_artifact(str(copy), POLICY_PATH)


def _mark_versions(store: Store, client: "MlflowClient", audit: AuditRun, run_id: str) -> None:
    name, outcome = model_name(audit.study), audit.outcome
    numbers = {audit.version, *(int(v.version) for v in alike(client, name, audit.policy_digest))}
    for number in sorted(numbers):
        version = client.get_model_version(name, str(number))
        # Another version's own certificate may have missed, which no audit mends.
        bound, target = (float(version.tags.get(key, 0)) for key in _CLAIM)
        stands = audit.certified and bound <= target
        tags = audit_tags(outcome.passed, stands, outcome.verdict, run_id)
        if audit.settles:
            cleared = {"audit.cleared": tags["audit.time"]} if outcome.passed else {}
            mark(store, client, version, {**tags, **cleared}, outcome)
        elif version.tags.get(AUDIT_TAG) != REFUTED:
            for key, text in tags.items():
                client.set_model_version_tag(name, str(number), key, text)
