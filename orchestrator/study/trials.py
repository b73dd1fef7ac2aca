"""What the independent trials are, for certification, promotion, sweeps and audits.

A bound on a failure rate needs trials that are independent of each other and of the policy, from
the very distribution that it speaks of. So:

- Instances are drawn at random, and equal ones all count. Of a history they are a random sample of
  the held-out period, which makes the bound hold for that period however alike neighbours are.
- The draw follows from all that shapes the policy. No setting can be tuned to the instances, and
  the same study gets the same ones again.
- Each trial has calls of its own, since the simulator may be noisy.
- The rows of an audit's table were not drawn, and are worth as much as ``Clusters`` says.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import Checked, check, verdicts
from orchestrator.contract.held_out import row_keys
from orchestrator.contract.problem import Constraint, decided
from orchestrator.contract.task import Task
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.batches import stacked
from orchestrator.lab.bench import Bench
from orchestrator.runtime.asking import first_points
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.storage.home import digest

_WAVE = 4  # trials that each worker checks between two looks at the count
_LOOKS = 16  # a wave grows to this part of the trials so far, which bounds the work done in vain
_SHAPE_NO_POLICY = ("name", "description", "engine", "promote")


@dataclass(frozen=True)
class Trials:
    """The trials of one purpose, such as a certification with all its attempts."""

    bench: Bench
    key: str

    @classmethod
    def of(cls, bench: Bench, *purpose: str | int) -> Self:
        """A table enters by what was read from it, so that how it was saved changes nothing."""

        def code(path: Path) -> str:
            return file_digest(path) if path.suffix == ".py" else ""

        settings = dump_with_files(bench.study, code, brief=True)
        settings = {key: value for key, value in settings.items() if key not in _SHAPE_NO_POLICY}
        settings["task"].pop("simulator", None)  # its time-out, say; the rest is in its id
        earlier = int(pd.util.hash_pandas_object(bench.task.earlier(), index=False).sum())
        return cls(bench, digest(settings, bench.draws_id, earlier, *purpose))

    def instances(self, count: int, attempt: int = 1, used: int = 0) -> pd.DataFrame:
        """Of a history there may be fewer, and none is among the ``used`` of earlier attempts."""
        task = self.bench.task
        if task.held_out:
            drawn = task.unseen(used + count, attempt, derive_rng(0, self.key))
            return drawn.iloc[used * task.call_plan.periods :]
        rng = derive_rng(0, self.key, attempt)
        if task.call_plan.schedules:
            return stacked(task.draw_instances(count, rng))
        return task.unseen(count, attempt, rng)

    def check(
        self,
        made: pd.DataFrame,
        constraint: Constraint | None,
        name: str | int,
        allowed: int | None = None,
    ) -> Checked:
        """The simulator's word on decisions, up to the first failure beyond the ``allowed``.

        Checks under one ``name`` get the same answers, so that a run can be repeated for free.
        """
        with self.bench.independently(digest(self.key, name)):
            if allowed is None:
                return self.bench.ask(check(self.bench.task, made, constraint))
            return _until_lost(self.bench, constraint, made, allowed)


def failed(checked: pd.DataFrame, task: Task) -> np.ndarray:
    """For each trial of some checked rows, whether it failed."""
    return ~verdicts(checked, task.call_plan.trials(checked))["verified"].to_numpy()


def kinds(rows: pd.DataFrame, task: Task) -> np.ndarray:
    """A number for each trial, which equal instances with equal outcomes share."""
    plan = task.call_plan
    keys = pd.Series(row_keys(rows[[*task.instance_columns, *plan.unknowns]]))
    return pd.factorize(keys.groupby(plan.trials(rows)).agg(tuple))[0]


@dataclass(frozen=True)
class Clusters:
    """The trials of a table that was not drawn at random. Only different days are taken as
    independent, and copies add nothing to a bound. Every trial counts in the share that failed."""

    failed: np.ndarray
    days: np.ndarray
    """A number for each trial's day. Where the table has no dates, each has its own."""
    kinds: np.ndarray

    @property
    def independent(self) -> int:
        """How many trials these are worth, to bound the failure rate."""
        return min(len(np.unique(self.days)), len(np.unique(self.kinds)))

    @property
    def clump(self) -> int:
        """The most failures of one day. To contradict a bound, so many count as one."""
        return int(np.bincount(self.days[self.failed]).max(initial=1))


def _until_lost(
    bench: Bench, constraint: Constraint | None, made: pd.DataFrame, allowed: int
) -> Checked:
    """Stopping cannot turn a miss into a pass, and the Clopper-Pearson bound of the trials so far
    stays valid: a run that gets further has had no more failures by then. The result does not
    depend on the size of a wave, which only decides how much is simulated in vain.
    """
    task, periods = bench.task, bench.task.call_plan.periods
    undecided = ~decided(made)[::periods]
    parts: list[Checked] = []
    done, left, wave = 0, allowed, _WAVE * bench.workers

    def trials(count: int) -> pd.DataFrame:
        return made.iloc[done * periods : (done + count) * periods]

    while done < len(undecided) and left >= 0:
        size = wave * max(1, (left + done // _LOOKS) // wave)
        size = _needed(undecided[done : done + size], left)
        # The next rows start as workers fall free, so that none waits for this wave's slowest.
        if bench.workers > 1:
            bench.ahead(first_points(check(task, trials(size + 2 * wave), constraint)))
        part = bench.ask(check(task, trials(size), constraint))
        lost = failed(part.rows, task)
        end = _needed(lost, left) * periods
        labels = part.labels[part.labels.index < end]
        parts.append(Checked(part.rows[:end], labels.set_axis(labels.index + done * periods)))
        done, left = done + size, left - int(lost.sum())
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    labels = [part.labels for part in parts if len(part.labels)]
    return Checked(rows, pd.concat(labels) if labels else rows[:0])


def _needed(lost: np.ndarray, allowed: int) -> int:
    """How many trials count: all up to the first failure too many."""
    return int((lost.cumsum() - lost <= allowed).sum())
