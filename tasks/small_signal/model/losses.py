"""The iteration that linearises the losses around each MILP's solution, until they settle."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.runtime.asking import Asking, Workers
from orchestrator.task import Step

from ..settings import LossSettings
from .milp import DispatchMilp

if TYPE_CHECKING:
    from ..task import SmallSignal

# How the losses of an instance stand.
OPEN = "open"
SETTLED = "settled"
UNSETTLED = "unsettled"  # the rounds ran out; the last solution stands, as merely feasible
DIVERGED = "diverged"  # the intact power flow did, at a solution; there is no decision
UNSOLVED = "unsolved"  # a MILP had no solution

_LEAST_LOSS_MW = 1e-4  # the tolerance of a grid without losses


@dataclass(frozen=True)
class Iterate:
    """One instance between rounds."""

    prices: np.ndarray
    tangents: np.ndarray
    """A row for each so far: the level at P = 0, then the gradient."""
    dispatch: np.ndarray
    slack_mw: float = np.nan
    """By the power flow."""
    mismatch_mw: float = np.nan
    """Between the MILP's losses and the power flow's."""
    status: str = "no_solution"
    losses: str = OPEN
    rounds: int = 0


@dataclass(frozen=True)
class LossDecider:
    """Decides from the learned constraint and the intact power flow alone: no outage, no mode."""

    milp: DispatchMilp
    settings: LossSettings

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        iterates = self.begin(instances)
        while any(iterate.losses == OPEN for iterate in iterates):
            iterates = self.advance(iterates)
        return self.table(iterates)

    def begin(self, instances: pd.DataFrame) -> list[Iterate]:
        """Linearise at a guess of the solution, so that one round is mostly enough."""
        system, iterates = self.milp.system, []
        middle = self._tangent(system.bounds_mw.mean(axis=0))
        for prices in instances[list(system.prices)].to_numpy(dtype=float):
            # Where a power flow diverges, the first round takes the grid to have no losses.
            tangent = np.nan_to_num(middle)
            if (guess := self.milp.guess(prices, tangent[None])) is not None:
                tangent = np.nan_to_num(self._tangent(guess))
            iterates.append(Iterate(prices, tangent[None], np.full(len(system.inputs), np.nan)))
        return iterates

    def advance(self, iterates: list[Iterate]) -> list[Iterate]:
        """One round for each instance that is still open."""
        return [self._round(it) if it.losses == OPEN else it for it in iterates]

    def table(self, iterates: list[Iterate]) -> pd.DataFrame:
        """The decisions, priced with the power flow's slack."""
        system = self.milp.system
        width = len(system.prices)
        prices = np.reshape([it.prices for it in iterates], (-1, width))
        outputs = np.reshape([[it.slack_mw, *it.dispatch] for it in iterates], (-1, width))
        table = pd.DataFrame(
            np.hstack([prices, outputs[:, 1:]]), columns=[*system.prices, *system.inputs]
        )
        return table.assign(
            status=[it.status for it in iterates],
            cost=(prices * outputs).sum(axis=1),
            slack_mw=outputs[:, 0],
            loss_outcome=[it.losses for it in iterates],
            loss_rounds=[it.rounds for it in iterates],
            loss_mismatch_mw=[it.mismatch_mw for it in iterates],
        )

    def _round(self, before: Iterate) -> Iterate:
        status, dispatch, assumed_mw = self.milp.solve(before.prices, before.tangents)
        after = replace(before, rounds=before.rounds + 1)
        if dispatch is None:
            return self._given_up(after, UNSOLVED, status)
        tangent = self._tangent(dispatch)
        if np.isnan(tangent).any():
            return self._given_up(after, DIVERGED, "no_solution")
        losses_mw = float(tangent[0] + tangent[1:] @ dispatch)
        after = replace(
            after,
            tangents=np.vstack([before.tangents, tangent]),
            dispatch=dispatch,
            slack_mw=self.milp.system.load_mw + losses_mw - float(dispatch.sum()),
            mismatch_mw=abs(assumed_mw - losses_mw),
            status=status,
        )
        if after.mismatch_mw <= max(self.settings.tolerance * losses_mw, _LEAST_LOSS_MW):
            return replace(after, losses=SETTLED)
        if after.rounds >= self.settings.rounds:
            return replace(after, losses=UNSETTLED, status="feasible")
        return after

    def _given_up(self, iterate: Iterate, why: str, status: str) -> Iterate:
        nothing = np.full_like(iterate.dispatch, np.nan)
        lost = replace(iterate, dispatch=nothing, slack_mw=np.nan, mismatch_mw=np.nan)
        return replace(lost, status=status, losses=why)

    def _tangent(self, dispatch: np.ndarray) -> np.ndarray:
        losses_mw, gradient = self.milp.system.losses(dispatch)
        return np.r_[losses_mw - gradient @ dispatch, gradient]


@dataclass(frozen=True)
class Rounds:
    iterates: tuple[Iterate, ...] = ()
    cpu_s: float = 0.0
    decisions: pd.DataFrame | None = None
    """With the simulator's verdict, which is asked only once no instance is open."""


@dataclass(frozen=True)
class LossIteration:
    """Gives the decisions of ``decider.decide``, with a checkpoint and metrics for each round."""

    name: str
    task: "SmallSignal"
    decider: LossDecider
    instances: pd.DataFrame

    def start(self) -> Rounds:
        return Rounds()

    def iterate(self, state: Rounds, workers: Workers) -> Asking[Step[Rounds]]:
        size, cpu_s = self.decider.milp.settings.batch, state.cpu_s

        def in_batches(work: Callable[[Any], list[Iterate]], items: Any) -> list[Iterate]:
            nonlocal cpu_s
            batches = [items[i : i + size] for i in range(0, len(items), size)]
            parts = workers.map(_timed, work, batches)
            cpu_s += sum(seconds for _, seconds in parts)
            return [iterate for found, _ in parts for iterate in found]

        before = state.iterates or in_batches(self.decider.begin, self.instances)
        after = iter(in_batches(self.decider.advance, [it for it in before if it.losses == OPEN]))
        iterates = [next(after) if it.losses == OPEN else it for it in before]
        outcomes = [iterate.losses for iterate in iterates]
        names = (OPEN, SETTLED, UNSETTLED, DIVERGED, UNSOLVED)
        metrics: dict[str, float] = {name: outcomes.count(name) for name in names}
        metrics["largest_mismatch_mw"] = np.nanmax([0, *(it.mismatch_mw for it in iterates)])
        state = Rounds(tuple(iterates), cpu_s)
        if OPEN in outcomes:
            return Step(state, metrics, done=False)
        checked = yield from verify(self.task, self.decider.table(iterates))
        metrics["secure_share"] = checked["verified"].mean()
        return Step(replace(state, decisions=checked), metrics, done=True)


def _timed(work: Callable[[Any], list[Iterate]], batch: Any) -> tuple[list[Iterate], float]:
    start = time.process_time()
    return work(batch), time.process_time() - start
