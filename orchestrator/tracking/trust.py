"""What the registry says of a version: its certificate, its cost and its last audit."""

import json
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.tracking.values import as_markdown

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from orchestrator.publishing.policy import Policy

AUDIT_TAG, REFUTED = "audit", "failed"
DIGEST_TAG = "policy_digest"  # the same for versions that decide alike

_CLAIMS = ("failure_rate_bound", "max_failure_rate", "confidence")
_COSTS = ("cost_gap_percent", "mean_cost")


def certificate_tags(policy: Path) -> dict[str, str]:
    """From the policy itself, so that no version is ever without them."""
    from orchestrator.publishing.standing import AUDIT_FILE, MANIFEST, LastAudit, policy_digest

    try:
        manifest = json.loads((policy / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {"certified": "false"}
    found, audit = manifest.get("certificate") or {}, LastAudit.read(policy / AUDIT_FILE)
    tags = {name: f"{found[name]:.6g}" for name in _CLAIMS if name in found}
    tags[DIGEST_TAG] = policy_digest(policy)
    if audit and not audit.passed:
        return tags | {"certified": "false", AUDIT_TAG: REFUTED, "audit.verdict": audit.verdict}
    return tags | {
        "certified": "true" if found.get("met") and manifest.get("met", True) else "false"
    }


def describe_versions(client: "MlflowClient", run_id: str) -> None:
    """Give the versions that a finished run has registered its verdict and its costs."""
    for version in client.search_model_versions(f"run_id = '{run_id}'"):
        data, which = client.get_run(run_id).data, (version.name, str(version.version))
        if verdict := data.tags.get("verdict"):
            client.update_model_version(*which, as_markdown(verdict)[:5000])
        for name in filter(data.metrics.__contains__, _COSTS):
            client.set_model_version_tag(*which, name, f"{data.metrics[name]:.6g}")


def audit_tags(passed: bool, certified: bool, verdict: str, run_id: str) -> Mapping[str, str]:
    return {
        "certified": "true" if certified else "false",
        AUDIT_TAG: "passed" if passed else REFUTED,
        "audit.verdict": verdict,
        "audit.time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "audit.run_id": run_id,
    }


def warn_if_uncertified(name: str, policy: "Policy") -> None:
    warn = logging.getLogger("orchestrator").warning
    if policy.objection:
        warn(f"{name} is not certified: it {policy.objection}")
    elif policy.certificate is None:
        warn(f"{name} is not certified: nothing bounds how often its decisions fail")
