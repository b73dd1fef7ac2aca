"""What the registry says of a version: its certificate, its cost and its last audit."""

import json
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.tracking.values import as_markdown

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from orchestrator.certifying.certificate import Certificate

AUDIT_TAG, REFUTED = "audit", "failed"

_CLAIMS = ("failure_rate_bound", "max_failure_rate", "confidence")
_COSTS = ("cost_gap_percent", "mean_cost")


def certificate_tags(policy: Path) -> dict[str, str]:
    """From the policy itself, so that no version is ever without them."""
    found: dict[str, Any] = {}
    with suppress(OSError, ValueError):
        found = json.loads((policy / "policy.json").read_bytes()).get("certificate") or {}
    claims = {name: f"{found[name]:.6g}" for name in _CLAIMS if name in found}
    return {"certified": "true" if found.get("met") else "false", **claims}


def describe_versions(client: "MlflowClient", run_id: str) -> None:
    """Give the versions that a finished run has registered its verdict and its costs."""
    for version in client.search_model_versions(f"run_id = '{run_id}'"):
        data, which = client.get_run(run_id).data, (version.name, str(version.version))
        if verdict := data.tags.get("verdict"):
            client.update_model_version(*which, as_markdown(verdict)[:5000])
        for name in filter(data.metrics.__contains__, _COSTS):
            client.set_model_version_tag(*which, name, f"{data.metrics[name]:.6g}")


def audit_tags(passed: bool, verdict: str, run_id: str) -> Mapping[str, str]:
    return {
        AUDIT_TAG: "passed" if passed else REFUTED,
        "audit.verdict": verdict,
        "audit.time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "audit.run_id": run_id,
    }


def warn_if_uncertified(
    name: str, certificate: "Certificate | None", refuted: bool = False
) -> None:
    warn = logging.getLogger("orchestrator").warning
    if certificate is None:
        warn(f"{name} is not certified: nothing bounds how often its decisions fail")
    elif not certificate.met:
        warn(
            f"{name} is not certified: {certificate.failures:,} of {certificate.instances:,} "
            "fresh instances failed, which misses its target"
        )
    if refuted:
        warn(f"{name} failed its last audit, so its certificate may no longer hold")
