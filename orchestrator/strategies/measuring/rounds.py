"""Rounds of decisions on fresh instances: fit the emulator, optimise on it, simulate, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.features import answered
from orchestrator.data.samplers import latin_hypercube
from orchestrator.data.scenarios import SCENARIO, periods_of, scenarios_of
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.errors import InputError
from orchestrator.learning.emulation.emulator import Emulator
from orchestrator.settings.sections import Study
from orchestrator.strategies.measuring.knowledge import (
    SOURCE,
    Knowledge,
    by_scenario,
    measured,
)
from orchestrator.strategies.measuring.margins import MARGIN, Errors, chance_to_break
from orchestrator.strategies.measuring.optima import (
    Optima,
    best_optima,
    descend,
    enough,
    stretched,
)
from orchestrator.task import Ahead, Asking, Step, Workers

_IMPORTANT = 10
_LONGEST_LAG = 64
_FIRST_TRIES = 3  # decisions that every scenario is simulated at
_GOOD_ENOUGH_PERCENT = 0.04
_NEARLY_ENOUGH_PERCENT = 0.2
_STEADY = 250  # labels, with fewer of which that cost is too erratic to show a standstill
_SURPRISING = 0.05  # a share of a round beyond its margins, which shows the errors to be larger


@dataclass(frozen=True)
class Plan:
    """How a budget is spent. It never depends on the number of workers."""

    budget: int
    design: int
    """Points that fill the ranges."""
    trial: int
    """Points kept for the finished policy's own decisions."""
    fixed_round: int | None
    scale: int = 0
    """The budget without the share for further scenarios, which most of them never need."""

    def round(self, spent: int) -> int:
        """Multiples of 8 keep 1, 2, 4 or 8 workers busy. They grow, as later labels change less."""
        least = 4 if self.budget < 48 else 8 if self.scale < 400 else 24
        return self.fixed_round or max(8 * round(spent / 48), least)

    def lag(self, spent: int) -> int:
        """Points that stay with the workers during a fit. A small budget cannot spare any."""
        return min(8 * max((self.scale - 176) // 32, 0), spent // 2, _LONGEST_LAG)

    @classmethod
    def of(cls, study: Study, own_inputs: int, scenarios: int, earlier: int) -> "Plan":
        inputs = own_inputs + scenarios - 1
        budget, least = study.budget.simulations or 0, max(2 * inputs + 2 - earlier, 0) + 8
        if budget < least:
            raise InputError(
                f"{study.name}: budget.simulations: {budget} is too small for {inputs} simulated "
                f"inputs. It takes at least {least}, and about {max(15 * inputs, 60)} to do well."
            )
        scale = budget * own_inputs // inputs
        design = max(min(max(scale // 6, 2 * inputs + 2), 10 * inputs + 160) - earlier, 0)
        trial = min(8 * max(round(scale / 112), 1), (budget - design) // 3)
        return cls(budget, design, trial, study.budget.round, scale)


@dataclass(frozen=True)
class _Proposal:
    emulator: Emulator
    points: np.ndarray
    optima: np.ndarray
    important: tuple[str, ...]
    metrics: dict[str, float]


@dataclass(frozen=True)
class Rounds:
    task: Any
    study: Study
    plan: Plan
    first: Knowledge
    name: str = "rounds"

    def start(self) -> Knowledge:
        return self.first

    def iterate(self, state: Knowledge, workers: Workers) -> Asking[Step[Knowledge]]:
        task, plan = self.task, self.plan
        left = max(plan.budget - plan.trial - state.spent, 0)
        if len(state.pending):  # again, in case the run was resumed
            yield Ahead(state.pending)
        if count := min(self._unexplored(state), left):
            rng = derive_rng(self.study.seed, self.name, state.spent)
            points, source, proposal = self._design(count, state.spent, rng), "design", None
        else:
            (proposal,) = workers.map(_propose, self, [(state, min(plan.round(state.spent), left))])
            points, source = proposal.points, "decision"
        metrics = {
            "simulations": float(state.spent - len(state.pending)),
            **(proposal.metrics if proposal else {}),
        }
        if proposal and self._settled([*state.history, metrics]):
            points = points[:0]
        fresh = state.unknown(task, points)
        done = not len(fresh) or (len(fresh) >= left and proposal is not None)
        before = state.awaiting(fresh, source)
        # The last round's points stay with the workers too, while the planes are drafted.
        due = max(len(before.pending) - plan.lag(before.spent), int(not done))
        state = yield from before.collect(due, proposal.emulator if proposal else None, task)
        if proposal:
            labels = state.rows.iloc[len(before.rows) :]
            if len(labels := labels[labels[SOURCE] == "decision"]):
                metrics["failure_rate"] = _beyond_margins(task, proposal.emulator, before, labels)
            optima, history = np.vstack([proposal.optima, state.known(task)])[:200], state.history
            state = replace(state, memory=proposal.emulator.memory, history=(*history, metrics))
            state = replace(state, important=proposal.important, optima=optima)
        return Step(state, metrics, done)

    def _unexplored(self, state: Knowledge) -> int:
        """More points over the ranges, while there is too little to fit anything to."""
        rows = state.rows[answered(state.rows)]
        if state.spent < self.plan.design and not (rows[SOURCE] == "decision").any():
            return self.plan.design - state.spent
        nothing = not len(rows) or self.task.rejected(rows).all()
        return self.plan.round(state.spent) if nothing else 0

    def _design(self, count: int, spent: int, rng: np.random.Generator) -> np.ndarray:
        task, found = self.task, list[np.ndarray]()
        programs = Programs(task.problem(), task.ranges, (), self.study.solve)
        for _ in range(25):
            instances, periods = enough(task, count), periods_of(task)
            wanted = 2 * latin_hypercube(instances * periods, len(task.ranges.names), rng) - 1
            found += _placed(programs(stretched(task, instances, rng)), wanted)
            if len(found) >= count:
                break
        if not found:
            raise InputError("no decision keeps the task's constraints and bounds for any instance")
        points = np.array(found if periods == 1 else rng.permutation(found))[:count]
        if not (names := scenarios_of(task))[0]:
            return points
        return np.column_stack([points, (np.arange(len(points)) + spent) % len(names)])

    def _settled(self, history: Sequence[dict[str, float]]) -> bool:
        """Whether uncertainty costs next to nothing, or has not fallen while the labels doubled."""
        prices = [entry.get("uncertainty_percent", np.inf) for entry in history]
        spent = [entry["simulations"] for entry in history]
        if len(history) < 3:
            return False
        pairs = zip(prices, spent, strict=True)
        before = [price for price, count in pairs if _STEADY <= count <= spent[-1] / 2]
        stalled = len(before) >= 3 and min(prices[-3:]) > max(before[-3:])
        borne_out = history[-2].get("failure_rate", 0.0) < _SURPRISING
        return borne_out and (max(prices[-2:]) < _GOOD_ENOUGH_PERCENT or stalled)


def _beyond_margins(task: Any, emulator: Emulator, state: Knowledge, labels: pd.DataFrame) -> float:
    """The share of points at which a limit broke by more than its margin would have covered."""
    points, excess = task.ranges.scaled(labels), measured(task, emulator, labels)
    safe = emulator.excess(points) + MARGIN * Errors.of(emulator, state.surprises).at(
        emulator, points
    )
    kinds = np.array([quantity.kind for quantity in emulator.quantities], dtype=str)
    broke = (excess > np.maximum(safe, 0))[:, kinds == "limit"].any(axis=1)
    unforeseen = (safe[:, kinds == "verdict"] < 0).all(axis=1) & task.rejected(labels)
    return float((broke | unforeseen).mean())


def _placed(programs: Sequence[Program], wanted: np.ndarray) -> list[np.ndarray]:
    """The nearest points that keep the problem's own constraints, a period at a time."""
    each = zip(programs, np.split(wanted, len(programs)) if programs else (), strict=True)
    found = (program.nearest(points) for program, points in each)
    return [point for solution in found if solution for point in solution.points]


def _propose(rounds: Rounds, order: tuple[Knowledge, int]) -> _Proposal:
    (state, count), task, study = order, rounds.task, rounds.study
    rng, periods = derive_rng(study.seed, rounds.name, "proposal", state.spent), periods_of(task)
    emulator = state.emulator(task, rng)
    errors, none = Errors.of(emulator, state.surprises), np.zeros(len(emulator.quantities))
    make = Programs(task.problem(), task.ranges, emulator.quantities, study.solve)
    # The same instances in every round show how the cost moves.
    same = make(task.instances(enough(task, 16), derive_rng(study.seed, rounds.name, "same")))
    wanted = min(max(2 * count, 24), count + 48) * min(periods, 3)
    fresh = make(stretched(task, enough(task, wanted), rng))
    found = best_optima(emulator, [*same, *fresh], none, state.known(task), rng)
    usual = found.take(np.arange(len(same) * periods))
    optima = found.points[len(usual.points) :].copy()
    # Some descents start anywhere, since a valley that looks second best may only be unknown.
    lone = len(fresh) // 8
    starts = rng.uniform(-1, 1, optima[: lone * periods].shape)
    optima[: len(starts)] = descend(emulator, fresh[:lone], none, starts).points

    # Two points near each optimum, as the slopes there matter too.
    optima = optima.reshape(len(fresh), periods, -1)
    rows = np.flatnonzero(np.isfinite(optima).all(axis=(1, 2))).repeat(2)
    moved = optima[rows].reshape(-1, optima.shape[2])
    reach = 0.25 * (1 - 0.7 * state.spent / rounds.plan.budget)
    moved += reach * np.exp(rng.uniform(-3, 0, (len(moved), 1))) * rng.standard_normal(moved.shape)
    points = np.reshape(_placed([fresh[row] for row in rows], moved), (-1, moved.shape[1]))

    good = found.take(found.feasible if found.feasible.any() else np.isfinite(found.costs))
    stakes, others = _stakes(emulator, errors, good)
    metrics = {"unsolved_share": float(1 - found.feasible.mean())}
    if usual.feasible.any() and (scale := np.abs(good.costs).sum()):
        if 100 * stakes.sum() / scale < _NEARLY_ENOUGH_PERCENT:
            crowding = _crowding(emulator, errors, same, usual, good)
            stakes += np.minimum(crowding * len(good.costs), _NEARLY_ENOUGH_PERCENT / 100 * scale)
        metrics["estimated_cost"] = float(usual.costs[usual.feasible].mean() * periods)
        metrics["uncertainty_percent"] = float(100 * stakes.sum() / scale)

    ranks = stakes / (stakes.sum() or 1.0) + others
    excess = emulator.excess(points) * emulator.is_limit
    worth = errors.at(emulator, points) / (errors.usual + 1e-12) * ranks
    worth /= 1 + (excess / (10 * errors.usual + 1e-3)) ** 2
    points, worth = by_scenario(task, emulator, points, worth)
    if scenarios_of(task)[0]:
        best = _over_scenarios(points[:, -1].astype(int), worth, state, count, rng)
    else:
        best = np.argsort(-worth)
        if periods == 1 and len(fresh) >= 2 * count:  # the better of each pair
            best = best[np.sort(np.unique(best // 2, return_index=True)[1])]
        # Most hours of a day are far from every limit.
        rng.shuffle(best[count // 2 : None if periods == 1 else 3 * count])
    chosen = [j for j in np.argsort(-ranks)[:_IMPORTANT] if ranks[j] > 0.005]
    names = tuple(emulator.quantities[j].name for j in chosen)
    return _Proposal(emulator, points[best[:count]], good.points, names, metrics)


def _stakes(emulator: Emulator, errors: Errors, optima: Optima) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity: what its errors cost these optima, and its further claim to labels."""
    doubt, binds = errors.at(emulator, optima.points), optima.prices > 0
    stakes = (optima.prices * doubt * np.where(emulator.is_limit, MARGIN, 1)).sum(axis=0)
    # A limit counts too if it may bind, for all that is known, and if it binds at little cost.
    near = chance_to_break(emulator.excess(optima.points), doubt).sum(axis=0) * emulator.is_limit
    others = (0.3 * near * ~binds.any(axis=0) + 0.02 * binds.sum(axis=0)) / max(len(doubt), 1)
    return stakes, others


def _crowding(
    emulator: Emulator, errors: Errors, programs: Sequence[Program], own: Optima, optima: Optima
) -> np.ndarray:
    """What a decision pays for limits that are so ill known as to bind by their margins alone."""
    margins = errors.margins(emulator, optima.points) * ~(optima.prices > 0).any(axis=0)
    found = descend(emulator, programs, margins, np.nan_to_num(own.points))
    return found.prices.mean(axis=0) * margins


def _over_scenarios(
    numbers: np.ndarray, worth: np.ndarray, state: Knowledge, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Calls in the order of choice. Each scenario is tried at a few decisions, and then only by
    what is at stake in it, so those that never bind stop costing anything."""
    decided = state.rows.loc[state.rows[SOURCE] == "decision", SCENARIO].to_numpy(dtype=int)
    size = numbers.max(initial=0) + 1
    tried, shares = np.bincount(decided, minlength=size), np.sqrt(np.bincount(numbers, worth, size))
    turns = np.empty(len(numbers))
    for number in range(size):
        own = np.flatnonzero(numbers == number)
        own = own[np.argsort(-worth[own] * rng.uniform(0.5, 1, len(own)))]
        turn = np.arange(len(own))
        owed = (tried[number] + turn < _FIRST_TRIES) & (turn < max(count // (2 * size), 1))
        turns[own] = np.where(
            owed, -1 / (1 + tried[number] + turn), (turn + 0.7) / (shares[number] + 1e-12)
        )
    return np.argsort(turns)
