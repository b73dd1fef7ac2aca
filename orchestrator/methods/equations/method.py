"""The steps from top to bottom: start from tangents, thin them out, descend, round and tighten."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import rate_to_aim_for
from orchestrator.contract.findings import Measured
from orchestrator.contract.problem import decided
from orchestrator.contract.task import Task, capabilities
from orchestrator.deciding.batches import decide
from orchestrator.deciding.pieces import solutions
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.errors import InputError
from orchestrator.lab.lab import StudyLab
from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.equations import finishing
from orchestrator.methods.equations.descent import (
    POLISH,
    ROUGH,
    THOROUGH,
    Descent,
    Schedule,
    distances,
)
from orchestrator.methods.equations.teachers import named, teacher_of
from orchestrator.methods.interface import Candidate, Candidates, Teacher
from orchestrator.report.evidence import LimitsEvidence, Size
from orchestrator.sections import Study
from orchestrator.surrogates.pieces import LearnedLimits

_CHANCE = 0.9  # to pass the certification, for a teacher that has no aim of its own
_CAUTION = 3  # after a miss, such a teacher aims for a risk that is so many times smaller
_COMPARED = 200  # points on which the sizes and the full policy are compared
_JUDGED = 500  # points that set the right-hand sides
_MINED, _MOST_MINED = 4, 3000  # failures that a search for gaps would meet at the aim, and points
_SPARE = 8  # further equations at the start, of which the least useful go
_MOST_DROPPED = 6  # candidates for that, the least priced, whose loss is tried
_MININGS = 7  # searches for gaps, at most
_GAPS_LEFT = 0.5  # of the aim; such instances are stretched, and most of them would still pass
_INTO_MARGIN = 0.5  # the share of a margin that a decision in a gap has used up
_OTHER_SIZES = (0.25, 0.5, 0.75, 1.5, 2.0)  # times the count, for the report
_WORKABLE = 3  # times the aim: a size whose risk stays above this cannot be certified
_LARGEST_TRIED = 128  # equations, in the search for a size that works
_SEARCH_PACE = 0.5  # of the steps, in that search: facets start near their places
_GROWTH = 1.5  # of a size that the search found and a whole fit does not confirm
_NO_COST = 1e-3  # of the full policy's cost
_STIR = 0.01  # of a split equation's coefficients, so that its twins can part
_IDLE = 0.05  # a distance, in scaled inputs
_IN_PLANE = 1e-4  # likewise: so little beyond a limit is left to the tightening


def plan(study: Study, task: Task) -> None:
    """Raises InputError if the study cannot have equations."""
    can = capabilities(task)
    if study.equations.count and not (can.has_problem and can.draws):
        raise InputError(
            f"{study.name}: equations: the task {study.task.kind!r} does not decide by one linear "
            "program, so it has no equations"
        )


def candidates(lab: StudyLab, full: Candidates) -> Candidates:
    """Each of a method's candidates, as a few equations."""
    candidate, attempt = next(full), 1
    aim = rate_to_aim_for(lab.study.certify, _CHANCE)
    found: _Fitted | None = None
    while True:
        teacher = candidate.teacher or teacher_of(lab.task, candidate, aim)
        lab.checkpoints.depend_on(lab.study.equations, lab.study.certify)
        with lab.stage("equations") as stage:
            found = lab.keep(f"equations {attempt}", partial(_fit, lab, candidate, teacher, found))
            size = found.limits.metrics()
            stage.run.log(size)
            stage.note = f"{size['equations']} of up to {size['terms']} terms"
        assert candidate.learnt is not None
        learnt, evidence = (
            Measured(found.limits, candidate.learnt.train),
            _evidence(lab, candidate, found),
        )
        missed = yield Candidate(learnt, 1.0, size, candidate.rounds, limits=evidence)
        try:
            candidate, attempt, aim = full.send(missed), attempt + 1, aim / _CAUTION
        except StopIteration:
            return


@dataclass(frozen=True)
class _Fitted:
    equations: np.ndarray
    limits: LearnedLimits
    sizes: tuple[Size, ...]
    full_cost: float
    prices: np.ndarray
    binding: np.ndarray
    unsolved: float


@dataclass(frozen=True)
class _Bench:
    """What every size is fitted and judged on."""

    descent: Descent
    judged: list[Program]
    compared: list[Program]
    rng: np.random.Generator
    instances: pd.DataFrame
    """Those of ``compared``."""
    full_cost: float
    """Their mean cost under the full policy."""
    allowed: float
    """The most risk of a size that works."""


