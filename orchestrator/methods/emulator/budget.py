"""How a budget of simulations is spent. It never depends on the number of workers."""

from dataclasses import dataclass
from typing import Self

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
_LAG_FROM, _LAG_PART, _LONGEST_LAG = 176, 4, 64  # a quarter of the budget beyond 176 may lag
_GOOD_BUDGET = (15, 60)  # for each input, and at least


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

    @classmethod
    def of(cls, study: Study, task: Task) -> Self:
        own_inputs, earlier = (
            len(task.ranges.names) + len(task.call_plan.unknowns),
            int(answered(task.earlier()).sum()),
        )
        inputs = own_inputs + max(len(task.call_plan.scenarios) - 1, 0)
        total, least_design = study.budget.simulations or 0, 2 * (inputs + 1)
        if total < (least := max(least_design - earlier, 0) + _BLOCK):
            good = max(_GOOD_BUDGET[0] * inputs, _GOOD_BUDGET[1])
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
        return cls(total, design, validation, study.budget.round, scale)

    def round(self, spent: int) -> int:
        """The points to choose after the next fit."""
        least = _BLOCK if self.scale < _LARGE_BUDGET else 3 * _BLOCK
        if self.total < _TINY_BUDGET:
            least = _BLOCK // 2
        return self.fixed_round or max(_BLOCK * round(spent / (_BLOCK * _GROWTH)), least)

    def lag(self, spent: int) -> int:
        """Points that stay with the workers during a fit. A small budget cannot spare any."""
        blocks = max(self.scale - _LAG_FROM, 0) // (_BLOCK * _LAG_PART)
        return min(_BLOCK * blocks, spent // 2, _LONGEST_LAG)
