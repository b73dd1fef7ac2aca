"""Stage: the output folder, and its copy in MLflow."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import Tally
from orchestrator.contract.task import capabilities
from orchestrator.lab.lab import StudyLab
from orchestrator.labelling.labeller import Counts
from orchestrator.learning import search
from orchestrator.methods.interface import Candidate
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import AUDIT_FILE, LastAudit, audit_file, policy_digest
from orchestrator.report.evidence import Evidence, Summary
from orchestrator.storage.home import replacing
from orchestrator.study.certification import Certified
from orchestrator.study.folders import SUMMARY, contents
from orchestrator.tracking import MARGIN_TRIAL, Run

_REPORT = "report.html"
_EXAMPLE_INSTANCES, _EXAMPLE_ROWS = 3, 24  # in a model's input example; the rows are one day's


def write_results(draft: Path, policy: Policy, decisions: pd.DataFrame, home: Path) -> Policy:
    """Returns the policy with its last audit, if the very same one has had any."""
    decisions.to_parquet(draft / "decisions.parquet", index=False)
    policy.save(draft / "policy")
    audit = LastAudit.read(audit_file(home, policy_digest(draft / "policy")))
    if audit and not audit.passed:
        audit.write(draft / "policy" / AUDIT_FILE)
    return replace(policy, audit=audit)


def track_policy(
    draft: Path,
    policy: Policy,
    lab: StudyLab,
    decisions: pd.DataFrame,
    requirements: list[str],
    register: bool,
) -> None:
    task, run = lab.task, lab.tracker
    columns = list(task.instance_columns)
    example = None
    if len(decisions) and set(columns) <= set(decisions):
        rows = decisions.head(_EXAMPLE_INSTANCES * task.call_plan.periods)
        if "method" in decisions and not capabilities(task).draws:  # a schedule is valid only whole
            rows = decisions[decisions["method"] == decisions["method"].iloc[0]].head(_EXAMPLE_ROWS)
        example = rows[columns]
    run.policy(draft / "policy", policy.study, example, requirements, register)
    run.table("solutions", decisions)


def track_learning(lab: StudyLab, candidate: Candidate, certified: Certified | None) -> None:
    """The training rows and the searches. A margin that was not searched for is the only trial."""
    run = lab.tracker
    if candidate.learnt is not None:
        run.rows("training", candidate.learnt.train, "training")
    if lab.tunings:
        with run.writing("Optuna's studies") as folder:
            for one in lab.tunings:
                search.store(folder / "optuna.log", one.name, one.space, one.trials, one.chosen)
    if certified and not any(one.kind == MARGIN_TRIAL for one in lab.tunings):
        tally, limits = Tally.of(certified.checked.rows, lab.task), candidate.limits
        figures = {
            "margin": limits.limits.margins.max(initial=0) if limits else candidate.margin,
            "failure_rate": tally.failures / tally.instances,
            "mean_cost": tally.mean_cost,
        }
        tags = {"kind": MARGIN_TRIAL, "chosen": "true"}
        run.record("margin, as certified", metrics=figures, tags=tags)


def write_registration(folder: Path, run: Run) -> None:
    if registration := run.registration():
        registration.write(folder / "policy")


def with_promotion(summary: Summary, counts: Counts, spent: int, run: Run) -> Summary:
    """Promotion follows the publishing, so that the results stand whatever becomes of it."""
    run.log({"simulations_promotion": spent})
    if spent:
        total = replace(summary.simulations, new=counts.new, cached=counts.cached, promotion=spent)
        summary = replace(summary, simulations=total)
        run.artifacts(_write_summary(summary, Path(summary.output)))
    return summary


def write_evidence(draft: Path, evidence: Evidence, run: Run) -> Summary:
    """Returns the summary with the folder's files."""
    from orchestrator.report.study import write_report

    write_report(evidence, draft)
    summary = replace(evidence.summary, files=contents(draft))
    _write_summary(summary, draft)
    track_report(draft, run)
    for entry in draft.iterdir():
        if entry.name not in ("policy", _REPORT):
            run.artifacts(entry, under=entry.name if entry.is_dir() else "")
    run.log(_metrics(summary))
    run.tag({"verdict": summary.verdict})
    run.describe(summary.verdict)
    return summary


def track_report(folder: Path, run: Run) -> None:
    from orchestrator.report.framed import framed

    with run.writing("the report") as snapshot:
        if (folder / _REPORT).exists():
            (snapshot / _REPORT).write_bytes(framed((folder / _REPORT).read_bytes()))


def _write_summary(summary: Summary, folder: Path) -> Path:
    text = json.dumps(summary.to_dict(), indent=2, allow_nan=False)
    with replacing(folder / SUMMARY) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    return folder / SUMMARY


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
        "simulations_learning": summary.simulations.learning,
        "simulations_certification": summary.simulations.certification,
        "surrogate": summary.surrogate,
        "seconds": summary.seconds,
        "results": summary.results,
    }
    flat = pd.json_normalize(plain(figures)).iloc[0].to_dict()
    return {name: float(v) for name, v in flat.items() if isinstance(v, int | float | np.number)}
