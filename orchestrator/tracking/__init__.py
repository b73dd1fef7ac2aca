"""Tracking in MLflow, which a study never waits on and never dies from.

    Run ──► journal in the home ──► sender process ──► MLflow

Importing this package does not import MLflow. The functions that need it do so when called.
"""

import os

from orchestrator.tracking.catalogue import (
    Fetched,
    aliased,
    fetch,
    fetch_policy,
    list_runs,
    log_audit,
    set_alias,
    settle,
    tag_version,
    version_of,
)
from orchestrator.tracking.replay import sync
from orchestrator.tracking.run import Run, start
from orchestrator.tracking.server import serve_ui
from orchestrator.tracking.store import QUIET
from orchestrator.tracking.trust import warn_if_uncertified

os.environ.update(QUIET)

__all__ = [
    "Fetched",
    "Run",
    "aliased",
    "fetch",
    "fetch_policy",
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
