"""Stage: the output folder, and its copy in MLflow."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task, capabilities
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import AUDIT_FILE, LastAudit, audit_file, policy_digest
from orchestrator.report.evidence import Evidence, Summary
from orchestrator.storage.job import current_job
from orchestrator.study.folders import SUMMARY, contents
from orchestrator.tracking import Run

_PACKAGES = (
    "grid-orchestrator",
    *("numpy", "scipy", "scikit-learn", "pyomo", "highspy", "optuna", "ray", "mlflow"),
)
_EXAMPLE_INSTANCES, _EXAMPLE_ROWS = (
    3,
    24,
)  # in a model's input example; the rows are a schedule's day


def provenance() -> dict[str, str | None]:
    """Tags for the versions of the packages, and for the Ray job if this is one."""
    found = {"python": sys.version.split()[0], **{name: version(name) for name in _PACKAGES}}
    job = current_job()
    return {"ray.job_id": job.id if job else None} | {f"version.{k}": v for k, v in found.items()}


def write_results(draft: Path, policy: Policy, decisions: pd.DataFrame, home: Path) -> Policy:
    """Returns the policy with its last audit, if the very same one has had any."""
    decisions.to_parquet(draft / "decisions.parquet", index=False)
    policy.save(draft / "policy")
    audit = LastAudit.read(audit_file(home, policy_digest(draft / "policy")))
    if audit and not audit.passed:
        audit.write(draft / "policy" / AUDIT_FILE)
    return replace(policy, audit=audit)


def track_results(
    draft: Path, policy: Policy, task: Task, decisions: pd.DataFrame, run: Run
) -> None:
    columns = list(task.instance_columns)
    example = None
    if len(decisions) and set(columns) <= set(decisions):
        rows = decisions.head(_EXAMPLE_INSTANCES * task.call_plan.periods)
        if "method" in decisions and not capabilities(task).draws:  # a schedule is valid only whole
            rows = decisions[decisions["method"] == decisions["method"].iloc[0]].head(_EXAMPLE_ROWS)
        example = rows[columns]
    run.table("solutions", decisions)
    run.policy(draft / "policy", policy.study, example)


def write_evidence(draft: Path, evidence: Evidence, run: Run) -> Summary:
    """Returns the summary with the folder's files."""
    from orchestrator.report.study import write_report

    write_report(evidence, draft)
    summary = replace(evidence.summary, files=contents(draft))
    text = json.dumps(summary.to_dict(), indent=2, allow_nan=False)
    (draft / SUMMARY).write_text(text + "\n", encoding="utf-8")
    for entry in draft.iterdir():
        if entry.name != "policy":
            run.artifacts(entry, under=entry.name if entry.is_dir() else "")
    run.log(_metrics(summary))
    run.tag({"verdict": summary.verdict, "output": summary.output})
    run.describe(summary.verdict)
    return summary


def plain(value: Any) -> Any:
    """JSON values, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _metrics(summary: Summary) -> dict[str, float]:
    certificate = summary.certificate
    figures = {
        "met": summary.met,
        "margin": summary.margin,
        "failure_rate_bound": certificate and certificate.failure_rate_bound,
        "failures": certificate and certificate.failures,
        "infeasible": certificate and certificate.infeasible,
        "cost_gap_percent": summary.cost_gap_percent,
        "simulations_new": summary.simulations.new,
        "simulations_cached": summary.simulations.cached,
        "simulations_rechecked": summary.simulations.rechecked,
        "simulations_learning": summary.simulations.learning,
        "simulations_certification": summary.simulations.certification,
        "surrogate": summary.surrogate,
        "seconds": summary.seconds,
        "results": summary.results,
    }
    flat = pd.json_normalize(plain(figures)).iloc[0].to_dict()
    return {name: float(v) for name, v in flat.items() if isinstance(v, int | float | np.number)}
