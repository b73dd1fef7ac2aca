"""Tracking in MLflow, which a study never waits on and never dies from.

    Run ──► journal in the home ──► sender process ──► MLflow

Importing this package does not import MLflow. The functions that need it do so when called.
"""

import os

from orchestrator.tracking.audits import AuditRun, log_audit
from orchestrator.tracking.catalogue import (
    RECORD_PATH,
    RUN_ID,
    Fetched,
    aliased,
    fetch,
    fetch_policy,
    fetch_record,
    list_runs,
    set_alias,
    settle,
    tag_version,
    version_of,
)
from orchestrator.tracking.run import Run, start
from orchestrator.tracking.server import serve_ui
from orchestrator.tracking.store import QUIET
from orchestrator.tracking.transfer import sync
from orchestrator.tracking.trust import warn_if_uncertified
from orchestrator.tracking.views import MARGIN_TRIAL

os.environ.update(QUIET)

__all__ = [
    "MARGIN_TRIAL",
    "RECORD_PATH",
    "RUN_ID",
    "AuditRun",
    "Fetched",
    "Run",
    "aliased",
    "fetch",
    "fetch_policy",
    "fetch_record",
    "list_runs",
    "log_audit",
    "serve_ui",
    "set_alias",
    "settle",
    "start",
    "sync",
    "tag_version",
    "version_of",
    "warn_if_uncertified",
]
