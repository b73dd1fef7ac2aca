"""Stage: the output folder, and its copy in MLflow."""

import json
import math
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Findings
from orchestrator.contract.problem import decided
from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.publishing.policy import Policy
from orchestrator.report.evidence import Evidence, Summary
from orchestrator.report.numbers import bound_percent, percent, shown
from orchestrator.storage.home import results_folder
from orchestrator.storage.job import current_job
from orchestrator.study.certification import Certified
from orchestrator.tracking import Run

_PACKAGES = (
    "grid-orchestrator",
    *("numpy", "scipy", "scikit-learn", "pyomo", "highspy", "optuna", "ray", "mlflow"),
)
_SUMMARY = "summary.json"
_EXAMPLE_INSTANCES, _EXAMPLE_ROWS = (
    3,
    24,
)  # in a model's input example; the rows are a schedule's day


def provenance() -> dict[str, str | None]:
    """Tags for the versions of the packages, and for the Ray job if this is one."""
    found = {"python": sys.version.split()[0], **{name: version(name) for name in _PACKAGES}}
    job = current_job()
    return {"ray.job_id": job.id if job else None} | {f"version.{k}": v for k, v in found.items()}


def output_folder(home: Path, study: str, out: str | Path | None) -> Path:
    """The given folder, checked before any work is done, or a new one in the home."""
    folder = results_folder(home / "results", study, out)
    theirs = [name for name in ("policy", "plots") if (folder / name).exists()]
    if theirs and not (folder / _SUMMARY).exists() and not any(folder.glob(".*.part")):
        raise InputError(f"{folder / theirs[0]} is not from a study and would be replaced")
    return folder


def verdict(certified: Certified | None, gap: float | None, findings: Findings) -> str:
    """The outcome in a few sentences."""
    if certified is None:
        return findings.verdict or "Not certified: no decisions were checked on fresh instances."
    certificate = certified.certificate
    text = (
        f"{'Certified' if certificate.met else 'Not certified'}: {shown(certificate.failures)} of "
        f"{shown(certificate.instances)} fresh instances failed, so the failure rate is at most "
        f"{bound_percent(certificate.failure_rate_bound)} at "
        f"{percent(100 * certificate.confidence, 6)} confidence "
        f"(target: {percent(100 * certificate.max_failure_rate, 6)})."
    )
    if certificate.infeasible:
        text += f" {_infeasible(certified)}"
    if certified.unconstrained:
        text += " The simulator accepted all training points, so there is no learned constraint."
    if gap is not None:
        side = "below" if gap < 0 and percent(gap) != percent(0) else "above"
        text += f" The mean cost is {percent(abs(gap))} {side} the reference optimum."
    return f"{text} {findings.verdict}".strip()


def _infeasible(certified: Certified) -> str:
    """The instances that no policy could decide, and how this one fared on the others."""
    certificate, rows = certified.certificate, certified.checked.rows
    count, bound = certificate.infeasible, certificate.feasible_failure_rate_bound
    text = f"There is provably no acceptable decision for {shown(count)} of them"
    if rash := int((decided(rows) & rows["reference_cost"].isna() & ~rows["verified"]).sum()):
        text += f" (the policy offered one for {shown(rash)})"
    if bound is not None and (others := certificate.instances - count):
        text += (
            f". Of the other {shown(others)}, {shown(certificate.failures - count)} failed, so "
            f"where a decision exists the failure rate is at most {bound_percent(bound)}, which "
            f"{'meets' if bound <= certificate.max_failure_rate else 'misses'} the target"
        )
        if bound > certificate.max_failure_rate and certificate.failures == count:
            text += " only because they are few"
    return f"{text}. {certified.blame}".strip()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A draft whose entries replace their namesakes in ``folder`` once all are written."""
    draft = folder / f".{secrets.token_hex(4)}.part"
    draft.mkdir(parents=True)
    try:
        yield draft
        for entry in sorted(draft.iterdir(), key=lambda path: path.name == _SUMMARY):
            if (folder / entry.name).is_dir():
                (folder / entry.name).rename(draft / f"{entry.name}.old")
            entry.replace(folder / entry.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_results(
    draft: Path, policy: Policy, task: Task, decisions: pd.DataFrame, run: Run
) -> None:
    decisions.to_parquet(draft / "decisions.parquet", index=False)
    policy.save(draft / "policy")
    columns = list(task.instance_columns)
    example = None
    if len(decisions) and set(columns) <= set(decisions):
        rows = decisions.head(_EXAMPLE_INSTANCES * task.call_plan.periods)
        if "method" in decisions and not capabilities(task).draws:  # a schedule is valid only whole
            rows = decisions[decisions["method"] == decisions["method"].iloc[0]].head(_EXAMPLE_ROWS)
        example = rows[columns]
    run.table("solutions", decisions)
    run.policy(draft / "policy", policy.study, example)


def write_evidence(draft: Path, evidence: Evidence, run: Run) -> None:
    from orchestrator.report.study import write_report

    summary = evidence.summary
    write_report(evidence, draft)
    text = json.dumps(summary.to_dict(), indent=2, allow_nan=False)
    (draft / _SUMMARY).write_text(text + "\n", encoding="utf-8")
    for entry in draft.iterdir():
        if entry.name != "policy":
            run.artifacts(entry, under=entry.name if entry.is_dir() else "")
    run.log(_metrics(summary))
    run.tag({"verdict": summary.verdict, "output": summary.output})
    run.describe(summary.verdict)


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
        "simulations_learning": summary.simulations.learning,
        "simulations_certification": summary.simulations.certification,
        "surrogate": summary.surrogate,
        "seconds": summary.seconds,
        "results": summary.results,
    }
    flat = pd.json_normalize(plain(figures)).iloc[0].to_dict()
    return {name: float(v) for name, v in flat.items() if isinstance(v, int | float | np.number)}
