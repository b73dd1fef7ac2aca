"""``decide --verify``: check each decision on the simulator, and correct those that fail."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import Checked
from orchestrator.certifying.columns import beside_ours
from orchestrator.contract.problem import Constraint, decided
from orchestrator.publishing.checking import checked
from orchestrator.publishing.limits import Limits
from orchestrator.solver.correcting import correct_until_confirmed
from orchestrator.surrogates.pieces import LearnedLimits

_MOST_CHECKS = 8  # of one instance, under limits that each correction moves by what it measured
_MOST_DOUBLINGS = 12  # of a classifier's margin, which reach its largest from any start

Decide: TypeAlias = Callable[[pd.DataFrame, Constraint, float], pd.DataFrame]


@dataclass
class _Failed:
    """One instance whose first decision failed, with its latest decision and that one's calls."""

    limits: Limits
    rows: pd.DataFrame
    labels: pd.DataFrame

    def passes(self) -> bool:
        return bool(self.rows["verified"].all())

    def correct(self) -> bool:
        corrected = self.limits.corrected(Checked(self.rows, self.labels))
        self.limits = corrected or self.limits
        return corrected is not None


def verified(limits: Limits, decide: Decide, instances: pd.DataFrame) -> pd.DataFrame:
    """The decisions, with ``verified``, their last ``margin``, and their ``simulations``."""
    task, periods = limits.task, limits.task.call_plan.periods
    first = checked(task, decide(instances, limits.constraint, limits.margin), limits.constraint)
    rows = _counted(first).assign(margin=limits.margin)
    failed = []
    for start in np.unique(rows.index[decided(rows) & ~rows["verified"]] // periods) * periods:
        own = rows.iloc[start : start + periods]
        failed.append(_Failed(limits, own, first.labels[first.labels.index.isin(own.index)]))

    def decide_again(corrected: list[_Failed]) -> list[_Failed]:
        # A classifier's failed decisions all get the same margin, and so share one model.
        groups: dict[tuple[int, float], list[_Failed]] = {}
        for one in corrected:
            groups.setdefault((id(one.limits.constraint), one.limits.margin), []).append(one)
        made, margins, changed = [], [], []
        for group in groups.values():
            places, tighter = np.concatenate([one.rows.index for one in group]), group[0].limits
            decisions = decide(instances.loc[places], tighter.constraint, tighter.margin)
            made.append(decisions)
            margins += [tighter.margin] * len(decisions)
        again = checked(task, pd.concat(made, ignore_index=True), limits.constraint)
        counted = _counted(again).assign(margin=margins)
        for number, one in enumerate(one for group in groups.values() for one in group):
            own = counted.iloc[number * periods : (number + 1) * periods]
            if decided(own).all():
                labels = again.labels[again.labels.index.isin(own.index)]
                one.labels = labels.set_axis(labels.index - own.index[0] + one.rows.index[0])
                spent = own["simulations"].to_numpy() + one.rows["simulations"].to_numpy()
                one.rows = own.assign(simulations=spent).set_axis(one.rows.index)
                changed.append(one)
        return changed

    most = _MOST_CHECKS if isinstance(limits.constraint, LearnedLimits) else _MOST_DOUBLINGS
    correct_until_confirmed(failed, decide_again, most)
    parts = pd.concat([rows, *(one.rows for one in failed)])
    return parts[~parts.index.duplicated(keep="last")].sort_index()


def _counted(found: Checked) -> pd.DataFrame:
    rows = beside_ours(found.rows, ("margin", "simulations", "in_range"))
    return rows.assign(simulations=np.bincount(found.labels.index, minlength=len(rows)))
