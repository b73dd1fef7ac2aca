"""The one road from decisions to verdicts: check them on the simulator, and count the failures."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from orchestrator.certifying.columns import beside_ours
from orchestrator.contract.problem import Constraint, decided
from orchestrator.contract.task import Task, capabilities, simulator_of
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.runtime.asking import Asking
from orchestrator.surrogates.pieces import LearnedLimits


@dataclass(frozen=True)
class Checked:
    """Decisions with the simulator's word on them."""

    rows: pd.DataFrame
    """With ``verified`` and the simulator's outputs. A row without a decision is not verified."""
    labels: pd.DataFrame
    """A row for each call, with its own ``verified``. The index is that of the call's row."""


def check(task: Task, decisions: pd.DataFrame, constraint: Constraint | None) -> Asking[Checked]:
    """The constraint under which they were made tells which uses and outcomes to try."""
    simulator_of(task)
    decisions = decisions.reset_index(drop=True)
    made = decided(decisions)
    if not made.any():
        rows = decisions.assign(verified=False, outcome=None)
        return Checked(rows, rows[:0])
    rows, places = decisions[made].reset_index(drop=True), decisions.index[made]
    if capabilities(task).verifies:
        rows = labels = (yield from task.verify(rows)).reset_index(drop=True)
    else:
        plan = task.call_plan
        limits = constraint if isinstance(constraint, LearnedLimits) else None
        points = plan.expand(rows, limits)
        labels = (yield points).set_axis(points.index)
        accepted = task.target.accepted(labels)
        found = plan.reduce(labels, accepted, limits.quantities if limits else ())
        labels, recorded = labels.assign(verified=accepted), set(plan.unknowns) <= set(rows)
        found = found.drop(columns=points.columns.intersection(rows.columns), errors="ignore")
        rows = rows.drop(columns=["verified", OUTCOME, MESSAGE], errors="ignore")
        rows = pd.concat([rows, beside_ours(found, rows.columns)], axis=1)
        if recorded:  # otherwise the cost stays the predicted mean
            rows = _as_simulated(task, rows, found)
    rows = _with_undecided(rows.set_axis(places), decisions[~made])
    return Checked(rows, labels.set_axis(places[labels.index]))


def _as_simulated(task: Task, rows: pd.DataFrame, outputs: pd.DataFrame) -> pd.DataFrame:
    """A task corrects the cost by each output's distance from its prediction, and reads both by
    name. Where the name is that of a column of ours, the prediction moves to keep the distance."""
    predicted = {n: f"predicted_{n}" for n in outputs if n in rows and f"predicted_{n}" in rows}
    moved = {own: rows[own] + (rows[n] - outputs[n]) for n, own in predicted.items()}
    kept = {own: rows[own] for own in moved}
    return task.as_simulated(rows.assign(**moved)).assign(**kept)


def verify(
    task: Task, decisions: pd.DataFrame, constraint: Constraint | None = None
) -> Asking[pd.DataFrame]:
    """The rows of ``check``."""
    return (yield from check(task, decisions, constraint)).rows


def _with_undecided(checked: pd.DataFrame, undecided: pd.DataFrame) -> pd.DataFrame:
    if not len(undecided):
        return checked
    added = checked.drop(columns=undecided.columns, errors="ignore")
    added = added.astype(dict.fromkeys(added.select_dtypes(bool), "boolean"))
    merged = pd.concat([checked[undecided.columns], undecided]).sort_index().join(added)
    return merged.assign(verified=merged["verified"].fillna(False).astype(bool))


def verdicts(checked: pd.DataFrame, trials: np.ndarray) -> pd.DataFrame:
    """A row for each trial, which is as good as its worst row. ``trials`` numbers each row's.

    The columns are ``decided``, ``finished`` (by the simulator), ``verified`` and ``cost``.
    """
    flags = {
        "decided": decided(checked),
        "finished": checked[OUTCOME].isin(["ok"]).to_numpy() if OUTCOME in checked else True,
        "verified": checked["verified"].to_numpy(dtype=bool),
    }
    found = pd.DataFrame(flags).groupby(trials).all()
    return found.assign(cost=checked["cost"].groupby(trials).sum().where(found["decided"]))


@dataclass(frozen=True)
class Tally:
    """How a set of trials fared."""

    instances: int
    unsolved: int
    violations: int
    unchecked: int
    mean_cost: float | None

    @classmethod
    def of(cls, checked: pd.DataFrame, task: Task | None = None) -> Self:
        """Without a task, each row is a trial."""
        each = verdicts(
            checked, task.call_plan.trials(checked) if task else np.arange(len(checked))
        )
        made, failed = each["decided"], each["decided"] & ~each["verified"]
        return cls(
            instances=len(each),
            unsolved=int((~made).sum()),
            violations=int((failed & each["finished"]).sum()),
            unchecked=int((failed & ~each["finished"]).sum()),
            mean_cost=float(each["cost"][made].mean()) if made.any() else None,
        )

    @property
    def counts(self) -> tuple[int, int, int, int]:
        """In the order in which a certificate takes them."""
        return self.instances, self.unsolved, self.violations, self.unchecked

    @property
    def failures(self) -> int:
        return self.unsolved + self.violations + self.unchecked

    def metrics(self) -> dict[str, float]:
        return {
            "failure_rate": self.failures / self.instances,
            "unsolved": self.unsolved,
            "violations": self.violations,
            "mean_cost": np.nan if self.mean_cost is None else self.mean_cost,
        }


def cost_gap_percent(checked: pd.DataFrame, reference: np.ndarray | None) -> float | None:
    """The mean cost above the exact optimum's, over the decisions that the simulator confirms."""
    if reference is None:
        return None
    counted = checked["verified"].to_numpy(dtype=bool) & np.isfinite(reference)
    exact = reference[counted].sum()
    if exact == 0:
        return None
    return float(100 * (checked["cost"].to_numpy()[counted].sum() - exact) / abs(exact))
