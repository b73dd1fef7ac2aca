"""Labelling the rows of a user's table."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from orchestrator.contract.simulator import Simulator
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.tables import TableWriter, read_chunks, set_aside
from orchestrator.errors import InputError
from orchestrator.labelling.labeller import Counts, Labeller
from orchestrator.labelling.simulation import with_gaps
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress, Silent
from orchestrator.sections import Study
from orchestrator.settings.registry import build_task
from orchestrator.storage.home import open_home, resolve_home

_CHUNK = 50_000  # rows of a user's file in memory at a time


def label_file(
    study: Study,
    points: Path,
    out: Path,
    *,
    home: Path | None = None,
    progress: Progress | None = None,
) -> Counts:
    """Simulate a table's rows and write them, in order, with the outputs and the outcome."""
    progress = progress or Silent()
    with ExitStack() as stack:
        # Where nothing can be cached, Ray starts on another core while this one checks the table.
        early = not any((resolve_home(home) / "labels").glob("*/*.parquet"))
        engine = stack.enter_context(open_engine(study.engine, early=early))
        simulator = build_task(study.task).simulator
        if simulator is None:
            raise InputError(f"the task {study.task.kind!r} has no simulator to label with")
        stack.enter_context(threadpool_limits(1))  # also for the libraries that the task loaded
        chunks, total = stack.enter_context(_checked(points, simulator, out))
        writer = stack.enter_context(TableWriter(out))
        progress.begin("label")
        labeller = Labeller(study, simulator, engine, open_home(home), progress)
        labeller.recheck()
        for chunk, labels in _labelled(labeller, chunks, total):
            # Every chunk must have the same columns and types, whether or not a row failed.
            labels = with_gaps(simulator, labels).set_axis(chunk.index)
            earlier = OUTCOME in chunk and {MESSAGE, "verified"} & set(chunk)
            writer.write(pd.concat([set_aside(chunk, labels, bool(earlier)), labels], axis=1))
    counts = labeller.counts
    progress.end("label", f"{counts.new:,} simulated, {counts.cached:,} from the cache")
    return counts


@contextmanager
def _checked(
    points: Path, simulator: Simulator, out: Path
) -> Iterator[tuple[Iterator[pd.DataFrame], int]]:
    """A table's chunks and its length, once every row has passed the simulator's check.

    The chunks wait in a nameless file beside the output, so that the table is parsed only once.
    """
    folder = next(parent for parent in out.absolute().parents if parent.is_dir())
    with tempfile.TemporaryFile(dir=folder) as spool:
        sizes = []
        for chunk in read_chunks(points, simulator.inputs, _CHUNK):
            try:
                simulator.check(chunk)
            except InputError as error:
                raise InputError(f"{points}: {error}") from error
            pickle.dump(chunk, spool, pickle.HIGHEST_PROTOCOL)
            sizes.append(len(chunk))
        spool.seek(0)
        yield (pickle.load(spool) for _ in sizes), sum(sizes)


def _labelled(
    labeller: Labeller, chunks: Iterator[pd.DataFrame], total: int
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each chunk with its labels. They are held back until all the columns are known."""
    held = []
    for chunk in chunks:
        held.append((chunk, labeller.outputs(chunk, total)))
        if labeller.settled or labeller.counts.rows == total:
            outputs = held[-1][1].columns.drop([OUTCOME, MESSAGE], errors="ignore")
            for early, labels in held[:-1]:
                yield early, labels.reindex(columns=[*outputs, OUTCOME, MESSAGE])
            yield held[-1]
            held.clear()
