"""How a solve ended."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    OPTIMAL = "optimal"  # within the requested gap
    FEASIBLE = "feasible"  # a solution, but time ran out before the proof
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NO_SOLUTION = "no_solution"  # neither a solution nor a proof that there is none

    @property
    def solved(self) -> bool:
        return self in (Status.OPTIMAL, Status.FEASIBLE)


@dataclass(frozen=True)
class Result:
    """``bound`` is the proved limit on ``objective``; each is None where there is none."""

    status: Status
    objective: float | None
    bound: float | None
    seconds: float
    verified: bool | None = None
    """Whether the simulator of each policy's block accepts the solution; None unless asked."""
    simulations: int = 0
    """How many points that took."""

    @property
    def solved(self) -> bool:
        """Whether the model's variables hold a solution."""
        return self.status.solved
