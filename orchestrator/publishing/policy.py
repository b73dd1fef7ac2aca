"""A policy: all that it takes to decide a new instance."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from orchestrator import __version__, surrogates
from orchestrator.certifying.certificate import Certificate
from orchestrator.certifying.checks import verify
from orchestrator.data.features import Features, Target
from orchestrator.data.tables import conform
from orchestrator.deciding.problem import decided
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.runtime.asking import answer
from orchestrator.settings.files import copier, dump_with_files
from orchestrator.settings.registry import build_task, task_class
from orchestrator.settings.sections import SolveSettings, TaskSettings
from orchestrator.storage.home import read_versioned
from orchestrator.surrogates.pieces import load_limits, save_limits
from orchestrator.task import Constraint, Decides, Draws, LearnedLimits

POLICY_FORMAT = 2  # adds learned limits; a policy without them is still written in format 1
MANIFEST = "policy.json"

_RANGE_ALLOWANCE = 0.02  # a fresh draw can fall just outside the extremes of a finite sample
_FIRST_TIGHTENING = 1 / 256  # of the largest margin; each further step doubles it
_MOST_CHECKS = 8  # of one instance, under learned limits


@dataclass(frozen=True)
class Policy:
    """Public: ``decide``, ``instance_columns``, ``study``, ``margin`` and ``certificate``."""

    study: str
    settings: TaskSettings
    constraint: Constraint | None
    margin: float
    solve: SolveSettings
    certificate: Certificate | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The extremes of each column over the certification instances."""

    @cached_property
    def task(self) -> Any:
        task = build_task(self.settings)
        if not isinstance(task, Decides):
            raise InputError(f"the task {self.settings.kind!r} makes no decisions")
        return task

    @property
    def instance_columns(self) -> tuple[str, ...]:
        return tuple(self.task.instance_columns)

    def decide(self, frame: pd.DataFrame, verify: bool = False) -> pd.DataFrame:
        """A decision for each instance, with its ``status``, ``cost`` and ``in_range``.

        ``verify`` checks each decision on the simulator, and corrects it until it passes;
        ``verified``, ``margin`` and ``simulations`` tell the outcome. Other columns are kept.
        """
        given = conform(frame, self.instance_columns)
        if not len(given):
            raise InputError("the table of instances has no rows")
        instances = given.reset_index(drop=True)
        decisions = (
            self._verified(instances)
            if verify
            else self._decide(instances, self.constraint, self.margin)
        )
        if len(decisions) != len(instances):  # a schedule need not have the instance's rows
            return decisions.assign(in_range=bool(self._in_range(instances).all()))
        kept = instances.drop(columns=[*decisions.columns, *_OUR_COLUMNS], errors="ignore")
        decisions = pd.concat([kept, decisions], axis=1)
        return decisions.assign(in_range=self._in_range(instances)).set_axis(given.index)

    def _decide(
        self, instances: pd.DataFrame, constraint: Constraint | None, margin: float
    ) -> pd.DataFrame:
        decider = self.task.decider(constraint, margin, self.solve)
        return decider.decide(instances.reset_index(drop=True)).reset_index(drop=True)

    def _check(self, made: pd.DataFrame, margin: float) -> pd.DataFrame:
        checking = verify(self.task, made)
        checked = answer(checking, lambda points: label_directly(self.task.simulator, points))
        return checked.assign(margin=margin)

    def _verified(self, instances: pd.DataFrame) -> pd.DataFrame:
        constraint, margin = self.constraint, self.margin
        result = self._check(self._decide(instances, constraint, margin), margin)
        draws = isinstance(self.task, Draws)
        if constraint is None or not draws:
            return result
        checks, corrected = decided(result).astype(int), dict[int, LearnedLimits]()
        open_rows = result.index[decided(result) & ~result["verified"]]
        while len(open_rows):
            if isinstance(constraint, LearnedLimits):
                if checks.max() >= _MOST_CHECKS:
                    break
                made = []
                for row in open_rows:
                    failed = result.loc[[row]]
                    rejected = bool(self.task.rejected(failed)[0])
                    corrected[row] = corrected.get(row, constraint).corrected(failed, rejected)
                    made.append(self._decide(instances.loc[[row]], corrected[row], margin))
            elif margin < (largest := constraint.max_margin):
                margin = min(max(2 * margin, _FIRST_TIGHTENING * largest), largest)
                made = [self._decide(instances.loc[open_rows], constraint, margin)]
            else:
                break
            again = self._check(pd.concat(made, ignore_index=True), margin).set_axis(open_rows)
            # A row that runs out of room keeps its last decision, marked as not verified.
            if len(again := again[decided(again)]):
                result = pd.concat([result.drop(again.index), again]).sort_index()
            checks[again.index] += 1
            open_rows = again.index[~again["verified"].astype(bool)]
        return result.assign(simulations=checks)

    def _in_range(self, instances: pd.DataFrame) -> np.ndarray:
        inside = np.ones(len(instances), dtype=bool)
        for column, (low, high) in self.ranges.items():
            room = _RANGE_ALLOWANCE * (high - low) + 1e-9 * max(abs(low), abs(high))
            inside &= instances[column].between(low - room, high + room).to_numpy()
        return inside

    def save(self, folder: Path) -> None:
        """JSON, plain arrays, and a copy of each file that the task's settings name."""
        folder.mkdir(parents=True, exist_ok=True)
        manifest = {
            "format": POLICY_FORMAT if isinstance(self.constraint, LearnedLimits) else 1,
            "version": __version__,
            "study": self.study,
            "task": dump_with_files(self.settings, copier(folder)),
            "margin": self.margin,
            "solve": self.solve.model_dump(),
            "certificate": self.certificate and asdict(self.certificate),
            "ranges": dict(self.ranges),
            "constraint": self.constraint and _save_constraint(self.constraint, folder),
        }
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        folder = Path(folder)
        manifest = read_versioned(folder / MANIFEST, POLICY_FORMAT)
        try:
            task, certificate = manifest["task"], manifest["certificate"]
            settings = task_class(task["kind"]).Settings
            return cls(
                study=manifest["study"],
                settings=settings.model_validate(task, context={"base": folder}),
                constraint=manifest["constraint"]
                and _load_constraint(manifest["constraint"], folder),
                margin=manifest["margin"],
                solve=SolveSettings.model_validate(manifest["solve"]),
                certificate=certificate and Certificate(**certificate),
                ranges={name: tuple(ends) for name, ends in manifest["ranges"].items()},
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OSError, EOFError, BadZipFile) as error:
            raise InputError(f"the policy in {folder} is damaged: {error}") from error


