"""The share of ``n1-case39`` that the study spends blocked on tracking, in a new home."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import orchestrator
from benchmarks._measure import target, timed
from orchestrator import tracking
from orchestrator.study import loop, recording
from orchestrator.study.provenance import Commit


def main() -> int:
    start, runs, beside_s = tracking.start, [], []

    @contextmanager
    def observed(*arguments: Any, **options: Any) -> Iterator[tracking.Run]:
        with start(*arguments, **options) as run:
            runs.append(run)
            yield run

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            seconds, result = timed(
                partial(function, *arguments, **options), clock=time.perf_counter
            )
            beside_s.append(seconds)
            return result

        return call

    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with (
        tempfile.TemporaryDirectory() as home,
        patch.object(tracking, "start", observed),
        # With no champion to face, all of promotion is talk with MLflow.
        patch.object(loop, "promote", counted(loop.promote)),
        patch.object(recording, "stack_versions", counted(recording.stack_versions)),
        patch.object(recording, "imported_versions", counted(recording.imported_versions)),
        patch.object(Commit, "of", counted(Commit.of)),
    ):
        wall_s, summary = timed(
            lambda: orchestrator.run("n1-case39", home=home, overrides=sys.argv[1:]),
            clock=time.perf_counter,
        )
        if list(tracking.list_runs(home)["id"]) != [summary.run_id]:
            print("MISSED: the run did not reach MLflow")
            return 1
    blocked_s = runs[0].blocked_s + sum(beside_s)
    print(f"{blocked_s:.2f} s of {wall_s:.1f} s")
    return 0 if target("blocked on tracking, %", 100 * blocked_s / wall_s, at_most=5) else 1


if __name__ == "__main__":
    sys.exit(main())
