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

from orchestrator import __version__
from orchestrator.certifying.certificate import Certificate
from orchestrator.contract.calls import INSTANCE, PERIOD
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task, capabilities
from orchestrator.data.tables import conform
from orchestrator.errors import InputError
from orchestrator.publishing.checking import check_rows, checked
from orchestrator.publishing.kept import KeptDeciders
from orchestrator.publishing.limits import Limits
from orchestrator.publishing.stored import format_of, load_constraint, save_constraint
from orchestrator.publishing.verifying import verified
from orchestrator.sections import SolveSettings, TaskSettings
from orchestrator.settings.files import copier, dump_with_files
from orchestrator.settings.registry import task_class
from orchestrator.storage.home import read_versioned
from orchestrator.surrogates.pieces import LearnedLimits

if TYPE_CHECKING:
    from orchestrator.publishing.to_linopy import AddedLimits

POLICY_FORMAT = 3  # 2 added learned limits and 3 hinges; a policy takes the oldest that holds it
MANIFEST = "policy.json"

_RANGE_ALLOWANCE = 0.02  # a fresh draw can fall just outside the extremes of a finite sample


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
    def task(self) -> Task:
        kind = task_class(self.settings.kind)
        return kind.restored(self.settings, self.folder) if self.folder else kind(self.settings)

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
        plan = self.task.call_plan
        plan.require_whole_trials(instances)
        if verify:
            decisions = self._verified(instances)
        else:
            decisions = self._decide(instances, self.constraint, self.margin)
        if plan.periods > 1:  # the user's own numbering stays
            decisions = plan.numbered(decisions)
            decisions = decisions.drop(columns=instances.columns.intersection([INSTANCE, PERIOD]))
        if len(decisions) != len(instances):  # a schedule need not have the instance's rows
            return decisions.assign(in_range=bool(self._in_range(instances).all()))
        kept = instances.drop(columns=[*decisions.columns, *_OUR_COLUMNS], errors="ignore")
        decisions = pd.concat([kept, decisions], axis=1)
        return decisions.assign(in_range=self._in_range(instances)).set_axis(given.index)

    def check(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows that were decided anywhere, with the simulator's outputs and ``verified``."""
        return check_rows(self.task, frame, self.constraint)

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

    def _limits(self, margin: float | None) -> Limits:
        if (constraint := self.constraint) is None:
            raise InputError(f"the policy of {self.study} has no learned constraint")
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

    def _verified(self, instances: pd.DataFrame) -> pd.DataFrame:
        if self.constraint is None or not capabilities(self.task).draws:  # nothing to correct
            made = self._decide(instances, self.constraint, self.margin)
            return checked(self.task, made, self.constraint).rows.assign(margin=self.margin)
        return verified(Limits(self.task, self.constraint, self.margin), self._decide, instances)

    def _in_range(self, instances: pd.DataFrame) -> np.ndarray:
        low, high = np.reshape(list(self.ranges.values()), (-1, 2)).T
        room = _RANGE_ALLOWANCE * (high - low) + 1e-9 * np.maximum(abs(low), abs(high))
        values = instances[list(self.ranges)].to_numpy(dtype=float)
        return ((low - room <= values) & (values <= high + room)).all(axis=1)

    def save(self, folder: Path) -> None:
        """JSON, plain arrays, and a copy of each file that the task's settings name."""
        folder.mkdir(parents=True, exist_ok=True)
        manifest = {
            "format": format_of(self.constraint),
            "version": __version__,
            "study": self.study,
            "task": dump_with_files(self.settings, copier(folder)),
            "margin": self.margin,
            "solve": self.solve.model_dump(),
            "certificate": self.certificate and asdict(self.certificate),
            "ranges": dict(self.ranges),
            "constraint": self.constraint and save_constraint(self.constraint, folder),
        }
        task_class(self.settings.kind).store(self.settings, folder)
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
                and load_constraint(manifest["constraint"], folder),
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
