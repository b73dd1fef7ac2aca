"""From the emulator to planes, by cutting planes where the optimiser goes. Nothing is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from orchestrator.data.scenarios import periods_of
from orchestrator.deciding.pieces import solutions
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.learning.emulation.emulator import Emulator
from orchestrator.settings.sections import SolveSettings
from orchestrator.strategies.measuring.knowledge import by_scenario
from orchestrator.strategies.measuring.margins import Errors, chance_to_break, margins_for
from orchestrator.strategies.measuring.optima import (
    Optima,
    best_optima,
    enough,
    stretched,
)
from orchestrator.strategies.measuring.splitting import boxes, clashes
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes

_OPTIMA = 192
_PASS = 48  # instances that are decided between two cuts
_DRAFT, _FINISH = (8, 120), (24, 500)  # passes, and instances of each kind that set the margins
_MENDINGS, _WORTH_MENDING = 3, 1e-3  # further cuts, while the planes' errors cost such a share
_MOVED = 0.03  # of the decisions; if an idle limit's margin moves more, they are made again
_IDLE_SHARE = 0.25  # of the risk; with less, a limit that never binds is not worth making bind
_WAY = np.array([0.0, 0.3, 0.6, 1.0])  # from an optimum to a decision that went too far


@dataclass(frozen=True)
class Design:
    """What Optuna chooses."""

    pieces: int
    tolerance: float
    """The share of the cost that the planes of one quantity may miss."""
    thrift: float
    """With 0 the limits share the risk equally, and with 1 by what their margins cost."""


@dataclass(frozen=True)
class Distilled:
    limits: LearnedLimits
    cost: float
    """The mean, on the emulator, over instances that are the same for every design."""
    risk: float
    """The estimated share of failures."""
    unsolved: float
    prices: np.ndarray
    """For each quantity, the mean cost of one more scale of it."""
    binding: np.ndarray
    """For each quantity, the share of decisions that lie on it."""


@dataclass(frozen=True)
class Decisions:
    """Those that could be made, period by period, with the row of their instance."""

    rows: np.ndarray
    optima: Optima
    pieces: np.ndarray
    planes: np.ndarray
    """Each quantity's excess by the planes."""
    won: np.ndarray
    """Whether it is the cheapest over the pieces."""

    @classmethod
    def of(cls, limits: LearnedLimits, programs: Sequence[Program]) -> "Decisions":
        return cls.in_each_piece(limits, programs).chosen()

    @classmethod
    def in_each_piece(cls, limits: LearnedLimits, programs: Sequence[Program]) -> Self:
        """A piece that loses here wins on some rare instance, so its planes need cuts too."""
        pieces, count = limits.tightened(), len(limits.quantities)
        made = [(row, *s) for row, p in enumerate(programs) for s in solutions(p, pieces)]
        periods, found = len(programs[0].instance), [solution for _, solution, _ in made]
        size = len(made) * periods
        points = np.reshape([s.points for s in found], (size, len(limits.inputs.names)))
        prices = np.reshape([s.prices for s in found], (size, count))
        numbers = np.array([numbers for *_, numbers in made], dtype=int).ravel()
        planes = np.empty((size, count))
        for number, piece in enumerate(limits.pieces):
            planes[numbers == number] = piece.planes.excess(points[numbers == number], count)
        costs = np.repeat([solution.cost / periods for solution in found], periods)
        optima = Optima(points, costs, np.zeros(size), prices)
        rows = np.array([row for row, *_ in made], dtype=int)
        won = np.diff(rows, prepend=-1) > 0
        return cls(rows.repeat(periods), optima, numbers, planes, won.repeat(periods))

    def chosen(self) -> "Decisions":
        return self.take(self.won)

    def take(self, rows: np.ndarray) -> "Decisions":
        parts = (self.pieces[rows], self.planes[rows], self.won[rows])
        return Decisions(self.rows[rows], self.optima.take(rows), *parts)


