"""How a budget of simulations is spent. It never depends on the number of workers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orchestrator.contract.task import Task
from orchestrator.data.features import answered
from orchestrator.errors import InputError
from orchestrator.sections import Study

# All in simulations. benchmarks/budgets.py and own_study.py measure what they cost.
_BLOCK = 8  # rounds are multiples of it, which keeps 1, 2, 4 or 8 workers busy
_GROWTH = 6  # a round is about this part of those so far, as later labels change less
_TINY_BUDGET, _LARGE_BUDGET = 48, 400  # rounds start at half a block below, and at three from
_DESIGN_PART = 6  # of the budget, for the first design
_MOST_DESIGN = (10, 160)  # for each input, and in all: beyond that, decisions teach more
_VALIDATION_PART = 14  # of the budget, so about 7 %
_GOOD_BUDGET = (15, 60)  # for each input, and at least
# The lag at these budgets, and linear between them. A small budget cannot spare any.
_LAGS = {176: 0, 200: 32, 2000: 256}
_CENSORED_LAGS = {176: 0, 432: 64}  # longer ones double the gap of benchmarks/problems/shedding
_LEAN_LAG, _SURPLUS_PART = 64, 6  # a longer one is at most this part of what exceeds a good budget
# While a call five times the mean holds up a fit, each other worker gets through five points.
_QUEUED_FOR_EACH, _ALWAYS_FILLED = 5, 4  # by benchmarks/utilisation.py
_ADVISED_STEP, _MOST_ADVISED = 100, 10_000  # budgets that a user is advised of


@dataclass(frozen=True)
class Budget:
    total: int
    design: int
    """Points that fill the ranges."""
    validation: int
    """Points kept for the finished policy's own decisions."""
    fixed_round: int | None
    scale: int
    """The budget without the share for further scenarios, which most of them never need."""
    good: int
    """A budget that does well on so many inputs."""
    censored: bool = False
    """Whether labels tell only on which side of a limit they lie. As in a bisection, each point
    then depends much on the last ones."""

    @classmethod
    def of(cls, study: Study, task: Task) -> Self:
        own_inputs, earlier = (
            len(task.ranges.names) + len(task.call_plan.unknowns),
            int(answered(task.earlier()).sum()),
        )
        inputs = own_inputs + max(len(task.call_plan.scenarios) - 1, 0)
        total, least_design = study.budget.simulations or 0, 2 * (inputs + 1)
        good = max(_GOOD_BUDGET[0] * inputs, _GOOD_BUDGET[1])
        if total < (least := max(least_design - earlier, 0) + _BLOCK):
            raise InputError(
                f"{study.name}: budget.simulations: {total} is too small for {inputs} simulated "
                f"inputs. It takes at least {least}, and about {good} to do well."
            )
        scale = total * own_inputs // inputs
        design = max(scale // _DESIGN_PART, least_design)
        design = min(design, _MOST_DESIGN[0] * inputs + _MOST_DESIGN[1]) - earlier
        # Earlier rows may all lie at a limit, and then show nothing of an output's range.
        design = max(design, min(_BLOCK, total // _DESIGN_PART))
        validation = _BLOCK * max(round(scale / (_BLOCK * _VALIDATION_PART)), 1)
        validation = min(validation, (total - design) // 3)  # or no round would be left
        return cls(total, design, validation, study.budget.round, scale, good)

    def round(self, spent: int) -> int:
        """The points to choose after the next fit."""
        least = _BLOCK if self.scale < _LARGE_BUDGET else 3 * _BLOCK
        if self.total < _TINY_BUDGET:
            least = _BLOCK // 2
        return self.fixed_round or max(_BLOCK * round(spent / (_BLOCK * _GROWTH)), least)

    def lag(self, spent: int) -> int:
        """Points that stay with the workers during a fit, so that none waits for a slow call."""
        lags = _CENSORED_LAGS if self.censored else _LAGS
        points = float(np.interp(self.scale, list(lags), list(lags.values())))
        points = min(points, max((self.scale - self.good) / _SURPLUS_PART, _LEAN_LAG))
        return min(_BLOCK * int(points // _BLOCK), spent // 2)

    @property
    def fills(self) -> int:
        """How many workers it keeps busy halfway through, if calls are of uneven length."""
        half = self.total // 2
        queued = self.lag(half) + min(self.round(half), half) // 2
        return max(queued // _QUEUED_FOR_EACH, _ALWAYS_FILLED)

    def shortage(self, places: int) -> str:
        """What to tell a user who can run more simulations at once than it fills."""
        if places <= self.fills:
            return ""
        enough = self
        while enough.fills < places and enough.total < _MOST_ADVISED:
            total = _ADVISED_STEP * (enough.total // _ADVISED_STEP + 1)
            enough = replace(self, total=total, scale=total * self.scale // self.total)
        advice = "A larger budget.round fills more, with fewer fits to learn from."
        if enough.fills >= places:
            advice = f"With budget.simulations: {enough.total} it fills them all. {advice}"
        return (
            f"While it learns, a budget of {self.total:,} keeps only about {self.fills:,} of "
            f"{places:,} workers or licences busy. {advice}"
        )