# Left over in a table of earlier decisions, these would pass for statements about the new ones.
_OUR_COLUMNS = (
    "verified",
    "margin",
    "outcome",
    "message",
    "in_range",
    "reference_cost",
    "simulations",
)


def _save_constraint(constraint: Constraint, folder: Path) -> dict[str, Any]:
    if isinstance(constraint, LearnedLimits):
        return save_limits(constraint, folder / "limits.npz")
    features = constraint.features
    surrogates.save(constraint.surrogate, folder / "surrogate.npz")
    np.savez_compressed(
        folder / "constraint.npz",
        matrix=features.matrix,
        offset=features.offset,
        low=constraint.low,
        high=constraint.high,
        normals=constraint.cuts.normals,
        limits=constraint.cuts.limits,
    )
    return {
        "columns": features.columns,
        "features": features.names,
        "target": asdict(constraint.target),
        "max_margin": constraint.max_margin,
    }


def _load_constraint(entry: Mapping[str, Any], folder: Path) -> Constraint:
    if "quantities" in entry:
        return load_limits(entry, folder / "limits.npz")
    columns, names = tuple(entry["columns"]), tuple(entry["features"])
    with np.load(folder / "constraint.npz", allow_pickle=False) as arrays:
        return LearnedConstraint(
            features=Features(columns, names, arrays["matrix"], arrays["offset"]),
            target=Target(**entry["target"]),
            surrogate=surrogates.load(folder / "surrogate.npz"),
            low=arrays["low"],
            high=arrays["high"],
            cuts=Cuts(arrays["normals"], arrays["limits"]),
            max_margin=entry["max_margin"],
        )
