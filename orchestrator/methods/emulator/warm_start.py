"""The points that earlier runs of a study learnt from, for a run with another budget or limit.

Their labels are in the store, but new decisions would never ask for them. Each run records what it
inherited, so that running it again gives the same result. Points of a certification are never
passed on, nor are those of a run that learnt from instances which are now held out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.samplers import evenly_spread
from orchestrator.data.seeds import derive_rng
from orchestrator.methods.emulator.training_set import SOURCE
from orchestrator.methods.emulator.worst_case import CallSpace
from orchestrator.sections import Study
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.storage.home import digest
from orchestrator.surrogates.pieces import Inputs

_AFTER_A_CHANGE = 0.6  # most of the budget to inherit, since the decisions will lie elsewhere
_SURVEYED = 2000  # instances of a history, which stand for all that a run learnt from


@dataclass(frozen=True)
class Inherited:
    points: pd.DataFrame
    run_id: str | None
    """Of the run that they came from, if it had one."""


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

    @classmethod
    def of(cls, home: Path, study: Study, task: Task) -> Self:
        risk = study.certify.max_failure_rate  # which the ranges do not depend on
        return cls(home, study, task, CallSpace.of(task, study.seed, risk).inputs)

    def points(self) -> pd.DataFrame:
        """The simulator's inputs, and the source of each row."""
        return self.inherited().points

    def inherited(self) -> Inherited:
        if own := _read(self._file):
            return Inherited(own["inherited"], own.get("from"))
        files = sorted(self._file.parent.glob("*.zip"), key=lambda file: file.stat().st_mtime)
        runs = [run for run in map(_read, files) if run and self._can_inherit(run)]
        points, giver = self.nothing().points, dict[str, Any]()
        if same := [run for run in runs if run["problem"] == self._problem]:
            giver = max(same, key=lambda run: len(run["learnt"]))
            points = giver["learnt"].head(self._budget)
        elif runs:
            points = (giver := runs[-1])["learnt"]
            points = points[(np.abs(self._ranges.scaled(points)) <= 1 + 1e-9).all(axis=1)]
            spaced = evenly_spread(len(points)) + (points[SOURCE] != "design").to_numpy()
            points = points.iloc[np.sort(np.argsort(spaced)[: int(_AFTER_A_CHANGE * self._budget)])]
        self._write(
            found := Inherited(points.reset_index(drop=True), giver.get("run_id")), points[:0]
        )
        return found

    def nothing(self) -> Inherited:
        return Inherited(
            pd.DataFrame(columns=self._inputs, dtype=float).assign(**{SOURCE: ""}), None
        )

    def bequeath(self, rows: pd.DataFrame) -> None:
        learnt = rows.loc[rows[SOURCE] != "earlier", [*self._inputs, SOURCE]]
        self._write(self.inherited(), learnt.reset_index(drop=True))

    def sign(self, run_id: str | None) -> None:
        """Name the run that has bequeathed its points."""
        if run_id and (own := _read(self._file)) and not own.get("run_id"):
            write_bundle(own | {"run_id": run_id}, self._file)

    @contextmanager
    def replaced(self, inherited: Inherited) -> Iterator[None]:
        """For a repeated run, which starts from its record's points and not from the home's."""
        before = _read(self._file)
        self._write(inherited, inherited.points[:0])
        try:
            yield
        finally:
            if before:
                write_bundle(before, self._file)

    def _can_inherit(self, run: dict[str, Any]) -> bool:
        if self._held_out and ("drawn" not in run or self._held_out.contains(run["drawn"]).any()):
            return False
        return len(run["learnt"]) > 0

    def _write(self, inherited: Inherited, learnt: pd.DataFrame) -> None:
        points = {"inherited": inherited.points, "learnt": learnt, "drawn": self._drawn}
        write_bundle({"problem": self._problem, "from": inherited.run_id, **points}, self._file)


def _read(file: Path) -> dict[str, Any] | None:
    try:
        return dict(read_bundle(file))
    except (OSError, ValueError):
        return None
