"""What the stack adds to labelling, and how many workers one driver can feed. Needs idle cores.

``python -m benchmarks.stack [SECONDS [STUDY ...]]`` takes the length of the job, by default 60.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks._measure import least_in_turns, target, timed
from benchmarks.scaling import STUDIES, points_of, row_time_s
from orchestrator.labelling.labeller import Labeller
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Silent
from orchestrator.runtime.quiet import ONE_THREAD
from orchestrator.sections import EngineSettings, Study
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task

WORKERS = 2
MOST_ROWS = 1_200_000  # the bare pool holds several copies of all of them in memory

# From the same file to a file, with no cache, no checks and no recovery.
BARE_POOL = """
import multiprocessing, sys
import pandas as pd
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task

study, points, out, workers = sys.argv[1:]
simulator, rows = build_task(load_study(study).task).simulator, pd.read_parquet(points)
size = len(rows) // 200 + 1

def simulate(first):
    return simulator.simulate(rows[first : first + size].reset_index(drop=True))

with multiprocessing.get_context("fork").Pool(int(workers)) as pool:
    outputs = pd.concat(pool.map(simulate, range(0, len(rows), size), 1), ignore_index=True)
pd.concat([rows, outputs], axis=1).to_parquet(out)
"""


def wall_s(*arguments: object) -> float:
    command = [sys.executable, *map(str, arguments)]
    return timed(lambda: subprocess.run(command, check=True), clock=time.perf_counter)[0]


def overhead(study: Study, points: pd.DataFrame, folder: Path) -> bool:
    """Each side is a whole command, so the stack also pays for starting and ending Ray."""
    given, bare, ours = (folder / f"{name}.parquet" for name in ("points", "bare", "ours"))
    points.to_parquet(given)

    def through_the_stack() -> float:
        with tempfile.TemporaryDirectory() as home:
            files = ["--points", given, "--out", ours, "--home", home]
            workers = f"--set=engine.workers={WORKERS}"
            return wall_s("-m", "orchestrator", "label", study.name, *files, workers)

    pool_s, stack_s = least_in_turns(
        lambda: wall_s("-c", BARE_POOL, study.name, given, bare, WORKERS), through_the_stack
    )
    outputs = list(build_task(study.task).simulator.outputs)
    results = (pd.read_parquet(path, columns=outputs) for path in (bare, ours))
    pd.testing.assert_frame_equal(*results, check_dtype=False)
    print(
        f"{study.name}, {len(points):,} rows: {pool_s:.1f} s in a bare pool, "
        f"{stack_s:.1f} s through the stack"
    )
    return target("the stack above a bare pool, %", 100 * (stack_s / pool_s - 1), at_most=10)


def driver_cost(study: Study, points: pd.DataFrame, row_s: float, home: Path) -> None:
    """The driver's CPU time, in all its threads, for each batch that it sends and stores."""
    warm_up, rest = points[: len(points) // 5], points[len(points) // 5 :]
    with open_engine(EngineSettings(workers=WORKERS)) as engine:
        labeller = Labeller(study, build_task(study.task).simulator, engine, home, Silent())
        labeller.label(warm_up)
        before = len(list(home.rglob("*.parquet")))
        driver_s = timed(lambda: labeller.label(rest))[0]
    batches, work_s = len(list(home.rglob("*.parquet"))) - before, len(rest) * row_s
    print(
        f"A batch of {len(rest) / batches:,.0f} rows and {points.shape[1]} inputs takes a worker "
        f"{1000 * work_s / batches:.0f} ms and the driver {1000 * driver_s / batches:.1f} ms, "
        f"so one driver can feed {work_s / driver_s:.0f} workers."
    )


def main() -> int:
    os.environ.update(ONE_THREAD)
    job_s, met = float(sys.argv[1]) if sys.argv[1:] else 60.0, True
    for study in map(load_study, sys.argv[2:] or STUDIES):
        row_s = row_time_s(study)
        points = points_of(study, min(int(WORKERS * job_s / row_s), MOST_ROWS), 1)
        with tempfile.TemporaryDirectory() as folder:
            met &= overhead(study, points, Path(folder))
            driver_cost(study, points[: len(points) // 5], row_s, Path(folder, "second home"))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
