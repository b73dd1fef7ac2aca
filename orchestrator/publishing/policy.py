"""A policy: all that it takes to decide a new instance."""

import copy
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from orchestrator import __version__
from orchestrator.certifying.certificate import Certificate
from orchestrator.certifying.columns import OURS
from orchestrator.contract.calls import INSTANCE, PERIOD
from orchestrator.contract.problem import Constraint, decided
from orchestrator.contract.task import Task, capabilities, simulator_of
from orchestrator.data.tables import conform, set_aside
from orchestrator.errors import InputError
from orchestrator.publishing.checking import check_rows, checked
from orchestrator.publishing.kept import KeptDeciders
from orchestrator.publishing.limits import Limits, outside
from orchestrator.publishing.standing import AUDIT_FILE, MANIFEST, LastAudit, latest
from orchestrator.publishing.stored import load_constraint, save_constraint
from orchestrator.publishing.verifying import verified
from orchestrator.publishing.withdrawn import unsoundness
from orchestrator.sections import SolveSettings, TaskSettings
from orchestrator.settings.files import copier, dump_with_files
from orchestrator.settings.registry import task_class
from orchestrator.storage.home import read_versioned
from orchestrator.surrogates.pieces import LearnedLimits

if TYPE_CHECKING:
    from orchestrator.publishing.to_linopy import AddedLimits

# 2 added learned limits, and 3 hinges. 4 added vectors, unknowns, envelopes and `met`.
POLICY_FORMAT = 4
UNCERTIFIED = "uncertified"  # the status of an instance that no certificate covers

