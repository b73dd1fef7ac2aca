"""The points that earlier runs of a study learnt from, for a run with another budget or limit.

Their labels are in the store, but new decisions would never ask for them. Each run records what it
inherited, so that running it again gives the same result. Points of a certification are never
passed on, nor are those of a run that learnt from instances which are now held out.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.samplers import evenly_spread
from orchestrator.data.seeds import derive_rng
from orchestrator.methods.emulator.training_set import SOURCE
from orchestrator.sections import Study
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.storage.home import digest
from orchestrator.surrogates.pieces import Inputs

_AFTER_A_CHANGE = 0.6  # most of the budget to inherit, since the decisions will lie elsewhere
_SURVEYED = 2000  # instances of a history, which stand for all that a run learnt from


class Inheritance:
    def __init__(self, home: Path, study: Study, task: Task, ranges: Inputs) -> None:
        self._ranges, self._inputs = ranges, list(simulator_of(task).inputs)
        self._held_out, self._drawn = task.held_out, pd.DataFrame()
        if task.held_out:
            self._drawn = task.instances(
                _SURVEYED // task.call_plan.periods, derive_rng(0, "drawn")
            )
        self._budget = study.budget.simulations or 0
        family = digest(study.name, study.seed, simulator_of(task).fingerprint, ranges.names)
        self._problem = digest(dump_with_files(study.task, file_digest))
        self._file = home / "learnt" / family / f"{digest(self._problem, self._budget)}.zip"

    def points(self) -> pd.DataFrame:
        """The simulator's inputs, and the source of each row."""
        if own := _read(self._file):
            return own["inherited"]
        files = sorted(self._file.parent.glob("*.zip"), key=lambda file: file.stat().st_mtime)
        runs = [run for run in map(_read, files) if run and self._can_inherit(run)]
        points = pd.DataFrame(columns=self._inputs, dtype=float).assign(**{SOURCE: ""})
        if same := [run["learnt"] for run in runs if run["problem"] == self._problem]:
            points = max(same, key=len).head(self._budget)
        elif runs:
            points = runs[-1]["learnt"]
            points = points[(np.abs(self._ranges.scaled(points)) <= 1 + 1e-9).all(axis=1)]
            spaced = evenly_spread(len(points)) + (points[SOURCE] != "design").to_numpy()
            points = points.iloc[np.sort(np.argsort(spaced)[: int(_AFTER_A_CHANGE * self._budget)])]
        self._write(points := points.reset_index(drop=True), points[:0])
        return points

    def bequeath(self, rows: pd.DataFrame) -> None:
        learnt = rows.loc[rows[SOURCE] != "earlier", [*self._inputs, SOURCE]]
        self._write(self.points(), learnt.reset_index(drop=True))

    def _can_inherit(self, run: dict[str, Any]) -> bool:
        if self._held_out and ("drawn" not in run or self._held_out.contains(run["drawn"]).any()):
            return False
        return len(run["learnt"]) > 0

    def _write(self, inherited: pd.DataFrame, learnt: pd.DataFrame) -> None:
        points = {"inherited": inherited, "learnt": learnt, "drawn": self._drawn}
        write_bundle({"problem": self._problem, **points}, self._file)


def _read(file: Path) -> dict[str, Any] | None:
    try:
        return dict(read_bundle(file))
    except (OSError, ValueError):
        return None
