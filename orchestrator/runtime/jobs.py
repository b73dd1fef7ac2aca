"""Ray's job API, with time-outs and with errors that name their cause."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from orchestrator.data.credentials import Redactor
from orchestrator.data.proxies import proxy_exceptions
from orchestrator.errors import InputError, RunError
from orchestrator.runtime import quiet

_TIMEOUT_S = (10, 120)  # to connect, and for an answer


class Unreachable(RunError):
    """The head did not answer, which says nothing about its jobs."""


@dataclass(frozen=True)
class JobState:
    status: str
    """PENDING, RUNNING, SUCCEEDED, FAILED or STOPPED."""
    exit_status: int | None
    message: str
    id: str = ""
    command: str = ""
    study: str = ""
    """If its submitter has named one."""
    start: float | None = None
    end: float | None = None
    """In seconds since 1970."""

    @classmethod
    def of(cls, job: Mapping[str, Any]) -> Self:
        start, end = (job.get(key) and job[key] / 1000 for key in ("start_time", "end_time"))
        outcome = job["status"], job.get("driver_exit_code"), job.get("message") or ""
        study = (job.get("metadata") or {}).get("study", "")
        return cls(*outcome, job["submission_id"], job["entrypoint"], study, start, end or None)

    @property
    def over(self) -> bool:
        return self.status not in ("PENDING", "RUNNING")


class Jobs:
    """The jobs of one cluster. Without a ``token``, Ray looks for one as its own commands do."""

    def __init__(self, url: str, token: str | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"a cluster's job address begins with http:// or https://: {url!r}")
        os.environ.update(quiet.NO_REPORTING | proxy_exceptions(url))
        from ray.dashboard.modules.dashboard_sdk import SubmissionClient
        from ray.job_submission import JobSubmissionClient

        class Client(JobSubmissionClient):
            # The usual constructor lets variables of the environment overrule the address.
            __init__ = SubmissionClient.__init__

            def _do_request(self, *arguments: Any, **options: Any) -> Any:
                return super()._do_request(*arguments, timeout=_TIMEOUT_S, **options)

        for talker in ("dashboard.modules.dashboard_sdk", "_private.runtime_env.packaging"):
            logging.getLogger(f"ray.{talker}").setLevel(logging.WARNING)
        self.url: str = Redactor()(url.rstrip("/"))
        with self._explained():
            headers = {"authorization": f"Bearer {token}"} if token else None
            self._client = Client(url.rstrip("/"), headers=headers)
            self._client.get_version()

    def submit(
        self, name: str, study: str, command: str, folder: Path, variables: Mapping[str, str]
    ) -> None:
        """Run a shell command in a copy of the folder. The cluster refuses a name that it knows."""
        runtime_env = {"working_dir": str(folder), "env_vars": {**quiet.ONE_THREAD, **variables}}
        with self._explained():
            self._client.submit_job(
                entrypoint=command,
                submission_id=name,
                runtime_env=runtime_env,
                metadata={"study": study},
            )

    def state(self, name: str) -> JobState | None:
        """None for a job that the cluster does not know."""
        with self._explained():
            answer = self._client._do_request("GET", f"/api/jobs/{quote(name, safe='')}")
            if answer.status_code == 404:
                return None
            answer.raise_for_status()
            return JobState.of(answer.json())

    def submitted(self) -> list[JobState]:
        """The newest first. Drivers that only connected to the cluster are left out."""
        with self._explained():
            answer = self._client._do_request("GET", "/api/jobs/")
            answer.raise_for_status()
            jobs = [JobState.of(job) for job in answer.json() if job["submission_id"]]
        return sorted(jobs, key=lambda job: -(job.start or 0))

    def log(self, name: str) -> str:
        with self._explained():
            return str(self._client.get_job_logs(name))

    def stop(self, name: str) -> None:
        with self._explained():
            self._client.stop_job(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from ray.exceptions import AuthenticationError

        try:
            yield
        except AuthenticationError as error:
            raise RunError(
                f"the cluster at {self.url} needs its token, and ours is missing or wrong. "
                "Set RAY_AUTH_TOKEN, or RAY_AUTH_TOKEN_PATH to the file that holds it."
            ) from error
        except OSError as error:
            raise Unreachable(
                f"no Ray job API answers at {self.url} ({type(error).__name__}). "
                "`orchestrator cluster` starts one."
            ) from error
        except (RuntimeError, ValueError) as error:
            cause = str(error).strip().rpartition("\n\n")[0] or str(error)
            last = cause.strip().rpartition("\n")[2][:500]
            raise RunError(f"the cluster at {self.url} refused the request: {last}") from error
