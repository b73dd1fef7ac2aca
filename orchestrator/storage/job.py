"""The Ray job that this process runs in, if any."""

import json
import os
from dataclasses import dataclass

STUDY_LINE = "Study: "  # begins the line of a job's log that names its work


@dataclass(frozen=True)
class Job:
    id: str
    temporary_folder: bool
    """Whether it runs in an uploaded folder, which Ray deletes afterwards."""


def current_job() -> Job | None:
    text = os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR")
    if text is None:
        return None
    config = json.loads(text)
    return Job(
        id=(config.get("metadata") or {}).get("job_submission_id", ""),
        temporary_folder=bool((config.get("runtime_env") or {}).get("working_dir")),
    )
