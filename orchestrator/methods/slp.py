"""Sequential linear programming with move limits, on an emulator or on the simulator itself.

Each step solves the problem under the limits' tangents, within a box about the present point. An
input's move limit shrinks when it turns back, so optima on a curved limit are found too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from orchestrator.deciding.program import Program, Solution
from orchestrator.runtime.asking import Asking
from orchestrator.surrogates.pieces import Planes

_FIRST_REACH = 0.4  # of inputs scaled to ±1, so that five steps cross a range
_AT_THE_LIMIT = 0.99  # of its reach: a move so long was held back by it
_RETREAT = 0.4  # the reach after a step that could not be measured
_WHOLE_STEPS = (0, 1, 2, 4, 7)  # in the others the integers stay, which leaves a linear program
_ONE_STEP = 1.001  # an integer may always move by 1, also after rounding


@dataclass(frozen=True)
class MoveLimits:
    """The factors by which an input's reach changes after a step."""

    steps: int
    turned: float
    """When it moved back."""
    inside: float
    """When it stopped short of its reach."""
    early: float
    """When it was held back in one of the first ``growing`` steps."""
    late: float
    """When it was held back in a later one."""
    growing: int
    settled: float
    """A descent ends once no scaled input moves further than this."""


@dataclass
class Descent:
    """One instance on its way down. The arrays have shape (periods, inputs)."""

    program: Program
    points: np.ndarray
    reach: np.ndarray
    move: np.ndarray
    solution: Solution | None = None
    """That of the last step."""
    done: bool = False
    """Whether it starts at its optimum, and is left there."""

    @classmethod
    def at(cls, program: Program, points: np.ndarray) -> "Descent":
        """The points may be those of another instance."""
        reach = np.full(points.shape, np.inf)
        reach[:, program.free] = _FIRST_REACH
        return cls(program, points, reach, np.zeros(points.shape))

    def propose(self, planes: Sequence[Planes], step: int) -> Solution | None:
        program, span = self.program, self.reach.copy()
        span[:, program.free] += _ONE_STEP * program.steps * program.milp.integer[program.columns]
        box = (self.points - span, self.points + span)
        held = None if step in _WHOLE_STEPS else self.solution
        return program.solve(planes, box, self.points, elastic=True, integers_of=held)

    def accept(self, solution: Solution, step: int, limits: MoveLimits) -> None:
        move = np.where(np.isfinite(self.reach), solution.points - self.points, 0.0)
        growth = limits.early if step < limits.growing else limits.late
        onward = np.where(np.abs(move) > _AT_THE_LIMIT * self.reach, growth, limits.inside)
        self.reach *= np.where(move * self.move < 0, limits.turned, onward)
        self.points, self.move, self.solution = solution.points, move, solution

    def retreat(self) -> None:
        self.reach, self.move = _RETREAT * self.reach, np.minimum(self.reach, 1)


# For each of these descents, by number: the planes of each period, or none to give it up.
Linearise: TypeAlias = Callable[[list[int]], Sequence[Sequence[Planes]]]
# For these steps, by descent: which of them stand, and which descents end with them.
Review: TypeAlias = Callable[[dict[int, Solution]], Asking[tuple[set[int], set[int]]]]


def descend(
    descents: Sequence[Descent],
    limits: MoveLimits,
    linearise: Linearise,
    review: Review | None = None,
) -> Asking[None]:
    """Move all the descents side by side. Without a review every step stands."""
    moving = [n for n, one in enumerate(descents) if np.isfinite(one.points).all() and not one.done]
    for step in range(limits.steps):
        steps = {}
        for number, planes in zip(moving, linearise(moving) if moving else (), strict=True):
            if planes and (solution := descents[number].propose(planes, step)):
                steps[number] = solution
        if not steps:
            return
        standing, ended = (yield from review(steps)) if review else (set(steps), set())
        for number, solution in steps.items():
            if number in standing:
                descents[number].accept(solution, step, limits)
            else:
                descents[number].retreat()
        moving = [
            number
            for number in steps
            if number not in ended and np.abs(descents[number].move).max() > limits.settled
        ]
