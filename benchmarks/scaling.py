"""How labelling scales with the workers and with the rows. Needs two idle cores."""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._measure import least_in_turns, target, timed
from orchestrator.data.tables import TableWriter
from orchestrator.labelling.files import label_file
from orchestrator.labelling.labeller import Labeller
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer
from orchestrator.runtime.connection import prepared
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Silent
from orchestrator.sections import EngineSettings, Study
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task

JOB_S = 30
# Milliseconds for a row of 4 inputs; and microseconds for one of 153, where moving the data counts.
STUDIES = ("small-signal-case14", "n1-case118")


def points_of(study: Study, count: int, seed: int) -> pd.DataFrame:
    """Distinct valid points: mixtures of training points."""
    task, rng = build_task(study.task), np.random.default_rng(seed)
    rows = answer(task.sample(min(count // 10, 2000), rng), partial(label_directly, task.simulator))
    inputs = list(task.simulator.inputs)
    one, other = rng.integers(len(rows), size=count), rng.integers(1, len(rows), size=count)
    first, second = rows[inputs].to_numpy()[np.stack([one, (one + other) % len(rows)])]
    return pd.DataFrame(first + 0.1 * rng.random((count, 1)) * (second - first), columns=inputs)


def row_time_s(study: Study) -> float:
    """From a trial that is long enough for the cost of a call not to count."""
    simulator, count = build_task(study.task).simulator, 200
    while True:
        trial = partial(label_directly, simulator, points_of(study, count, 0))
        if (seconds := timed(trial, repeat=3)[0]) > 0.5:
            return seconds / count
        count *= 4


def labelling_s(study: Study, points: pd.DataFrame, workers: int) -> float:
    """From warm workers to stored labels."""
    simulator = build_task(study.task).simulator
    with (
        tempfile.TemporaryDirectory() as home,
        open_engine(EngineSettings(workers=workers)) as engine,
    ):
        labeller = Labeller(study, simulator, engine, Path(home), Silent())
        labeller.label(points[: len(points) // 20].iloc[::-1] * (1 - 1e-12))
        return timed(lambda: labeller.label(points), clock=time.perf_counter)[0]


def workers_scale(study: Study) -> bool:
    points = points_of(study, int(JOB_S / row_time_s(study)), 1)
    one, two = least_in_turns(*(partial(labelling_s, study, points, count) for count in (1, 2)))
    print(f"{study.name}, {len(points):,} rows: {one:.1f} s on one worker, {two:.1f} s on two")
    return target("job on one worker, s", one, at_least=20) & target(
        "two workers against one", one / two, at_least=1.7
    )


def label_a_file(path: Path) -> tuple[float, float]:
    """Seconds after Ray has started, and this process's peak memory in MB."""
    study = load_study("n1-case39")
    with prepared(study.engine) as connect, tempfile.TemporaryDirectory() as folder:
        connect()
        work = partial(label_file, study, out=Path(folder, "out.parquet"), home=Path(folder))
        work(points=path.with_name("warm-up.parquet"))
        seconds = timed(lambda: work(points=path), clock=time.perf_counter)[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def rows_scale() -> bool:
    study, figures = load_study("n1-case39"), []
    with tempfile.TemporaryDirectory() as folder:
        points_of(study, 5000, 0).to_parquet(Path(folder, "warm-up.parquet"))
        for parts in (2, 20):
            path = Path(folder, f"{parts}.parquet")
            with TableWriter(path) as writer:
                for part in range(parts):
                    writer.write(points_of(study, 100_000, 100 * parts + part))
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh:
                seconds, peak_mb = fresh.submit(label_a_file, path).result()
            print(f"{parts * 100_000:,} rows: {seconds:.1f} s, driver's peak {peak_mb:.0f} MB")
            figures.append(np.array([seconds, peak_mb]))
    longer, larger = figures[1] / figures[0]
    return target("time for ten times the rows", longer, at_most=11) & target(
        "memory for ten times the rows", larger, at_most=1.2
    )


def main() -> int:
    met = [rows_scale(), *(workers_scale(load_study(name)) for name in STUDIES)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
