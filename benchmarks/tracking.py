"""The share of ``n1-case39`` that the study spends blocked on tracking, in a new home."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import orchestrator
from benchmarks._measure import target, timed
from orchestrator import tracking
from orchestrator.study import loop


def main() -> int:
    start, runs = tracking.start, []
    promote, promotion_s = loop.promote, []

    @contextmanager
    def observed(*arguments: Any, **options: Any) -> Iterator[tracking.Run]:
        with start(*arguments, **options) as run:
            runs.append(run)
            yield run

    def timed_promotion(*arguments: Any) -> None:
        """With no champion to face, all of it is talk with MLflow."""
        promotion_s.append(timed(lambda: promote(*arguments), clock=time.perf_counter)[0])

    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with (
        tempfile.TemporaryDirectory() as home,
        patch.object(tracking, "start", observed),
        patch.object(loop, "promote", timed_promotion),
    ):
        wall_s, summary = timed(
            lambda: orchestrator.run("n1-case39", home=home, overrides=sys.argv[1:]),
            clock=time.perf_counter,
        )
        if list(tracking.list_runs(home)["id"]) != [summary.run_id]:
            print("MISSED: the run did not reach MLflow")
            return 1
    blocked_s = runs[0].blocked_s + sum(promotion_s)
    print(f"{blocked_s:.2f} s of {wall_s:.1f} s")
    return 0 if target("blocked on tracking, %", 100 * blocked_s / wall_s, at_most=5) else 1


if __name__ == "__main__":
    sys.exit(main())
