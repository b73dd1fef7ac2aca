"""Rounds of decisions on fresh instances: fit the emulator, optimise on it, simulate, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.features import MESSAGE, answered, elements
from orchestrator.data.samplers import latin_hypercube
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.programs import Program, Programs
from orchestrator.errors import InputError, RunError
from orchestrator.learning.emulation.emulator import Emulator, Memory, fit_emulator
from orchestrator.learning.emulation.observations import observe
from orchestrator.settings.sections import Study
from orchestrator.strategies.measuring.margins import (
    Errors,
    Surprises,
    chance_to_break,
    surprised,
)
from orchestrator.strategies.measuring.optima import best_optima, descend, stretched
from orchestrator.task import Asking, Quantity, Step, Workers

SOURCE = "orchestrator_source"  # a column of the rows: "earlier", "design" or "decision"

_IMPORTANT = 10
_MARGIN = 5  # usual errors that a margin comes to, for the estimate of its cost
_GOOD_ENOUGH_PERCENT = 0.04


@dataclass(frozen=True)
class Plan:
    """How a budget is spent. It never depends on the number of workers."""

    budget: int
    design: int
    """Points that fill the ranges."""
    trial: int
    """Points kept for the finished policy's own decisions."""
    fixed_round: int | None

    def round(self, spent: int) -> int:
        """Multiples of 8 keep 1, 2, 4 or 8 workers busy. They grow, as later labels change less."""
        return self.fixed_round or (8 * max(round(spent / 48), 1) if self.budget >= 48 else 4)

    @classmethod
    def of(cls, study: Study, inputs: int, earlier: int) -> "Plan":
        budget, least = study.budget.simulations or 0, max(2 * inputs + 2 - earlier, 0) + 8
        if budget < least:
            raise InputError(
                f"{study.name}: budget.simulations: {budget} is too small for {inputs} simulated "
                f"inputs. It takes at least {least}, and about {max(15 * inputs, 60)} to do well."
            )
        design = max(min(max(budget // 6, 2 * inputs + 2), 10 * inputs + 160) - earlier, 0)
        trial = min(8 * max(round(budget / 112), 1), (budget - design) // 3)
        return cls(budget, design, trial, study.budget.round)


@dataclass(frozen=True)
class Knowledge:
    """The labels so far, and what each fit hands on to the next."""

    rows: pd.DataFrame
    spent: int
    memory: Memory = field(default_factory=Memory)
    important: tuple[str, ...] = ()
    surprises: Surprises = field(default_factory=dict)
    optima: np.ndarray | None = None
    history: tuple[dict[str, float], ...] = ()

    def known(self, task: Any) -> np.ndarray:
        return np.empty((0, len(task.ranges.names))) if self.optima is None else self.optima

    def unknown(self, task: Any, points: np.ndarray) -> pd.DataFrame:
        """The scaled points in the simulator's units, without those that have a label."""
        table = _unscaled(task, points)
        repeated = pd.concat([self.rows[table.columns], table]).duplicated().to_numpy()
        return table[~repeated[len(self.rows) :]].reset_index(drop=True)

    def emulator(self, task: Any, rng: np.random.Generator) -> Emulator:
        rows = self.rows[answered(self.rows)]
        if not len(rows):
            raise RunError(f"the simulator failed on every point: {self.rows[MESSAGE].iloc[-1]}")
        costs = [Quantity(n, sign, 0.0, "cost") for n in task.problem().outputs for sign in (1, -1)]
        decided = (rows[SOURCE] == "decision").to_numpy()
        focus = decided * np.cumsum(decided) / max(decided.sum(), 1)
        wanted = [*task.limits(list(rows.columns)), *costs]
        seen = observe(rows, task.ranges, wanted, task.rejected(rows), focus)
        return fit_emulator(seen, self.memory, self.important, rng)

    def told(
        self, labels: pd.DataFrame, source: str, emulator: Emulator | None, task: Any
    ) -> "Knowledge":
        """With these labels too, at which the emulator's forecasts are put to the test."""
        _require_same_elements(self.rows, labels, task)
        rows = pd.concat([self.rows, labels.assign(**{SOURCE: source})], ignore_index=True)
        rows = rows.drop_duplicates(list(task.ranges.names), ignore_index=True)
        if emulator is None:
            return replace(self, rows=rows)
        excess = _measured(emulator, labels)
        surprises = surprised(self.surprises, emulator, task.ranges.scaled(labels), excess)
        return replace(self, rows=rows, memory=emulator.memory, surprises=surprises)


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
        rng = derive_rng(self.study.seed, self.name, state.spent)
        if count := min(self._unexplored(state), left):
            points, source, proposal = self._design(count, rng), "design", None
        else:
            (proposal,) = workers.map(_propose, self, [(state, min(plan.round(state.spent), left))])
            points, source = proposal.points, "decision"
            if self._settled([*state.history, {**proposal.metrics, "simulations": state.spent}]):
                points = points[:0]
        metrics = {"simulations": float(state.spent), **(proposal.metrics if proposal else {})}
        if len(fresh := state.unknown(task, points)):
            labels = yield fresh
            if proposal:
                metrics["failure_rate"] = _beyond_margins(task, proposal.emulator, state, labels)
            state = state.told(labels, source, proposal.emulator if proposal else None, task)
            state = replace(state, spent=state.spent + len(fresh))
        if proposal:
            optima = np.vstack([proposal.optima, state.known(task)])[:200]
            history = (*state.history, metrics)
            state = replace(state, important=proposal.important, optima=optima, history=history)
        done = not len(fresh) or (state.spent >= plan.budget - plan.trial and bool(state.history))
        return Step(state, metrics, done)

    def _unexplored(self, state: Knowledge) -> int:
        """More points over the ranges, while there is too little to fit anything to."""
        rows = state.rows[answered(state.rows)]
        if state.spent < self.plan.design and not (rows[SOURCE] == "decision").any():
            return self.plan.design - state.spent
        nothing = not len(rows) or self.task.rejected(rows).all()
        return self.plan.round(state.spent) if nothing else 0

    def _design(self, count: int, rng: np.random.Generator) -> np.ndarray:
        task, found = self.task, list[np.ndarray]()
        programs = Programs(task.problem(), task.ranges, (), self.study.solve)
        for _ in range(25):
            wanted = 2 * latin_hypercube(count, len(task.ranges.names), rng) - 1
            found += _placed(programs(stretched(task, count, rng)), wanted)
            if len(found) >= count:
                break
        if not found:
            raise InputError("no decision keeps the task's constraints and bounds for any instance")
        return np.array(found[:count])

    def _settled(self, history: Sequence[dict[str, float]]) -> bool:
        """Whether uncertainty costs next to nothing, or has not fallen while the labels doubled."""
        prices = [entry.get("uncertainty_percent", np.inf) for entry in history]
        spent = [entry["simulations"] for entry in history]
        if len(history) < 3:
            return False
        before = [p for p, count in zip(prices, spent, strict=True) if 2 * count <= spent[-1]]
        stalled = len(before) >= 3 and min(prices[-3:]) > max(before[-3:])
        return max(prices[-2:]) < _GOOD_ENOUGH_PERCENT or stalled


def _unscaled(task: Any, points: np.ndarray) -> pd.DataFrame:
    ranges = task.ranges
    values = np.clip(ranges.centre + ranges.radius * points, ranges.low, ranges.high)
    # Scaling leaves noise in the last bits, even of a whole number.
    whole = np.abs(values - np.round(values)) < 1e-11 * ranges.radius
    return pd.DataFrame(np.where(whole, np.round(values), values) + 0.0, columns=list(ranges.names))


def _require_same_elements(rows: pd.DataFrame, labels: pd.DataFrame, task: Any) -> None:
    for output in task.simulator.outputs:
        old, new = (elements(part.dropna(axis=1, how="all"), output) for part in (rows, labels))
        if old and new and (odd := sorted({*old} ^ {*new})):
            raise InputError(
                f"{output} has {len(old)} elements in the earlier rows and {len(new)} from the "
                f"simulator: only one of them has {odd[0]}"
            )


def _measured(emulator: Emulator, labels: pd.DataFrame) -> np.ndarray:
    """The excess of each quantity; NaN for the verdict, and where there is no value."""
    columns = labels.reindex(columns=[q.column for q in emulator.quantities])
    table = columns.to_numpy(float, na_value=np.nan, copy=True)
    for values, quantity in zip(table.T, emulator.quantities, strict=True):
        values[:] = np.nan if quantity.kind == "verdict" else quantity.excess(values)
    return table


def _beyond_margins(task: Any, emulator: Emulator, state: Knowledge, labels: pd.DataFrame) -> float:
    """The share of points at which a limit broke by more than its margin would have covered."""
    points, excess = task.ranges.scaled(labels), _measured(emulator, labels)
    safe = emulator.excess(points) + _MARGIN * Errors.of(emulator, state.surprises).at(
        emulator, points
    )
    kinds = np.array([quantity.kind for quantity in emulator.quantities], dtype=str)
    broke = (excess > np.maximum(safe, 0))[:, kinds == "limit"].any(axis=1)
    unforeseen = (safe[:, kinds == "verdict"] < 0).all(axis=1) & task.rejected(labels)
    return float((broke | unforeseen).mean())


def _placed(programs: Sequence[Program], wanted: np.ndarray) -> list[np.ndarray]:
    found = (program.nearest(point) for program, point in zip(programs, wanted, strict=True))
    return [solution.point for solution in found if solution]


def _propose(rounds: Rounds, order: tuple[Knowledge, int]) -> _Proposal:
    (state, count), task, study = order, rounds.task, rounds.study
    rng = derive_rng(study.seed, rounds.name, "proposal", state.spent)
    emulator = state.emulator(task, rng)
    errors, none = Errors.of(emulator, state.surprises), np.zeros(len(emulator.quantities))
    make = Programs(task.problem(), task.ranges, emulator.quantities, study.solve)
    # The same instances in every round show how the cost moves.
    same = make(task.instances(16, derive_rng(study.seed, rounds.name, "same")))
    fresh = make(stretched(task, min(max(2 * count, 24), count + 48), rng))
    found = best_optima(emulator, [*same, *fresh], none, state.known(task), rng)
    usual, optima = found.take(np.arange(len(same))), found.points[len(same) :].copy()
    # Some descents start anywhere, since a valley that looks second best may only be unknown.
    lone = len(fresh) // 8
    starts = rng.uniform(-1, 1, optima[:lone].shape)
    optima[:lone] = descend(emulator, fresh[:lone], none, starts).points

    rows = np.flatnonzero(np.isfinite(optima).all(axis=1)).repeat(2)
    reach = 0.25 * (1 - 0.7 * state.spent / rounds.plan.budget)
    sizes = reach * np.exp(rng.uniform(-3, 0, (len(rows), 1)))
    moved = optima[rows] + sizes * rng.standard_normal(optima[rows].shape)
    points = np.reshape(_placed([fresh[row] for row in rows], moved), (-1, optima.shape[1]))

    is_limit = np.array([q.kind != "cost" for q in emulator.quantities], dtype=bool)
    good = found.take(found.feasible if found.feasible.any() else np.isfinite(found.costs))
    prices = good.prices.sum(axis=0) / max(len(good.points), 1)
    doubt = errors.at(emulator, good.points)
    stakes = (good.prices * doubt * np.where(is_limit, _MARGIN, 1)).sum(axis=0)
    scale = np.abs(good.costs).sum()
    # A limit that may bind, for all that is known, needs a good model too.
    near = chance_to_break(emulator.excess(good.points), doubt).sum(axis=0) * is_limit
    ranks = stakes / (stakes.sum() or 1.0) + 0.3 * near * (prices == 0) / max(len(doubt), 1)
    ranks += 0.02 * (good.prices > 0).mean(axis=0)  # however cheap, a limit that binds can break
    order_ = [j for j in np.argsort(-ranks)[:_IMPORTANT] if ranks[j] > 0.005]
    metrics = {"unsolved_share": float(1 - found.feasible.mean())}
    if usual.feasible.any() and scale:
        metrics["estimated_cost"] = float(usual.costs[usual.feasible].mean())
        metrics["uncertainty_percent"] = float(100 * stakes.sum() / scale)

    worth = errors.at(emulator, points) / (errors.usual + 1e-12)
    excess = emulator.excess(points) * is_limit
    worth = (worth / (1 + (excess / (10 * errors.usual + 1e-3)) ** 2)) @ ranks
    best = np.argsort(-worth)
    best = (
        best[np.sort(np.unique(rows[: len(points)][best], return_index=True)[1])]
        if len(fresh) >= 2 * count
        else best
    )
    rng.shuffle(best[count // 2 :])
    names = tuple(emulator.quantities[j].name for j in order_)
    return _Proposal(emulator, points[best[:count]], good.points, names, metrics)
