"""A policy: all that it takes to decide a new instance."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from orchestrator import __version__, surrogates
from orchestrator.certifying.certificate import Certificate
from orchestrator.data.features import Features, Target
from orchestrator.data.periods import folded, unfolded
from orchestrator.data.scenarios import periods_of, scenarios_of
from orchestrator.data.tables import conform
from orchestrator.deciding.problem import decided
from orchestrator.errors import InputError
from orchestrator.learning.constraint import NO_HINGES, Cuts, Hinges, LearnedConstraint
from orchestrator.publishing.checking import check_rows, checked
from orchestrator.publishing.kept import KeptDeciders
from orchestrator.settings.files import copier, dump_with_files
from orchestrator.settings.registry import build_task, task_class
from orchestrator.settings.sections import SolveSettings, TaskSettings
from orchestrator.storage.home import read_versioned
from orchestrator.surrogates.pieces import load_limits, save_limits
from orchestrator.task import Constraint, Decides, Draws, LearnedLimits

if TYPE_CHECKING:
    from orchestrator.publishing.limits import Limits
    from orchestrator.publishing.to_linopy import AddedLimits

POLICY_FORMAT = 3  # 2 added learned limits and 3 hinges; a policy takes the oldest that holds it
MANIFEST = "policy.json"

_RANGE_ALLOWANCE = 0.02  # a fresh draw can fall just outside the extremes of a finite sample
_MOST_CHECKS = 8  # of one instance, under learned limits


@dataclass(frozen=True)
class Policy:
    """What a study publishes. docs/python.md lists the members that are public."""

    study: str
    settings: TaskSettings
    constraint: Constraint | None
    margin: float
    solve: SolveSettings
    certificate: Certificate | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The extremes of each column over the certification instances."""
    folder: Path | None = field(default=None, compare=False)
    """Where it was loaded from."""

    @cached_property
    def task(self) -> Any:
        restored = self.folder and getattr(task_class(self.settings.kind), "restored", None)
        task = restored(self.settings, self.folder) if restored else build_task(self.settings)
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
        periods = periods_of(self.task)
        rows = folded(instances, self.instance_columns, periods) if periods > 1 else instances
        made = self._verified(rows) if verify else self._decide(rows, self.constraint, self.margin)
        decisions = unfolded(made, periods)
        if periods > 1:  # the user's own numbering stays
            decisions = decisions.drop(
                columns=[n for n in ("instance", "period") if n in instances]
            )
        if len(decisions) != len(instances):  # a schedule need not have the instance's rows
            return decisions.assign(in_range=bool(self._in_range(instances).all()))
        kept = instances.drop(columns=[*decisions.columns, *_OUR_COLUMNS], errors="ignore")
        decisions = pd.concat([kept, decisions], axis=1)
        return decisions.assign(in_range=self._in_range(instances)).set_axis(given.index)

    def check(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows that were decided anywhere, with the simulator's outputs and ``verified``."""
        return check_rows(self.task, frame)

    def embed(
        self, inputs: Mapping[str, Any], *, margin: float | None = None, exact: bool = False
    ) -> Any:
        """The limits as a Pyomo block, whose ``outputs`` has a variable for each predicted output.

        The certificate holds for the study's own problem only: see ``solve(model, verify=True)``.

        Args:
            inputs: For each simulated input a variable, an affine expression or a number.
            margin: In place of the policy's own.
            exact: Let ``solve`` spend binaries on an output that it would otherwise refuse, such as
                one in a balance.
        """
        from orchestrator.publishing.block import limits_block

        return limits_block(self._limits(margin), inputs, exact)

    def add_to(
        self,
        model: Any,
        inputs: Mapping[str, Any],
        *,
        prices: Mapping[str, Any] | None = None,
        margin: float | None = None,
        name: str | None = None,
    ) -> "AddedLimits":
        """Add the limits to a linopy model, once for each coordinate of the inputs.

        Args:
            model: A linopy model.
            inputs: For each simulated input a variable, a linear expression or numbers.
            prices: Predicted outputs to add to the objective, each with its coefficient.
            margin: In place of the policy's own.
            name: The start of the new variables' and constraints' names.
        """
        try:
            from orchestrator.publishing.to_linopy import AddedLimits
        except ModuleNotFoundError as error:
            raise InputError(
                f"add_to needs {error.name}: pip install 'grid-orchestrator[linopy]'"
            ) from error
        return AddedLimits(self._limits(margin), model, inputs, prices or {}, name)

    def export(self, path: str | Path, fixed: Mapping[str, float] | None = None) -> None:
        """Write the decision problem as an .lp or .mps file, with a variable for each input."""
        from orchestrator.publishing.exporting import export

        export(self._limits(None), Path(path), fixed or {})

    def _limits(self, margin: float | None) -> "Limits":
        from orchestrator.publishing.limits import Limits

        if (constraint := self.constraint) is None:
            raise InputError(f"the policy of {self.study} has no learned constraint")
        if hasattr(self.task, "as_decided"):
            constraint = self.task.as_decided(constraint)
        return Limits(self.task, constraint, self.margin if margin is None else margin)

    def _decide(
        self, instances: pd.DataFrame, constraint: Constraint | None, margin: float
    ) -> pd.DataFrame:
        build = partial(self.task.decider, constraint, margin, self.solve)
        rows = instances.reset_index(drop=True)
        own = constraint is self.constraint and margin == self.margin
        if own and isinstance(constraint, LearnedLimits):  # the others start from their last answer
            return self._deciders.decide(build, rows).reset_index(drop=True)
        return build().decide(rows).reset_index(drop=True)

    @cached_property
    def _deciders(self) -> KeptDeciders:
        return KeptDeciders()

    def _check(self, made: pd.DataFrame, margin: float) -> pd.DataFrame:
        return checked(self.task, made).assign(margin=margin)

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
                    failed = unfolded(result.loc[[row]], periods_of(self.task))
                    failed = failed[~failed["verified"].astype(bool)]
                    rejected = self.task.rejected(failed)
                    corrected[row] = corrected.get(row, constraint).corrected(failed, rejected)
                    made.append(self._decide(instances.loc[[row]], corrected[row], margin))
            elif margin < constraint.max_margin:
                margin = constraint.tighter(margin)
                made = [self._decide(instances.loc[open_rows], constraint, margin)]
            else:
                break
            again = self._check(pd.concat(made, ignore_index=True), margin).set_axis(open_rows)
            # A row that runs out of room keeps its last decision, marked as not verified.
            if len(again := again[decided(again)]):
                result = pd.concat([result.drop(again.index), again]).sort_index()
            checks[again.index] += 1
            open_rows = again.index[~again["verified"].astype(bool)]
        return result.assign(simulations=checks * len(scenarios_of(self.task)))

    def _in_range(self, instances: pd.DataFrame) -> np.ndarray:
        low, high = np.reshape(list(self.ranges.values()), (-1, 2)).T
        room = _RANGE_ALLOWANCE * (high - low) + 1e-9 * np.maximum(abs(low), abs(high))
        values = instances[list(self.ranges)].to_numpy(dtype=float)
        return ((low - room <= values) & (values <= high + room)).all(axis=1)

    def save(self, folder: Path) -> None:
        """JSON, plain arrays, and a copy of each file that the task's settings name."""
        folder.mkdir(parents=True, exist_ok=True)
        manifest = {
            "format": _format_of(self.constraint),
            "version": __version__,
            "study": self.study,
            "task": dump_with_files(self.settings, copier(folder)),
            "margin": self.margin,
            "solve": self.solve.model_dump(),
            "certificate": self.certificate and asdict(self.certificate),
            "ranges": dict(self.ranges),
            "constraint": self.constraint and _save_constraint(self.constraint, folder),
        }
        if store := getattr(task_class(self.settings.kind), "store", None):
            store(self.settings, folder)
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
                folder=folder.absolute(),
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


def _format_of(constraint: Constraint | None) -> int:
    if isinstance(constraint, LearnedLimits):
        return 2
    return 3 if constraint and len(constraint.cuts.hinges) else 1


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
        **asdict(constraint.cuts.hinges),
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
        hinged = "knees" in arrays
        hinges = Hinges(arrays["at"], arrays["signs"], arrays["knees"]) if hinged else NO_HINGES
        return LearnedConstraint(
            features=Features(columns, names, arrays["matrix"], arrays["offset"]),
            target=Target(**entry["target"]),
            surrogate=surrogates.load(folder / "surrogate.npz"),
            low=arrays["low"],
            high=arrays["high"],
            cuts=Cuts(arrays["normals"], arrays["limits"], hinges),
            max_margin=entry["max_margin"],
        )
