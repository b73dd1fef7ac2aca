"""From the emulator to planes, by cutting planes where the optimiser goes."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.methods.cutting import most_violated, with_cuts
from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.emulator.effort import thoroughness
from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.margins import Assessed, assess, with_margins
from orchestrator.methods.emulator.pruning import in_use, without_implied
from orchestrator.methods.emulator.residuals import LEAST_MARGIN
from orchestrator.methods.emulator.splitting import boxes
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes

_PASS = 48  # instances that are decided between two cuts
_LONE_PASSES = 20  # times as many passes where each has only the one instance
_CUTS_IN_A_PASS = 400  # for each piece; the most violated come first
_LOOSEST = 0.02  # scales: the tolerance of a quantity that costs nothing
_COST_TOLERANCES = 4  # a cost that is missed only moves a decision a little, and needs no margin
_FINEST = 0.5  # usual residuals: finer planes would only follow the emulator's errors
_LEAST_TOLERANCE = 1e-7  # scales, which is the solver's own
_LEFT_OVER = 0.3  # of a violation, which a cut may leave if it then spares more optima
_WAY = np.array([0.0, 0.3, 0.6, 1.0])  # from an optimum to a decision that went too far
_MENDINGS, _WORTH_MENDING = 3, 1e-3  # further cuts, while the planes' errors cost such a share
_USUAL_GUESSES = 3  # a margin beyond so many first guesses is owed to the planes
_CLOSE = 2e-4  # of the cost: each such loss to another piece allows one more tolerance
_LEAST_RISK_LEFT = 0.5  # of the aim; wider margins would leave still more instances unsolved
_MOVED = 0.03  # of the decisions; if an idle limit's margin moves more, they are made again


@dataclass(frozen=True)
class Design:
    """What Optuna chooses."""

    pieces: int
    tolerance: float
    """The share of the cost that the planes of one quantity may miss."""
    price_weight: float
    """With 0 the limits share the risk equally, and with 1 by what their margins cost."""


@dataclass(frozen=True)
class Effort:
    passes: int
    instances: int
    """Of each kind, plain and stretched, that set the margins."""


COARSE, FINE = Effort(8, 120), Effort(24, 500)


def coarse_planes(fitted: Fitted, design: Design) -> Assessed:
    """Enough planes to compare designs by."""
    return cut_planes(fitted, design, _first_limits(fitted, design.pieces), COARSE)


def fine_planes(fitted: Fitted, design: Design, coarse: LearnedLimits) -> Assessed:
    """The coarse planes stay, so that decisions stay where they have been validated."""
    found = cut_planes(fitted, design, coarse.rescaled(fitted.emulator.quantities), FINE)
    # Corrections and users multiply a margin, so the part below 0 moves into the planes.
    limits = found.limits
    margins = np.maximum(limits.margins, LEAST_MARGIN * limits.is_limit)
    pieces = (replace(p, planes=p.planes.raised(limits.margins - margins)) for p in limits.pieces)
    limits = replace(limits, pieces=tuple(pieces), margins=margins)
    lean = without_implied(limits, found.binding == 0, fitted.solve.time_limit_s)
    return replace(found, limits=lean)


def cut_planes(fitted: Fitted, design: Design, limits: LearnedLimits, effort: Effort) -> Assessed:
    task, programs, passes = fitted.task, fitted.programs(), effort.passes
    rng, tolerances = np.random.default_rng([fitted.seed, 1, passes]), _tolerances(fitted, design)
    judged = programs(
        task.instances(enough(task, round(effort.instances * thoroughness(task) ** 0.5)), rng)
    )
    size, varies = enough(task, _PASS), bool(task.instance_columns)
    for number in range(passes if varies else _LONE_PASSES * passes):
        instances = stretched(task, size if varies else 1, rng)
        every = Decisions.in_each_piece(limits, programs(instances))
        before, limits = limits, _cut(fitted, limits, every, tolerances)
        if number in (passes // 2, passes - 2):
            limits = with_margins(fitted, limits, every.chosen(), design.price_weight)
        if number > passes // 2 and limits.metrics() == before.metrics():
            break
    if effort is FINE and varies:  # on instances of its own, so that the margins see any holes
        others = programs(task.instances(len(judged), rng))
        others += programs(stretched(task, len(judged), rng))
        limits = in_use(limits, Decisions.in_each_piece(limits, others))
    for left in reversed(range(_MENDINGS + 1)):
        # Edges and corners are too rare among plain instances to show the planes' worst errors.
        # Where failures come by design those hardly count, and edges would only bias the rate.
        edges = [] if fitted.space.outcomes else programs(stretched(task, len(judged), rng))
        every = Decisions.in_each_piece(limits, [*judged, *edges])
        plain = every.take(every.won & (every.rows < len(judged)))
        aim = _less_unsolved(fitted, 1 - len(np.unique(plain.rows)) / len(judged))
        widened = with_margins(aim, limits, every.chosen(), design.price_weight)
        found = assess(fitted, widened, limits, plain, len(judged))
        # One decision in a hole between the planes would set the margin of all the others.
        usual = _USUAL_GUESSES * fitted.residuals.margins(fitted.emulator)
        holes_cost = found.prices @ np.maximum(widened.margins - usual, 0)
        # No price tells what a margin costs if it makes an idle limit bind, so that is tried.
        idle = limits.is_limit & (found.prices == 0)
        moved = (plain.planes + widened.margins > 0)[:, idle].any(axis=1)
        unforeseen = moved.sum() > _MOVED * len(moved)
        if fitted.space.outcomes:  # neighbouring limits follow too, which only deciding again shows
            unforeseen, holes_cost = effort is FINE, 0.0
        if not left or not (unforeseen or holes_cost > _WORTH_MENDING * fitted.cost_scale):
            break
        limits = _cut(fitted, widened if unforeseen else limits, every, tolerances)
    return found


def _less_unsolved(fitted: Fitted, share: float) -> Fitted:
    """An instance without a decision is a failure too, so it takes from the risk of outcomes."""
    if not fitted.space.outcomes:
        return fitted
    return replace(fitted, risk=max(fitted.risk - share, _LEAST_RISK_LEFT * fitted.risk))


def _tolerances(fitted: Fitted, design: Design) -> np.ndarray:
    """For each quantity, in its scale: by how much its planes may lie below the emulator."""
    prices = fitted.optima.prices
    when_binding = prices.sum(axis=0) / np.maximum((prices > 0).sum(axis=0), 1)
    allowed = design.tolerance * fitted.cost_scale / np.maximum(when_binding, 1e-300)
    allowed *= np.where(fitted.emulator.is_limit, 1, _COST_TOLERANCES)
    finest = _FINEST * fitted.residuals.usual
    return np.maximum(np.minimum(allowed, _LOOSEST), finest) + _LEAST_TOLERANCE


def _first_limits(fitted: Fitted, count: int) -> LearnedLimits:
    """A tangent for each branch in each box: amid the optima that it binds, or the nearest."""
    task, emulator, optima, pieces = fitted.task, fitted.emulator, fitted.optima, []
    # A choice of piece in every period would be too slow, so there only instances are split.
    axes = [
        axis
        for axis, name in enumerate(task.ranges.names)
        if task.call_plan.periods == 1 or name in task.instance_columns
    ]
    for box in boxes(optima.points, fitted.clash, count, axes) if len(optima.points) else ():
        points = optima.points[box.members]
        heights = emulator.branches(points)
        at, highest = heights.argmax(axis=0), emulator.highest(heights)
        for branch, quantity in enumerate(emulator.owners):
            priced = optima.prices[box.members, quantity] > 0
            if len(rows := np.flatnonzero(priced & (highest[:, quantity] == branch))):
                apart = ((points[rows] - points[rows].mean(axis=0)) ** 2).sum(axis=1)
                at[branch] = rows[apart.argmin()]
        planes = emulator.tangents(points, at, np.arange(len(at)))
        pieces.append(Piece(box.low, box.high, planes, points.mean(axis=0)))
    margins = fitted.residuals.margins(emulator, optima.points)
    return LearnedLimits(task.ranges, emulator.quantities, tuple(pieces), margins)


def _cut(
    fitted: Fitted, limits: LearnedLimits, made: Decisions, tolerances: np.ndarray
) -> LearnedLimits:
    """Add planes where the emulator shows that a decision went too far."""
    emulator, points = fitted.emulator, made.optima.points
    branches = emulator.branches(points)
    highest = emulator.highest(branches)
    excess = np.take_along_axis(branches, highest, axis=1)
    unpriced = np.where(emulator.is_limit, -limits.margins, np.inf)
    beyond = excess - np.where(made.optima.prices > 0, made.planes, unpriced)
    # A piece that loses by much needs few planes of the cost. Its limits must hold all the same.
    loses = made.above_winner() / (_CLOSE * fitted.cost_scale + 1e-300)
    tolerances = tolerances * (1 + loses[:, None] * ~emulator.is_limit)
    pieces = list(limits.pieces)
    for number, piece in enumerate(pieces):
        own = np.where((made.pieces == number)[:, None], beyond / tolerances, 0)
        rows, owners = most_violated(own, _CUTS_IN_A_PASS)
        if len(rows):
            needed = excess[rows, owners] - _LEFT_OVER * beyond[rows, owners]
            cuts = _sparing(fitted, piece, points[rows], highest[rows, owners], needed)
            planes = with_cuts(piece.planes, cuts, points[rows], needed - 1e-9)
            pieces[number] = replace(piece, planes=planes)
    return replace(limits, pieces=tuple(pieces))


def _sparing(
    fitted: Fitted, piece: Piece, points: np.ndarray, branches: np.ndarray, needed: np.ndarray
) -> Planes:
    """For each point, the tangent nearest to an optimum that is still high enough there.

    Far from the optima a function need not be convex, so its tangents could cut them off.
    ``points`` has shape (cuts, inputs), and the other arrays have shape (cuts,).
    """
    optima, count = fitted.optima.points, len(points)
    optima = optima[((optima >= piece.low) & (optima <= piece.high)).all(axis=1)]
    optima = optima if len(optima) else piece.centre[None, :]
    apart = (optima**2).sum(axis=1) - 2 * points @ optima.T
    home = optima[apart.argmin(axis=1)]
    way = np.concatenate([home + share * (points - home) for share in _WAY])
    planes = fitted.emulator.tangents(way, np.arange(len(way)), np.tile(branches, len(_WAY)))

    def heights(at: np.ndarray) -> np.ndarray:
        values = np.einsum("ij,ij->i", planes.slopes, np.tile(at, (len(_WAY), 1)))
        return (values + planes.offsets).reshape(len(_WAY), count)

    there, at_home, each = heights(points), heights(home), np.arange(count)
    step = np.argmax(there >= np.minimum(needed, there[-1]), axis=0)
    # Rotate the plane so that it is above the function at neither end of the way.
    end = np.minimum(there[step, each], there[-1])
    span, chosen = points - home, planes.take(step * count + each)
    start = np.minimum(at_home[step, each], at_home[0])
    rise = (end - start) - (there[step, each] - at_home[step, each])
    slopes = chosen.slopes + span * (rise / np.maximum((span**2).sum(axis=1), 1e-12))[:, None]
    return Planes(slopes, end - np.einsum("ij,ij->i", slopes, points), chosen.owners)