def _bench(lab: StudyLab, candidate: Candidate, teacher: Teacher, count: int) -> _Bench:
    task, study, rng = lab.task, lab.study, lab.rng("equations")
    instances = task.instances(enough(task, _COMPARED), rng)
    full = decide(lab, task, candidate.constraint, candidate.margin, study.solve, instances)
    if not (solved := decided(full)).any():
        raise InputError(
            f"{study.name}: equations: the full policy has no decision, so no size works"
        )
    optima, faceted = teacher.limits.inputs.scaled(full[solved]), not candidate.teacher
    descent = Descent(task, study.solve, teacher, optima, count + _SPARE, rng, faceted)
    judged = descent.make(task.instances(enough(task, _JUDGED), rng))
    cost = float(full["cost"][solved].mean()) * task.call_plan.periods
    # Instances that the full policy leaves without a decision are no fault of the size.
    allowed = _WORKABLE * teacher.aim + 2 * (1 - solved.mean())
    compared = descent.make(instances[solved])
    return _Bench(descent, judged, compared, rng, instances[solved], cost, allowed)


def _fit(lab: StudyLab, candidate: Candidate, teacher: Teacher, before: _Fitted | None) -> _Fitted:
    """``before`` is of the attempt that missed, whose equations need only mending."""
    task, study, inputs = lab.task, lab.study, teacher.limits.inputs
    count = study.equations.count or 0
    terms = min(study.equations.terms or len(inputs.names), len(inputs.names))

    def attempt(
        count: int, terms: int, start: _Fitted | None = None
    ) -> tuple[_Bench, finishing.Tried | None]:
        bench = _bench(lab, candidate, teacher, count)
        if start:
            equations = bench.descent.run(start.equations, POLISH, terms)
        else:
            equations = _of_size(bench, count, terms, THOROUGH)
        found = _finished(bench, equations, terms, task)
        return bench, found if found.risk <= bench.allowed and found.solved.any() else None

    bench, found = attempt(count, terms, before)
    if not found:
        advice = _advice(bench, count, terms, lambda *size: attempt(*size)[1] is not None)
        raise InputError(
            f"{study.name}: equations: no {count} of up to {terms} terms were found that keep the "
            f"limits and leave a decision. {advice}"
        )
    limits, compared = finishing.as_policy(bench.descent, found), bench.compared
    if bench.descent.faceted:
        limits = named(task, teacher, limits, found.points)
        make = Programs(task.problem(), inputs, limits.quantities, study.solve)
        compared = make(bench.instances)
    sizes, unsolved = _sizes(bench, found, count, terms), 1 - found.solved.mean()
    prices, binding = _prices(limits, compared)
    return _Fitted(found.equations, limits, sizes, bench.full_cost, prices, binding, unsolved)


def _of_size(bench: _Bench, count: int, terms: int, schedule: Schedule) -> np.ndarray:
    """The best ``count`` of the cutting planes, after a descent."""
    descent, most = bench.descent, count + min(count, _SPARE)
    equations = _cutting_planes(bench, most)
    # The limits' own tangents read best, so they stay if they are few and cost nothing.
    if len(equations) <= count and (descent.faceted or _as_good_as_all(bench, equations)):
        short = finishing.rounded(
            equations, descent.teacher.limits.inputs, descent.free, descent.centre
        )
        if np.count_nonzero(short[:, :-1], axis=1).max(initial=0) <= terms:
            return short
        if descent.faceted:  # these are all the facets that matter
            count = len(equations)
    equations = _resized(bench, descent.run(equations, ROUGH, len(descent.centre)), count, terms)
    return descent.run(equations, schedule, terms)


def _as_good_as_all(bench: _Bench, equations: np.ndarray) -> bool:
    teacher = bench.descent.teacher
    found = finishing.tried(teacher, equations, bench.compared, exact=False)
    if not (len(equations) and found.solved.all()):
        return False
    beyond = distances(teacher, bench.descent.steepness, found.points).max()
    return bool(
        beyond < _IN_PLANE
        and found.costs.mean() - bench.full_cost < _NO_COST * abs(bench.full_cost)
    )


