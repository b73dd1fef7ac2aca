"""Acquisition, in rounds of decisions on fresh instances: fit, optimise, simulate, repeat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from orchestrator.contract.calls import SCENARIO
from orchestrator.contract.task import Task
from orchestrator.data.features import answered
from orchestrator.data.samplers import latin_hypercube
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.errors import InputError
from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.emulator.budget import Budget
from orchestrator.methods.emulator.effort import is_large, thoroughness
from orchestrator.methods.emulator.gp.emulator import Emulator
from orchestrator.methods.emulator.gp.observations import observe
from orchestrator.methods.emulator.optima import Optima, best_optima, descend
from orchestrator.methods.emulator.residuals import MARGIN, Residuals, chance_to_break
from orchestrator.methods.emulator.training_set import SOURCE, TrainingSet, measured
from orchestrator.methods.emulator.worst_case import CallSpace
from orchestrator.runtime.asking import Ahead, Asking, Step, Workers
from orchestrator.sections import Study
from orchestrator.surrogates.pieces import Quantity

_DESIGN_TRIES = 25  # draws of instances, before the problem's constraints count as contradictory
_LATEST_OPTIMA = 64  # about one round's, at which the worst uses and outcomes are sought
_KEPT_OPTIMA = 200  # of the latest rounds, as starts for the next descents
# When to stop. The cost of uncertainty is in percent of the objective.
_GOOD_ENOUGH_PERCENT = 0.04
_NEARLY_ENOUGH_PERCENT = 0.2  # below it, limits that bind by their margins alone are priced too
_PATIENCE = 3  # rounds that are compared
_STEADY = 250  # labels, with fewer of which that cost is too erratic to show a standstill
_SURPRISING = 0.05  # a share of a round beyond its margins, which shows the residuals to be larger
# Candidates for a round.
TRACKED = 16  # points, of the same instances in every round, that show how the cost moves
_FEWEST_OPTIMA, _MOST_SPARE = 24, 48  # twice as many optima as labels are sought, within these
_LARGE_OPTIMA = 64  # before the effort is scaled down
_MOST_PERIODS = 3  # times as many again for a schedule, most of whose hours are far from any limit
_EXPLORING = 8  # one descent in so many starts anywhere
_SCATTER, _SCATTER_FADE = 0.25, 0.7  # about an optimum, in scaled inputs, and its fall by the end
_SCATTER_SPAN = 3  # natural logarithms below that, so that slopes are seen at every distance
# The acquisition: a point's uncertainty, weighted by what each limit's uncertainty costs.
_NEAR_RESIDUALS, _NEAR_SCALES = 10, 1e-3  # a point counts half where it is both from the limit
_MAY_BIND, _DOES_BIND = 0.3, 0.02  # the claim of a limit that costs nothing yet, for each optimum
_IMPORTANT, _LEAST_CLAIM = 10, 0.005  # most quantities that get a kernel of their own, and from
_FIRST_TRIES = 3  # decisions that every scenario is simulated at
_DIVISOR = 0.7  # scenarios take turns by highest averages, from this first divisor on


@dataclass(frozen=True)
class _Proposal:
    emulator: Emulator
    points: np.ndarray
    optima: np.ndarray
    important: tuple[str, ...]
    metrics: dict[str, float]
    noisy: bool


@dataclass(frozen=True)
class Rounds:
    task: Task
    study: Study
    budget: Budget
    space: CallSpace
    first: TrainingSet
    name: str = "rounds"

    def start(self) -> TrainingSet:
        return self.first

    def iterate(self, state: TrainingSet, workers: Workers) -> Asking[Step[TrainingSet]]:
        task, budget = self.task, replace(self.budget, censored=self._censored(state))
        if (due := len(state.pending) - budget.lag(state.spent)) > 0:  # the lag has just shrunk
            state = yield from state.collect(due, None, task)
        left = max(budget.total - budget.validation - state.spent, 0)
        if len(state.pending):  # again, in case the run was resumed
            yield Ahead(state.pending)
        if count := min(self._unexplored(state), left):
            rng = derive_rng(self.study.seed, self.name, state.spent)
            points, source, proposal = self._design(count, state.spent, rng), "design", None
        else:
            (proposal,) = workers.map(
                _propose, self, [(state, min(budget.round(state.spent), left))]
            )
            points, source = proposal.points, "decision"
        metrics = {
            "simulations": float(state.spent - len(state.pending)),
            **(proposal.metrics if proposal else {}),
        }
        if proposal and self._settled([*state.history, metrics]):
            points = points[:0]
        fresh = state.unlabelled(self.space.table(task, points))
        done = not len(fresh) or (len(fresh) >= left and proposal is not None)
        before = state.awaiting(fresh, source)
        # The last round's points stay with the workers too, while the first planes are cut.
        due = max(len(before.pending) - budget.lag(before.spent), int(not done))
        state = yield from before.collect(due, proposal.emulator if proposal else None, task)
        if proposal:
            labels = state.rows.iloc[len(before.rows) :]
            if len(labels := labels[labels[SOURCE] == "decision"]):
                metrics["failure_rate"] = _beyond_margins(task, proposal.emulator, before, labels)
            optima, history = (
                np.vstack([proposal.optima, state.starts(task)])[:_KEPT_OPTIMA],
                state.history,
            )
            state = replace(state, memory=proposal.emulator.memory, history=(*history, metrics))
            state = replace(
                state,
                important=proposal.important,
                optima=optima,
                noise_seen=(*state.noise_seen, proposal.noisy),
            )
        return Step(state, metrics, done)

    def _censored(self, known: TrainingSet) -> bool:
        """Whether an important quantity is a verdict or has a plateau. At first, all count."""
        if not known.spent or not len(rows := known.rows[answered(known.rows)]):
            return False

        def counts(quantity: Quantity) -> bool:
            return not known.history or quantity.name in known.important

        limits = list(filter(counts, self.task.limits(list(rows.columns))))
        design, rejected = (rows[SOURCE] == "design").to_numpy(), self.task.rejected(rows)
        seen = observe(rows, self.space.inputs, limits, rejected, 1.0 - design, design)
        verdicts = [q for q in seen.quantities if q.kind == "verdict" and counts(q)]
        return bool(seen.plateau.any() or verdicts)

    def _unexplored(self, state: TrainingSet) -> int:
        """More points over the ranges, while there is too little to fit anything to."""
        rows = state.rows[answered(state.rows)]
        if state.spent < self.budget.design and not (rows[SOURCE] == "decision").any():
            return self.budget.design - state.spent
        nothing = not len(rows) or self.task.rejected(rows).all()
        return self.budget.round(state.spent) if nothing else 0

    def _design(self, count: int, spent: int, rng: np.random.Generator) -> np.ndarray:
        task, found = self.task, list[np.ndarray]()
        programs = Programs(task.problem(), task.ranges, (), self.study.solve)
        for _ in range(_DESIGN_TRIES):
            instances, periods = enough(task, count), task.call_plan.periods
            wanted = 2 * latin_hypercube(instances * periods, len(task.ranges.names), rng) - 1
            found += _placed(programs(stretched(task, instances, rng)), wanted)
            if len(found) >= count:
                break
        if not found:
            raise InputError("no decision keeps the task's constraints and bounds for any instance")
        points = np.array(found if periods == 1 else rng.permutation(found))[:count]
        return self.space.design(points, spent, rng)

    def _settled(self, history: Sequence[dict[str, float]]) -> bool:
        """Whether uncertainty costs next to nothing, or has not fallen while the labels doubled."""
        prices = [entry.get("uncertainty_percent", np.inf) for entry in history]
        spent = [entry["simulations"] for entry in history]
        if len(history) < _PATIENCE:
            return False
        pairs = zip(prices, spent, strict=True)
        before = [price for price, count in pairs if _STEADY <= count <= spent[-1] / 2]
        stalled = len(before) >= _PATIENCE and min(prices[-_PATIENCE:]) > max(before[-_PATIENCE:])
        borne_out = history[-2].get("failure_rate", 0.0) < _SURPRISING
        return borne_out and (max(prices[-2:]) < _GOOD_ENOUGH_PERCENT or stalled)


def _beyond_margins(
    task: Task, emulator: Emulator, state: TrainingSet, labels: pd.DataFrame
) -> float:
    """The share of points at which a limit broke by more than its margin would have covered."""
    points, excess = emulator.seen.inputs.scaled(labels), measured(task, emulator, labels)
    safe = emulator.excess(points) + MARGIN * Residuals.of(emulator, state.forecast_errors).at(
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


def _propose(rounds: Rounds, order: tuple[TrainingSet, int]) -> _Proposal:
    (state, count), task, study = order, rounds.task, rounds.study
    rng, periods = (
        derive_rng(study.seed, rounds.name, "proposal", state.spent),
        task.call_plan.periods,
    )
    calls = state.emulator(task, rounds.space.inputs, rng)
    cases = rounds.space.worst_cases(calls, state.starts(task)[:_LATEST_OPTIMA], rng)
    emulator = cases.emulator
    residuals = Residuals.of(emulator, state.forecast_errors)
    make = Programs(task.problem(), task.ranges, emulator.quantities, study.solve)
    # More labels will shrink every margin but one for noise, so decisions will keep that one.
    kept = residuals.margins(emulator) * emulator.noisy
    # The same instances in every round show how the cost moves.
    tracked = enough(task, math.ceil(TRACKED * thoroughness(task)))
    same = make(task.instances(tracked, derive_rng(study.seed, rounds.name, "same")))
    wanted = min(max(2 * count, _FEWEST_OPTIMA), count + _MOST_SPARE) * min(periods, _MOST_PERIODS)
    fresh = make(stretched(task, enough(task, wanted), rng))
    # Of a large problem only some instances are optimised, and the others borrow their optima.
    solved = fresh[: math.ceil(_LARGE_OPTIMA * thoroughness(task))] if is_large(task) else fresh
    found = best_optima(
        emulator, [*same, *solved], kept, state.starts(task), rng, not is_large(task)
    )
    usual = found.take(np.arange(len(same) * periods))
    optima = found.points[len(usual.points) :].copy()
    # Some descents start anywhere, since a valley that looks second best may only be unknown.
    lone = len(solved) // _EXPLORING
    starts = rng.uniform(-1, 1, optima[: lone * periods].shape)
    optima[: len(starts)] = descend(emulator, fresh[:lone], kept, starts).points

    # Two points near each optimum, as the slopes there matter too.
    optima = _borrowed(optima.reshape(len(solved), periods, -1), fresh)
    rows = np.flatnonzero(np.isfinite(optima).all(axis=(1, 2))).repeat(2)
    moved = optima[rows].reshape(-1, optima.shape[2])
    reach = _SCATTER * (1 - _SCATTER_FADE * state.spent / rounds.budget.total)
    distances = reach * np.exp(rng.uniform(-_SCATTER_SPAN, 0, (len(moved), 1)))
    moved += distances * rng.standard_normal(moved.shape)
    points = np.reshape(_placed([fresh[row] for row in rows], moved), (-1, moved.shape[1]))

    good = found.take(found.feasible if found.feasible.any() else np.isfinite(found.costs))
    stakes, others = stakes_of(emulator, residuals, good)
    metrics = {"unsolved_share": float(1 - found.feasible.mean())}
    if usual.feasible.any() and (scale := np.abs(good.costs).sum()):
        if 100 * stakes.sum() / scale < _NEARLY_ENOUGH_PERCENT:
            crowding = _crowding(emulator, residuals, same, usual, good)
            stakes += np.minimum(crowding * len(good.costs), _NEARLY_ENOUGH_PERCENT / 100 * scale)
        metrics["estimated_cost"] = float(usual.costs[usual.feasible].mean() * periods)
        metrics["uncertainty_percent"] = float(100 * stakes.sum() / scale)

    ranks = stakes / (stakes.sum() or 1.0) + others
    excess = emulator.excess(points) * emulator.is_limit
    acquisition = residuals.at(emulator, points) / (residuals.usual + 1e-12) * ranks
    acquisition /= 1 + (excess / (_NEAR_RESIDUALS * residuals.usual + _NEAR_SCALES)) ** 2
    points, acquisition = rounds.space.calls(cases, points, acquisition, rng)
    if task.call_plan.scenarios:
        best = _over_scenarios(points[:, -1].astype(int), acquisition, state, count, rng)
    else:
        best = np.argsort(-acquisition)
        if periods == 1 and len(fresh) >= 2 * count:  # the better of each pair
            best = best[np.sort(np.unique(best // 2, return_index=True)[1])]
        # Most hours of a day are far from every limit.
        rng.shuffle(best[count // 2 : None if periods == 1 else _MOST_PERIODS * count])
    chosen = [j for j in np.argsort(-ranks)[:_IMPORTANT] if ranks[j] > _LEAST_CLAIM]
    names = tuple(emulator.quantities[j].name for j in chosen)
    noisy = any(emulator.noisy[[j for j in chosen if emulator.is_limit[j]][:1]])
    return _Proposal(calls, points[best[:count]], good.points, names, metrics, noisy)


def _borrowed(optima: np.ndarray, programs: Sequence[Program]) -> np.ndarray:
    """For the programs beyond the optima, of shape (optima, periods, inputs), the nearest one's."""
    usable = optima[np.isfinite(optima).all(axis=(1, 2))]
    if len(programs) == len(optima) or not len(usable):
        return optima
    given = np.delete(np.arange(optima.shape[2]), programs[0].free)
    others = np.array([program.instance for program in programs[len(optima) :]])
    apart = cdist(*(part[:, :, given].reshape(len(part), -1) for part in (others, usable)))
    return np.concatenate([optima, usable[apart.argmin(axis=1)]])


