"""``python -m tests.formats.generate`` stores a small home and policy of today's formats.

Run it once when a format changes, with the new folder's name and any overrides of the study as
arguments. Format 2 has ``budget.simulations=24``. Keep the old folders: they stand
for what users have on their disks. The name ``hinges`` stores only a policy, of format 3,
and ``envelopes`` one of format 4 with a vector, an unknown and equations.
``history`` holds a policy of format 2 whose certificate came from a history, and no longer counts.
"""

import os
import shutil
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import orchestrator
from orchestrator.publishing.standing import LastAudit, audit_file, policy_digest
from orchestrator.service.schedule_file import load_schedule
from orchestrator.service.scheduler import Record, _write
from tests.methods import operation
from tests.service.toy import write_toy
from tests.tasks.network.cases import SMALL, written


def generate(target, *overrides):
    overrides = ["engine.kind=inline", *overrides]
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        study, home = write_toy(folder), folder / "home"
        (folder / "sweep.yaml").write_text("study: study.yaml\nseeds: [0]\n")
        (folder / "schedule.yaml").write_text(
            "schedules: {a: {cron: '@daily', sweep: sweep.yaml}}\n"
        )
        # Without a sender the run stays in its journal. MLflow migrates its database itself.
        with patch("orchestrator.tracking.session.spawn", return_value=None):
            orchestrator.run(study, overrides=overrides, home=home, out=folder / "out")
        audit = LastAudit(True, "Audit passed.", datetime(2026, 1, 1, tzinfo=UTC).timestamp())
        audit.write(audit_file(home, policy_digest(folder / "out/policy")))
        (entry,) = load_schedule(folder / "schedule.yaml")
        _write(home, entry, Record(datetime(2026, 1, 1, tzinfo=UTC)))

        # Checkpoints are a cache for one release, and the journal's pictures are large.
        shutil.rmtree(home / "checkpoints")
        for path in [path for path in folder.rglob("*") if path.is_file()]:
            if path.suffix == ".lock" or path.name == ".claims":
                path.unlink()
            elif path.suffix in (".html", ".png"):
                path.write_bytes(b"")
            elif path.suffix in (".json", ".jsonl"):
                path.write_text(path.read_text().replace(str(folder), "/study"))
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(folder, target)


def hinges(folder):
    task = {"kind": "n1_dispatch", "network": written(folder, SMALL), "redispatch_mw": 10}
    task |= {"loads": {"low": 0.6, "high": 0.75}, "branch_limits_mw": {"10-20/1": 12}}
    certify = {"instances": 30, "max_failure_rate": 0.1}
    return {"name": "small", "task": task, "certify": certify, "engine": {"kind": "inline"}}


def envelopes(folder):
    task = operation.STREET_TASK | {"unknowns": {"error": {"sd": 0.1}}}
    return operation.written(folder, operation.STREET, task, name="street", equations={"count": 3})


def generate_policy(target, study_in):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        out = Path(orchestrator.run(study_in(folder), home=folder / "home").output)
        shutil.copytree(out / "policy", target / "out/policy")
        shutil.copy(out / "decisions.parquet", target / "out")


POLICIES = {"hinges": hinges, "envelopes": envelopes}

if __name__ == "__main__":
    name, *overrides = sys.argv[1:]
    if name in POLICIES:
        generate_policy(Path(__file__).with_name(name), POLICIES[name])
    else:
        generate(Path(__file__).with_name(name), *overrides)
