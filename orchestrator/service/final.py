"""The end of a sweep, in a process of its own: choose the winner, and let it face the champion."""

import json
import sys
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from orchestrator import tracking
from orchestrator.errors import InputError, RunError
from orchestrator.lab.bench import Bench
from orchestrator.labelling.labeller import Counts
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress
from orchestrator.service import member
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task
from orchestrator.storage.bundles import write_bundle
from orchestrator.study.folders import SUMMARY
from orchestrator.study.policies import find_policy
from orchestrator.study.promotion import promote
from orchestrator.study.selection import Selection, obstacle, select


def choose(place: Path, home: Path, numbers: list[int], progress: Progress, counts: Counts) -> None:
    """The members' folders lie beside ``place``."""
    folders = {number: place.with_name(str(number)) for number in numbers}
    studies = {
        number: load_study(json.loads((folder / member.STUDY).read_bytes()))
        for number, folder in folders.items()
    }
    study = studies[numbers[0]]
    task = build_task(study.task)
    if reason := obstacle(list(studies.values()), task):
        write_bundle(
            Selection({}, None, None, f"None is named: {reason}."), place / member.SELECTION
        )
        return
    members = {n: (studies[n], find_policy(folders[n], home)[0]) for n in numbers}
    with (
        open_engine(study.engine) as engine,
        closing(Bench(study, task, home, engine, progress, counts)) as bench,
    ):
        write_bundle(selection := select(bench, members), place / member.SELECTION)
        if selection.winner is None:
            return
        bench.study, folder = studies[selection.winner], folders[selection.winner]
        run_id = json.loads((folder / SUMMARY).read_bytes())["run_id"]
        promote(bench, run_id, folder)
        with suppress(InputError, RunError):  # the sweep's own run has the verdict too
            if run_id and (version := tracking.version_of(home, study.name, run_id)):
                tracking.tag_version(home, study.name, version, "sweep", selection.verdict)


if __name__ == "__main__":
    place, home, *numbers = sys.argv[1:]
    chosen = [int(number) for number in numbers]
    sys.exit(member.guarded(Path(place), partial(choose, Path(place), Path(home), chosen)))
