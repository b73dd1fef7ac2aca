"""Tracking in MLflow, which a study never waits on and never dies from.

    Run ──► journal in the home ──► sender process ──► MLflow

Importing this package does not import MLflow. The functions that need it do so when called.
"""

import os

from orchestrator.tracking.catalogue import (
    aliased,
    fetch_policy,
    list_runs,
    set_alias,
    settle,
    tag_version,
    version_of,
)
from orchestrator.tracking.replay import sync
from orchestrator.tracking.run import Run, start
from orchestrator.tracking.server import serve_ui
from orchestrator.tracking.store import QUIET

os.environ.update(QUIET)

__all__ = [
    "Run",
    "aliased",
    "fetch_policy",
    "list_runs",
    "serve_ui",
    "set_alias",
    "settle",
    "start",
    "sync",
    "tag_version",
    "version_of",
]