@dataclass(frozen=True)
class Still:
    """All that distilling needs, whatever the design."""

    task: Any
    solve: SolveSettings
    emulator: Emulator
    errors: Errors
    risk: float
    """The share of failures to aim for."""
    seed: int
    optima: Optima
    clash: np.ndarray

    @classmethod
    def of(
        cls,
        task: Any,
        solve: SolveSettings,
        emulator: Emulator,
        errors: Errors,
        risk: float,
        known: np.ndarray,
        seed: int,
    ) -> Self:
        rng, margins = np.random.default_rng([seed, 0]), errors.margins(emulator, known)
        programs = Programs(task.problem(), task.ranges, emulator.quantities, solve)
        count = enough(task, _OPTIMA) if task.instance_columns else 8
        found = best_optima(emulator, programs(stretched(task, count, rng)), margins, known, rng)
        usable = found.feasible if found.feasible.any() else np.isfinite(found.costs)
        optima = found.take(usable)
        clash = clashes(emulator, optima, margins)
        return cls(task, solve, emulator, errors, risk, seed, optima, clash)

    def updated(self, emulator: Emulator, errors: Errors) -> "Still | None":
        """For an emulator that has seen a few more rows; None if they showed a new quantity."""
        same = [q.name for q in emulator.quantities] == [q.name for q in self.emulator.quantities]
        return replace(self, emulator=emulator, errors=errors) if same else None

    @property
    def cost_scale(self) -> float:
        return float(np.abs(self.optima.costs).mean()) if len(self.optima.costs) else 0.0

    def draft(self, design: Design) -> Distilled:
        """Enough planes to compare designs by."""
        return self._distil(design, self._first_limits(design.pieces), *_DRAFT)

    def finish(self, design: Design, draft: LearnedLimits) -> Distilled:
        """The draft's planes stay, so that decisions stay where they have been tried."""
        return self._distil(design, draft.rescaled(self.emulator.quantities), *_FINISH)

    def _distil(self, design: Design, limits: LearnedLimits, passes: int, count: int) -> Distilled:
        emulator, task, prices = self.emulator, self.task, self.optima.prices
        programs = Programs(task.problem(), task.ranges, emulator.quantities, self.solve)
        rng, varies = np.random.default_rng([self.seed, 1, passes]), bool(task.instance_columns)
        prices = prices.sum(axis=0) / np.maximum((prices > 0).sum(axis=0), 1)
        allowed = design.tolerance * self.cost_scale / np.maximum(prices, 1e-300)
        tolerances = np.maximum(np.minimum(allowed, 0.02), 0.5 * self.errors.usual) + 1e-7
        judged = programs(task.instances(enough(task, count), rng))
        size = enough(task, _PASS) if varies else 1
        for number in range(passes if varies else 20 * passes):
            every = Decisions.in_each_piece(limits, programs(stretched(task, size, rng)))
            before, limits = limits, self._cut(limits, every, tolerances)
            if number in (passes // 2, passes - 2):
                limits = self._with_margins(limits, every.chosen(), design)
            if number > passes // 2 and limits.metrics() == before.metrics():
                break
        for left in reversed(range(_MENDINGS + 1)):
            # Edges and corners are too rare among plain instances to show the planes' worst errors.
            edges = programs(stretched(task, len(judged), rng))
            every = Decisions.in_each_piece(limits, [*judged, *edges])
            plain = every.take(every.won & (every.rows < len(judged)))
            widened = self._with_margins(limits, every.chosen(), design)
            found = self._judge(widened, limits, plain, len(judged) * periods_of(task))
            # One decision in a hole between the planes would set the margin of all the others.
            for_planes = np.maximum(widened.margins - 3 * self.errors.margins(emulator), 0)
            # No price tells what a margin costs if it makes an idle limit bind, so that is tried.
            moved = (plain.planes + widened.margins > 0)[:, emulator.is_limit & (found.prices == 0)]
            unforeseen = moved.any(axis=1).sum() > _MOVED * len(moved)
            dear = found.prices @ for_planes > _WORTH_MENDING * self.cost_scale
            if not left or not (dear or unforeseen):
                break
            limits = self._cut(widened if unforeseen else limits, every, tolerances)
        return found

    def _first_limits(self, count: int) -> LearnedLimits:
        """A tangent for each branch in each box: amid the optima that it binds, or the nearest."""
        emulator, optima, pieces = self.emulator, self.optima, []
        axes = self._axes()
        for box in boxes(optima.points, self.clash, count, axes) if len(optima.points) else ():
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
        margins = self.errors.margins(emulator, optima.points)
        return LearnedLimits(self.task.ranges, emulator.quantities, tuple(pieces), margins)

    def _axes(self) -> Sequence[int]:
        """Where a box may be split. A choice of piece in every period would be too slow."""
        names, task = self.task.ranges.names, self.task
        return [
            i for i, n in enumerate(names) if periods_of(task) == 1 or n in task.instance_columns
        ]

    def _cut(self, limits: LearnedLimits, made: Decisions, tolerances: np.ndarray) -> LearnedLimits:
        """Add planes where the emulator shows that a decision went too far."""
        emulator, points = self.emulator, made.optima.points
        branches = emulator.branches(points)
        highest = emulator.highest(branches)
        excess = np.take_along_axis(branches, highest, axis=1)
        room = np.where(
            made.optima.prices > 0,
            made.planes,
            np.where(emulator.is_limit, -limits.margins, np.inf),
        )
        beyond = (excess - room) / tolerances
        pieces = list(limits.pieces)
        for number, piece in enumerate(pieces):
            rows, owners = np.nonzero((beyond > 1) & (made.pieces == number)[:, None])
            if len(rows):
                order = np.argsort(-beyond[rows, owners])[:400]
                rows, owners = rows[order], owners[order]
                enough = excess[rows, owners] - 0.3 * (excess - room)[rows, owners]
                planes = self._planes(piece, points[rows], highest[rows, owners], enough)
                heights = points[rows] @ planes.slopes.T + planes.offsets
                covers = (heights >= enough[:, None] - 1e-9) & (owners[:, None] == owners)
                kept: list[int] = []
                for cut in range(len(rows)):
                    kept += [] if covers[cut, kept].any() else [cut]
                pieces[number] = replace(
                    piece, planes=piece.planes.join(planes.take(np.array(kept)))
                )
        return replace(limits, pieces=tuple(pieces))

    def _planes(
        self,
        piece: Piece,
        points: np.ndarray,
        branches: np.ndarray,
        enough: np.ndarray,
    ) -> Planes:
        """For each point, the tangent nearest to an optimum that is still high enough there.

        Far from the optima a function need not be convex, so its tangents could cut them off.
        """
        optima, count = self.optima.points, len(points)
        optima = optima[((optima >= piece.low) & (optima <= piece.high)).all(axis=1)]
        optima = optima if len(optima) else piece.centre[None, :]
        apart = (optima**2).sum(axis=1) - 2 * points @ optima.T
        home = optima[apart.argmin(axis=1)]
        way = np.concatenate([home + share * (points - home) for share in _WAY])
        planes = self.emulator.tangents(way, np.arange(len(way)), np.tile(branches, len(_WAY)))

        def heights(at: np.ndarray) -> np.ndarray:
            values = np.einsum("ij,ij->i", planes.slopes, np.tile(at, (len(_WAY), 1)))
            return (values + planes.offsets).reshape(len(_WAY), count)

        there, at_home, each = heights(points), heights(home), np.arange(count)
        step = np.argmax(there >= np.minimum(enough, there[-1]), axis=0)
        # Tilt the plane so that it is above the function at neither end of the way.
        end = np.minimum(there[step, each], there[-1])
        span, chosen = points - home, planes.take(step * count + each)
        start = np.minimum(at_home[step, each], at_home[0])
        tilt = (end - start) - (there[step, each] - at_home[step, each])
        slopes = chosen.slopes + span * (tilt / np.maximum((span**2).sum(axis=1), 1e-12))[:, None]
        return Planes(slopes, end - np.einsum("ij,ij->i", slopes, points), chosen.owners)

    def _with_margins(
        self, limits: LearnedLimits, made: Decisions, design: Design
    ) -> LearnedLimits:
        if not len(made.rows):
            return limits
        points, is_limit = made.optima.points, self.emulator.is_limit
        excess, errors = self.emulator.excess(points), self.errors.at(self.emulator, points)
        dear = (made.optima.prices * errors).mean(axis=0) * is_limit
        weights = np.where(dear > 0, dear**design.thrift, 0.0)
        shares = 0.8 * weights / (weights.sum() or 1.0) + 0.2 / (
            3 * max(int(np.count_nonzero(dear)), 1)
        )
        # Its tail is only assumed, and a margin against it can take all the room there is.
        far = (excess + self.errors.margins(self.emulator, points)).max(axis=0) < 0
        shares[far & (dear == 0)] = _IDLE_SHARE
        margins = margins_for(
            self.risk / periods_of(self.task) * shares, made.planes, excess, errors, limits.margins
        )
        # A few decisions far from every label must not take the room of all the others.
        widest = 4 * self.errors.margins(self.emulator) + 0.15
        return replace(limits, margins=np.minimum(margins, widest) * is_limit)

    def _judge(
        self, limits: LearnedLimits, tried: LearnedLimits, made: Decisions, instances: int
    ) -> Distilled:
        """Decisions were made under ``tried``. Their prices tell how they follow the margins."""
        prices, unsolved = made.optima.prices, 1 - len(made.rows) / instances
        if not len(made.rows):
            return Distilled(limits, np.nan, 1.0, 1.0, 0 * limits.margins, 0 * limits.margins)
        points, is_limit = made.optima.points, self.emulator.is_limit
        excess, errors = self.emulator.excess(points), self.errors.at(self.emulator, points)
        beyond = excess - made.planes
        held = np.where(prices > 0, -limits.margins, np.minimum(made.planes, -limits.margins))
        chances = chance_to_break(held + beyond, errors)[:, is_limit].sum(axis=1)
        rise = np.where(is_limit, limits.margins - tried.margins, beyond)
        cost = float(np.mean(made.optima.costs + (prices * rise).sum(axis=1)))
        risk = min(float(np.minimum(chances, 1).mean()) * periods_of(self.task), 1.0)
        return Distilled(
            limits, cost, risk, unsolved, prices.mean(axis=0), (prices > 0).mean(axis=0)
        )

    def beside_emulator(self, found: Distilled) -> tuple[float, np.ndarray]:
        """What a descent on the emulator saves on the planes' decisions, in percent, and the prices
        as it corrects them: a plane can lie on a limit and yet rise at another rate."""
        limits = found.limits
        task, rng = self.task, np.random.default_rng([self.seed, 2])
        make = Programs(task.problem(), task.ranges, limits.quantities, self.solve)
        programs = make(task.instances(enough(task, 32), rng))
        made = Decisions.of(limits, programs)
        if not len(made.rows):
            return np.nan, found.prices
        programs, ours = [programs[row] for row in np.unique(made.rows)], made.optima
        best = best_optima(self.emulator, programs, limits.margins, ours.points, rng)
        # The planes of a cost lie below it, so it is taken from the emulator here too.
        under = np.where(self.emulator.is_limit, 0, self.emulator.excess(ours.points) - made.planes)
        saved = (ours.costs + (ours.prices * under).sum(axis=1) - best.costs)[best.feasible]
        percent = 100 * max(saved.sum(), 0) / (np.abs(best.costs[best.feasible]).sum() or np.nan)
        both = (ours.prices > 0) & (best.prices > 0) & best.feasible[:, None]
        true, own = (best.prices * both).sum(axis=0), (ours.prices * both).sum(axis=0)
        return float(percent), found.prices * np.divide(true, own, out=1 + 0 * own, where=own > 0)

    def riskiest(self, limits: LearnedLimits, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of the policy's own decisions, half that are likeliest to fail, and half at random."""
        task, emulator = self.task, self.emulator
        programs = Programs(task.problem(), task.ranges, emulator.quantities, self.solve)
        points = Decisions.of(
            limits, programs(stretched(task, enough(task, 12 * count), rng))
        ).optima.points
        if not len(points):  # the margins leave no room yet, so labels are needed all the more
            points = self.optima.points
        chances = chance_to_break(emulator.excess(points), self.errors.at(emulator, points))
        points, chances = by_scenario(task, emulator, points, chances * emulator.is_limit)
        order = np.argsort(-chances)
        rng.shuffle(order[(count + 1) // 2 :])
        return points[order[:count]]
