"""The emulator as the teacher of a few equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orchestrator.methods.emulator.chance import Draws
from orchestrator.methods.emulator.fitting import Fitted
from orchestrator.methods.emulator.planes import Design, coarse_planes
from orchestrator.methods.emulator.residuals import chance_to_break
from orchestrator.surrogates.pieces import LearnedLimits

_FOR_THE_COST = Design(pieces=1, tolerance=1e-4, price_weight=0.7)  # equations allow no binary


@dataclass(frozen=True)
class EmulatorTeacher:
    fitted: Fitted
    full: LearnedLimits

    @cached_property
    def limits(self) -> LearnedLimits:
        if len(self.full.pieces) == 1 or self.full.is_limit.all():
            return replace(self.full, pieces=self.full.pieces[:1])
        return replace(self.full, pieces=coarse_planes(self.fitted, _FOR_THE_COST).limits.pieces)

    @property
    def aim(self) -> float:
        return self.fitted.risk

    def excess(self, points: np.ndarray) -> np.ndarray:
        return self.fitted.emulator.excess(points) + self.full.margins

    def slopes(self, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        emulator, each = self.fitted.emulator, np.arange(len(points))
        branches = emulator.highest(emulator.branches(points))[each, quantities]
        return emulator.tangents(points, each, branches).slopes

    def failure_rate(self, points: np.ndarray) -> float:
        emulator, residuals = self.fitted.emulator, self.fitted.residuals
        if self.fitted.space.outcomes:
            return Draws.at(self.fitted, points).failure_rate(0 * self.full.margins)
        widths = residuals.at(emulator, points)
        chances = chance_to_break(emulator.excess(points), widths, residuals.freedoms)
        each = chances[:, emulator.is_limit].reshape(
            len(points) // self.fitted.task.call_plan.periods, -1
        )
        return float(np.minimum(each.sum(axis=1), 1).mean())