def stakes_of(
    emulator: Emulator, residuals: Residuals, optima: Optima
) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity: what its residuals cost these optima, and its further claim to labels."""
    widths, binds = residuals.at(emulator, optima.points), optima.prices > 0
    stakes = (optima.prices * widths * np.where(emulator.is_limit, MARGIN, 1)).sum(axis=0)
    # A limit counts too if it may bind, for all that is known, and if it binds at little cost.
    near = (
        chance_to_break(emulator.excess(optima.points), widths, residuals.freedoms).sum(axis=0)
        * emulator.is_limit
    )
    others = (_MAY_BIND * near * ~binds.any(axis=0) + _DOES_BIND * binds.sum(axis=0)) / max(
        len(widths), 1
    )
    return stakes, others


def _crowding(
    emulator: Emulator,
    residuals: Residuals,
    programs: Sequence[Program],
    own: Optima,
    optima: Optima,
) -> np.ndarray:
    """What a decision pays for limits that are so ill known as to bind by their margins alone."""
    margins = residuals.margins(emulator, optima.points) * ~(optima.prices > 0).any(axis=0)
    found = descend(emulator, programs, margins, np.nan_to_num(own.points))
    return found.prices.mean(axis=0) * margins


def _over_scenarios(
    numbers: np.ndarray,
    acquisition: np.ndarray,
    state: TrainingSet,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Calls in the order of choice. Each scenario is tried at a few decisions, and then only by
    what is at stake in it, so those that never bind stop costing anything."""
    decided = state.rows.loc[state.rows[SOURCE] == "decision", SCENARIO].to_numpy(dtype=int)
    size = numbers.max(initial=0) + 1
    tried, shares = (
        np.bincount(decided, minlength=size),
        np.sqrt(np.bincount(numbers, acquisition, size)),
    )
    turns = np.empty(len(numbers))
    for number in range(size):
        own = np.flatnonzero(numbers == number)
        own = own[np.argsort(-acquisition[own] * rng.uniform(0.5, 1, len(own)))]
        turn = np.arange(len(own))
        owed = (tried[number] + turn < _FIRST_TRIES) & (turn < max(count // (2 * size), 1))
        turns[own] = np.where(
            owed, -1 / (1 + tried[number] + turn), (turn + _DIVISOR) / (shares[number] + 1e-12)
        )
    return np.argsort(turns)