_SOUND_FROM = 4  # the first format all of whose certificates count
_RANGE_ALLOWANCE = 0.02  # where a range is the extremes of a sample, a draw can fall just outside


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
    """Of each instance column: the task's own range, or else the extremes of many instances."""
    met: bool = True
    """False where the study missed a target of the task's own."""
    simulator_id: str | None = None
    """Of the simulator that it was certified on."""
    folder: Path | None = field(default=None, compare=False)
    """Where it was loaded from."""
    format: int = field(default=POLICY_FORMAT, compare=False)
    verdict: str = field(default="", compare=False)
    """Its run's, where that is at hand."""
    audit: LastAudit | None = field(default=None, compare=False)
    """The last that the home or the registry knows of. Its folder may have a later one."""
    todays_settings: TaskSettings | None = field(default=None, compare=False)
    """With the simulator's files as they are now, if those that it has copies of have changed."""

    @cached_property
    def task(self) -> Task:
        kind = task_class(self.settings.kind)
        return kind.restored(self.settings, self.folder) if self.folder else kind(self.settings)

    @cached_property
    def judge(self) -> Task:
        """The task with today's simulator, which is the one to check decisions on."""
        if self.todays_settings is None:
            return self.task
        task = copy.copy(self.task)
        task.simulator = task_class(self.settings.kind)(self.todays_settings).simulator
        if simulator_of(task).inputs != simulator_of(self.task).inputs:
            raise InputError(f"today's simulator of {self.study} takes other inputs: run it again")
        return task

    @property
    def instance_columns(self) -> tuple[str, ...]:
        return tuple(self.task.instance_columns)

    @property
    def objection(self) -> str:
        """Why none of its decisions is certified, to follow "this policy". Empty if it met its
        targets, or had none. Verdicts, exit statuses and refusals all follow from this."""
        if (found := self.certificate) and not found.met:
            return (
                f"missed its target in the certification, where {found.failures:,} of "
                f"{found.instances:,} instances failed"
            )
        if not self.met:
            return "missed a target of its task"
        audit = latest(
            self.audit, LastAudit.read(self.folder / AUDIT_FILE) if self.folder else None
        )
        if audit and not audit.passed:
            return "failed its last audit"
        if self._unsoundness:
            return (
                f"has a certificate from an earlier release, which {self._unsoundness}. To renew "
                "it, run its study again in the same home"
            )
        return ""

    @cached_property
    def _unsoundness(self) -> str:
        if self.format >= _SOUND_FROM or self.certificate is None:
            return ""
        decide = partial(self._decide, constraint=self.constraint, margin=self.margin)
        return unsoundness(self.task, decide, self.certificate.instances, self.ranges, self.verdict)

    def decide(
        self, frame: pd.DataFrame, verify: bool = False, uncertified: bool = False
    ) -> pd.DataFrame:
        """A decision for each instance, with its ``status``, ``cost`` and ``in_range``.

        ``verify`` checks each decision on the simulator, and corrects it until it passes;
        ``verified``, ``margin`` and ``simulations`` tell the outcome. Other columns are kept.
        An instance that no certificate covers gets the status "uncertified" and no decision,
        unless the simulator confirms that, or ``uncertified`` asks for it unchecked.
        """
        given = self._instances(frame)
        instances = given.reset_index(drop=True)
        plan, inside = self.task.call_plan, self.in_range(instances)
        if verify:
            decisions = self._verified(instances)
        else:
            decisions = self._decide(instances, self.constraint, self.margin)
        if len(decisions) != len(instances):  # a schedule need not have the instance's rows
            inside = np.full(len(decisions), inside.all())
        if not uncertified:
            decisions = self._covered(decisions, inside, verify)
        if plan.periods > 1:  # the user's own numbering stays
            decisions = plan.numbered(decisions)
            decisions = decisions.drop(columns=instances.columns.intersection([INSTANCE, PERIOD]))
        if len(decisions) != len(instances):
            return decisions.assign(in_range=inside)
        kept = instances.drop(columns=decisions.columns.intersection(self.instance_columns))
        kept = set_aside(kept, [*decisions.columns, *OURS], earlier={"status", "cost"} <= set(kept))
        return pd.concat([kept, decisions], axis=1).assign(in_range=inside).set_axis(given.index)

    def explain(self, frame: pd.DataFrame, uncertified: bool = False) -> pd.DataFrame:
        """For each row, counted from 1, a line for each limit that binds or nearly does.

        For an instance without a decision the lines are those of the limits that conflict.
        ``status`` is that of ``decide``: a decision that it withholds is explained all the same.
        """
        from orchestrator.publishing.explaining import explanation, require_explicable

        require_explicable(self.task, self.study)
        limits = self.limits(uncertified=True)
        instances = self._instances(frame).reset_index(drop=True)
        made = self._decide(instances, self.constraint, self.margin)
        given = made if uncertified else self._covered(made, self.in_range(instances), False)
        ranges = self.certified_ranges if self.certificate else {}
        return explanation(replace(limits, certified=ranges), self.solve, made, given["status"])

    def _instances(self, frame: pd.DataFrame) -> pd.DataFrame:
        given = conform(frame, self.instance_columns)
        if not len(given):
            raise InputError("the table of instances has no rows")
        self.task.call_plan.require_whole_trials(given)
        return given

    def _covered(self, decisions: pd.DataFrame, inside: np.ndarray, verify: bool) -> pd.DataFrame:
        """Without the decisions that neither the certificate nor the simulator vouches for."""
        good = (inside | (self.certificate is None)) & (not self.objection)
        if verify:
            good |= decided(decisions) & decisions["verified"].to_numpy(bool, na_value=False)
        plan = self.task.call_plan
        trials = np.zeros(len(good)) if plan.schedules else plan.trials(decisions)
        good = pd.Series(good, decisions.index).groupby(trials).transform("all")
        if good.all():
            return decisions
        stay = [*self.instance_columns, INSTANCE, "status", "verified", "simulations"]
        values = decisions.drop(columns=stay, errors="ignore")
        values = values.astype(dict.fromkeys(values.select_dtypes(bool), "boolean"))
        withheld = {
            **values.where(good, axis=0),
            "status": decisions["status"].where(good, UNCERTIFIED),
        }
        if verify:
            withheld["verified"] = decisions["verified"] & good
        return pd.DataFrame({**decisions, **withheld})

    def check(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows that were decided anywhere, with the simulator's outputs and ``verified``."""
        return check_rows(self.judge, frame, self.constraint)

    def embed(
        self,
        inputs: Mapping[str, Any],
        *,
        margin: float | None = None,
        exact: bool = False,
        uncertified: bool = False,
    ) -> Any:
        """The limits as a Pyomo block, whose ``outputs`` has a variable for each predicted output.

        The certificate holds for the study's own problem only: see ``solve(model, verify=True)``.

        Args:
            inputs: For each simulated input a variable, an affine expression or a number.
            margin: In place of the policy's own.
            exact: Let ``solve`` spend binaries on an output that it would otherwise refuse, such as
                one in a balance.
            uncertified: Allow a policy that is not certified, and an instance outside its range.
        """
        from orchestrator.publishing.block import limits_block

        return limits_block(self.limits(margin, uncertified), inputs, exact)

    def add_to(
        self,
        model: Any,
        inputs: Mapping[str, Any],
        *,
        prices: Mapping[str, Any] | None = None,
        margin: float | None = None,
        name: str | None = None,
        uncertified: bool = False,
    ) -> "AddedLimits":
        """Add the limits to a linopy model, once for each coordinate of the inputs.

        Args:
            model: A linopy model.
            inputs: For each simulated input a variable, a linear expression or numbers.
            prices: Predicted outputs to add to the objective, each with its coefficient.
            margin: In place of the policy's own.
            name: The start of the new variables' and constraints' names.
            uncertified: As for ``embed``.
        """
        try:
            from orchestrator.publishing.to_linopy import AddedLimits
        except ModuleNotFoundError as error:
            raise InputError(
                f"add_to needs {error.name}: pip install 'grid-orchestrator[linopy]'"
            ) from error
        return AddedLimits(self.limits(margin, uncertified), model, inputs, prices or {}, name)

    def export(
        self,
        path: str | Path,
        fixed: Mapping[str, Any] | None = None,
        *,
        uncertified: bool = False,
    ) -> None:
        """Write the decision problem as an .lp or .mps file, with a variable for each input.

        ``fixed`` has a number for an input, and a list or a mapping for a vector.
        """
        from orchestrator.publishing.exporting import export

        export(self.limits(None, uncertified), Path(path), fixed or {})

    def limits(self, margin: float | None = None, uncertified: bool = False) -> Limits:
        """Apart from the study's objective, for another model or for a drawing."""
        if self.objection and not uncertified:
            raise InputError(
                f"the policy of {self.study} is not certified: it {self.objection}. To use it all "
                "the same, give uncertified=True, or --uncertified"
            )
        if (constraint := self.constraint) is None:
            raise InputError(f"the policy of {self.study} has no learned constraint")
        constraint = self.task.as_decided(constraint)
        certified = self.certified_ranges if self.certificate and not uncertified else {}
        return Limits(self.judge, constraint, self.margin if margin is None else margin, certified)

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
            return checked(self.judge, made, self.constraint).rows.assign(margin=self.margin)
        return verified(Limits(self.judge, self.constraint, self.margin), self._decide, instances)

    @cached_property
    def certified_ranges(self) -> dict[str, tuple[float, float]]:
        """The task's own, to their very edge. Earlier formats hold the extremes of a sample."""
        own = self.task.instance_ranges if self.certificate else {}
        found = {}
        for name, (low, high) in self.ranges.items():
            room = _RANGE_ALLOWANCE * (high - low)
            if name != PERIOD or self.task.call_plan.periods == 1:
                found[name] = own.get(name, (low - room, high + room))
        return found

    def outside(self, instances: pd.DataFrame) -> pd.DataFrame:
        """Which values lie outside their range, for those columns of the table that have one."""
        names = [name for name in self.certified_ranges if name in instances]
        low, high = np.reshape([self.certified_ranges[name] for name in names], (-1, 2)).T
        return pd.DataFrame(outside(instances[names].to_numpy(float), low, high), columns=names)

    def in_range(self, instances: pd.DataFrame) -> np.ndarray:
        return ~self.outside(instances).to_numpy(dtype=bool).any(axis=1)

    def save(self, folder: Path) -> None:
        """JSON, plain arrays, and a copy of each file that the task's settings name."""
        folder.mkdir(parents=True, exist_ok=True)
        manifest = {
            "format": POLICY_FORMAT,
            "version": __version__,
            "study": self.study,
            "task": dump_with_files(self.settings, copier(folder)),
            "margin": self.margin,
            "solve": self.solve.model_dump(),
            "certificate": self.certificate and asdict(self.certificate),
            "met": self.met,
            "simulator": self.simulator_id,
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
                met=manifest.get("met", True),
                simulator_id=manifest.get("simulator"),
                folder=folder.absolute(),
                format=manifest["format"],
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OSError, EOFError, BadZipFile) as error:
            raise InputError(f"the policy in {folder} is damaged: {error}") from error