def _cutting_planes(bench: _Bench, most: int) -> np.ndarray:
    """Tangents at the worst decisions, until none breaks a limit."""
    descent, teacher = bench.descent, bench.descent.teacher
    equations = np.empty((0, len(descent.centre) + 1))
    for _ in range(most):
        points, beyond = descent.decisions(equations)
        if beyond.max() <= _IN_PLANE:  # the barrier hides what the vertices would break
            points = finishing.tried(teacher, equations, bench.judged, exact=False).points
            beyond = distances(teacher, descent.steepness, points) - _IN_PLANE
        if not beyond.size or beyond.max() <= 0:
            break
        limit = int(np.maximum(beyond, 0).sum(axis=0).argmax())
        # Halfway to the typical optimum, since a tangent far from the optima could cut them off.
        point = (points[beyond[:, limit] > 0].mean(axis=0, keepdims=True) + descent.centre) / 2
        point = (
            point if teacher.excess(point)[0, limit] > 0 else points[[beyond[:, limit].argmax()]]
        )
        slope = teacher.slopes(point, np.array([limit]))[0]
        row = np.append(slope, teacher.excess(point)[0, limit] - slope @ point[0])
        equations = np.vstack([equations, row / (np.linalg.norm(slope) + 1e-12)])
    return equations


def _resized(bench: _Bench, equations: np.ndarray, count: int, terms: int) -> np.ndarray:
    """Without the least useful equations, or with twins of the dearest."""
    descent = bench.descent
    while len(equations) > count:
        least = np.argsort(descent.usage(equations))[:_MOST_DROPPED]
        equations = min((np.delete(equations, row, axis=0) for row in least), key=descent.loss)
    if 0 < len(equations) < count:
        twins = equations[np.argsort(-descent.usage(equations))[: count - len(equations)]]
        twins[:, :-1] *= 1 + _STIR * bench.rng.standard_normal(twins[:, :-1].shape)
        equations = np.vstack([equations, twins])
    return descent.run(equations, ROUGH, terms)


def _finished(bench: _Bench, equations: np.ndarray, terms: int, task: Task) -> finishing.Tried:
    descent, inputs = bench.descent, bench.descent.teacher.limits.inputs
    for left in reversed(range(_MININGS + 1)):
        equations = equations[np.abs(equations[:, descent.free]).max(axis=1, initial=0) > 0]
        equations = finishing.rounded(equations, inputs, descent.free, descent.centre)
        equations = descent.run(equations, POLISH, terms, sides_only=True)
        if not (left and len(equations) and (gaps := _in_gaps(bench, equations, task))):
            break
        # The right-hand sides alone would close a gap too, at several times the cost.
        descent.with_instances(gaps)
        equations = descent.run(equations, POLISH, terms)
    found = finishing.tightened(descent, equations, bench.judged)
    # An equation that no decision comes near would only have to be read.
    points = np.vstack([found.points, descent.decisions(found.equations)[0]])
    heights = points @ found.equations[:, :-1].T + found.equations[:, -1]
    near = heights.max(axis=0) > -_IDLE * np.linalg.norm(equations[:, :-1], axis=1)
    return replace(found, equations=found.equations[near])


def _in_gaps(bench: _Bench, equations: np.ndarray, task: Task) -> list[Program]:
    """The rare instances that find a gap between the equations, unless they are very few."""
    descent, teacher = bench.descent, bench.descent.teacher
    points = min(_MINED * task.call_plan.periods / teacher.aim, _MOST_MINED * descent.pace)
    count = enough(task, int(points)) if task.instance_columns else 1
    programs = descent.make(stretched(task, count, bench.rng))
    found = finishing.tried(teacher, equations, programs, exact=False)
    worst = np.full(len(programs), np.inf)
    if found.solved.any():
        # Within its margin a decision is only less safe, which the tightening counts.
        beyond = distances(teacher, descent.steepness, found.points)
        beyond -= _INTO_MARGIN * teacher.limits.margins / descent.steepness
        worst[found.solved] = beyond.reshape(found.solved.sum(), -1).max(axis=1)
    if np.count_nonzero(worst[found.solved] > 0) <= _GAPS_LEFT * count * teacher.aim:
        return []
    return [programs[row] for row in np.argsort(-worst) if worst[row] > 0]


def _sizes(bench: _Bench, found: finishing.Tried, count: int, terms: int) -> tuple[Size, ...]:
    """The others get a rough descent only, so their costs are upper estimates."""
    descent = bench.descent
    own = finishing.tried(descent.teacher, found.equations, bench.compared, exact=False)
    sizes = {count: float(np.nanmean(own.costs))}
    counts = {max(round(share * count), 1) for share in _OTHER_SIZES}
    for side in (
        sorted((n for n in counts if n < count), reverse=True),
        sorted(n for n in counts if n > count),
    ):
        equations = found.equations
        for size in side if len(equations) else ():
            equations = descent.run(_resized(bench, equations, size, terms), POLISH, terms)
            other = finishing.tightened(descent, equations, bench.compared, exact=False)
            works = (
                other.risk <= max(bench.allowed, _WORKABLE / len(bench.compared))
                and other.solved.any()
            )
            sizes[size] = float(np.nanmean(other.costs)) if works else np.nan
    # A larger size can always do as a smaller one does.
    ordered = sorted(sizes)
    costs = np.fmin.accumulate([sizes[size] for size in ordered]).tolist()
    return tuple(
        Size(n, sizes[n] if n == count else cost, n == count)
        for n, cost in zip(ordered, costs, strict=True)
    )


def _advice(bench: _Bench, count: int, terms: int, holds: Callable[[int, int], bool]) -> str:
    """The search is rough, so ``holds`` confirms its result as the next run will compute it."""
    inputs = len(bench.descent.centre)
    size, width = _least_size(bench, count, terms)
    while size <= _LARGEST_TRIED and not holds(size, width):
        size, width = math.ceil(_GROWTH * size), min(math.ceil(_GROWTH * width), inputs)
    if size > _LARGEST_TRIED:
        return f"Nor were {_LARGEST_TRIED}: the region may not be convex, so leave out `equations`."
    return (
        f"The least size that was found to work is {{count: {size}, terms: {width}}}. "
        "The labels are stored, so that run will reuse them."
    )


def _least_size(bench: _Bench, count: int, terms: int) -> tuple[int, int]:
    """Above this one, or with a count beyond the largest if none works."""
    inputs = len(bench.descent.centre)
    if bench.descent.faceted:
        bench.descent.pace *= _SEARCH_PACE

    def works(size: int, width: int) -> bool:
        equations = _of_size(bench, size, width, POLISH)
        return finishing.tightened(bench.descent, equations, bench.compared).risk <= bench.allowed

    size, width = count, terms
    while not (size > count or width > terms) or not works(size, width):
        if size >= _LARGEST_TRIED:
            return 2 * size, width
        failed = size, width
        size, width = (
            (size if width < inputs and width <= terms else 2 * size),
            min(2 * width, inputs),
        )
    # Bisect the count, and then the terms, down to the least that work.
    least = failed[0] if failed[1] == width else count - 1
    while size - least > 1:
        middle = (size + least) // 2
        least, size = (least, middle) if works(middle, width) else (middle, size)
    least = terms if size <= count else terms - 1
    while width - least > 1:
        middle = (width + least) // 2
        least, width = (least, middle) if works(size, middle) else (middle, width)
    return size, width


def _prices(limits: LearnedLimits, programs: list[Program]) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity: the mean cost of one more scale, and the share of decisions on it."""
    found = [
        one[0][0].prices for one in (solutions(p, limits.tightened()) for p in programs) if one
    ]
    prices = np.concatenate(found or [np.zeros((1, len(limits.quantities)))])
    return prices.mean(axis=0), (prices > 0).mean(axis=0)


def _evidence(lab: StudyLab, full: Candidate, found: _Fitted) -> LimitsEvidence:
    assert full.learnt is not None
    cost = next(size.cost for size in found.sizes if size.chosen) / lab.task.call_plan.periods
    own = {"limits": found.limits, "prices": found.prices, "binding": found.binding, "cost": cost}
    own |= {"unsolved": found.unsolved, "sizes": found.sizes, "full_cost": found.full_cost}
    if not full.teacher:  # the limits have been named anew
        own |= {"errors": 0 * found.prices, "kinked": ()}
    if full.limits:
        return replace(full.limits, **own)  # type: ignore[arg-type]
    rows = full.learnt.train
    spent = {
        "spent": len(rows),
        "budget": len(rows),
        "accepted": int(lab.task.target.accepted(rows).sum()),
    }
    return LimitsEvidence(periods=1, planes_percent=np.nan, rounds=(), **own, **spent)  # type: ignore[arg-type]
