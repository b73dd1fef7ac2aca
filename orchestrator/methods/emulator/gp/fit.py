"""Fitting the emulator: all quantities share a few kernels, and important ones get their own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.methods.emulator.gp.branches import has_room_for_kinks
from orchestrator.methods.emulator.gp.emulator import Emulator, Memory
from orchestrator.methods.emulator.gp.kinks import fit_kinks
from orchestrator.methods.emulator.gp.observations import Observations
from orchestrator.methods.emulator.gp.plateaus import fit_through
from orchestrator.methods.emulator.gp.processes import Kernel, common_kernels
from orchestrator.methods.emulator.gp.regressions import (
    CLEARLY_BETTER,
    Fit,
    Part,
    Warps,
    error,
    fit_each,
    relevance,
    tuned_for,
)
from orchestrator.methods.emulator.gp.subspaces import along, unit_slopes
from orchestrator.methods.emulator.gp.verdicts import classify

_ROWS_FOR_AN_INPUT, _MOST_ROWS = 12, (1200, 2400)  # of a regression; its work grows with their cube
_BRANCHED = 5  # most quantities in which kinks are sought afresh, in one fit
_SMOOTH_ENOUGH = 3e-3  # an error, in scales
_BRANCH_GAIN = 0.8  # branches flatter their own error, so they must be clearly better
_ROWS_FOR_KINKS = 8  # for each input, before a kink can be told from noise
_FIRST_SEARCHES, _LATER_SEARCHES = 8, 4  # for a quantity's kinks, from nothing and from known ones
_DESIGN_CHANCE = 0.2  # the weight of an early row, against 1.2, where not all rows can be kept
_FEW_INPUTS = 30  # up to which a length is tuned for each; with more, the rows cannot tell them
_IDLE = 0.6  # scales; a limit that the decisions keep by so much gets only the first kernels
_NEIGHBOURS, _ALIKE = 40, 0.3  # most that try an important one's kernel, and their slopes' cosine
_SAME = 0.95  # a cosine from which one kernel serves two important quantities
_NOISY = 0.6  # of the variance of a forecast, from which it is mostly the simulator's own noise
_LOUD = 0.05  # scales: an error from which noise would also mislead the choice of a fit
_PLAIN_ALLOWANCE = 1.1  # a tuned fit flatters itself by about so much
_MOST_FAVOURED = 20  # that keep such a kernel: its small errors soon make a quantity unimportant
_GRADIENT_ROWS = 200  # at which a quantity's own gradients are taken, to find its own directions
_REFINEMENTS = 4  # of those directions in one fit; the first few each about halve the error
_OWN_LENGTH = 1.5  # of such a kernel's scales before tuning, since it is for a sharp bend


def fit_emulator(
    seen: Observations, memory: Memory, important: Sequence[str], rng: np.random.Generator
) -> Emulator:
    """The ``important`` quantities may get a kernel of their own, and kinks."""
    favoured = tuple(dict.fromkeys([*important, *memory.favoured]))[:_MOST_FAVOURED]
    kernels, kinks, kinked = dict(memory.kernels), dict(memory.kinks), list[str]()
    left_out, spread = np.full((2, *seen.excess.shape), np.nan)
    most = int(np.clip(_ROWS_FOR_AN_INPUT * seen.points.shape[1], *_MOST_ROWS))
    recent = np.zeros(len(seen.points), dtype=bool)
    recent[np.argsort(rng.random(len(recent)) / (seen.focus + _DESIGN_CHANCE))[:most]] = True
    parts, common = [], common_kernels(seen.points.shape[1])
    noisy, few = np.zeros(len(seen.quantities), dtype=bool), seen.points.shape[1] <= _FEW_INPUTS
    if (
        not few
    ):  # each plateau takes dozens of factorisations, which only a limit that matters is worth
        matters = np.array([quantity.name in important for quantity in seen.quantities], dtype=bool)
        seen = replace(seen, plateau=seen.plateau & matters)
    for rows, columns in _alike(seen, recent):
        some = seen.take(rows)
        for column, fit in _shared_fits(some, columns, common, favoured).items():
            quantity = seen.quantities[column]
            name = quantity.name
            if (name in important or name in kernels) and few:
                fit, kernels[name] = _own(some, column, fit, kernels.get(name), name in important)
            elif name in favoured and not few:
                steps = _REFINEMENTS * (name in important[:_BRANCHED])
                own = _refined(some, column, fit, kernels.pop(name, None), steps, common[1])
                if own.error < _BRANCH_GAIN * fit.error:
                    fit, kernels[name] = own, own.parts[0].process.kernel
            flat = seen.plateau[:, column] & recent
            enough = not flat.any() and len(some.points) >= _ROWS_FOR_KINKS * (
                some.points.shape[1] + 1
            )
            enough = enough and has_room_for_kinks(some.points.shape[1])
            sought = enough and fit.error > _SMOOTH_ENOUGH and name in important[:_BRANCHED]
            if sought or (name in memory.kinked and not flat.any()):
                known, values = kinks.get(name), some.excess[:, column]
                attempts = (_LATER_SEARCHES if known else _FIRST_SEARCHES) if sought else 0
                # Growing can go astray, so it has to beat the elements as they were.
                tries = (
                    fit_kinks(quantity, some.points, values, some.focus, known, count, rng)
                    for count in dict.fromkeys([attempts, 0] if known else [attempts])
                )
                other, kinks[name] = min(tries, key=lambda found: found[0].error)
                if other.error < _BRANCH_GAIN * fit.error:
                    fit = other
                    kinked += [name] * (len(fit.parts) > 1)
            if fit.error > _LOUD and not flat.any() and (few or name in important):
                fit = _if_noisy(some, column, fit, common)
            if (used := rows | flat).sum() > rows.sum():
                menu = [fit.parts[0].process.kernel, *common[1:6:2] * few]
                both = seen.take(used)
                fit = fit_through(both.points, both.excess[:, column], both.focus, flat[used], menu)
            parts += [replace(part, owners=np.array([column])) for part in fit.parts]
            left_out[used, column], spread[used, column] = fit.left_out, fit.spread
            noisy[column] = fit.noise_share > _NOISY
    if seen.quantities and (verdict := seen.quantities[-1]).kind == "verdict":
        rejected, kernel = seen.excess[:, -1] > 0, kernels.get(verdict.name)
        found = classify(seen.points, rejected, seen.focus, kernel, rng)
        kernels[verdict.name] = found.process.kernel
        warps = Warps(*np.array([[1.0], [0.0], [1.0], [1 / verdict.scale], [0.0]]))
        parts.append(Part(found.process, warps, np.array([len(seen.quantities) - 1]), np.ones(1)))
        left_out[:, -1] = found.left_out / verdict.scale
    return Emulator(
        seen,
        _merged(parts),
        left_out,
        spread,
        noisy,
        Memory(kernels, kinks, tuple(kinked), favoured),
    )


def _alike(seen: Observations, recent: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """The measured quantities, grouped by the rows in which they are off any plateau."""
    groups = defaultdict(list)
    for column, quantity in enumerate(seen.quantities):
        if quantity.kind != "verdict":
            known = np.isfinite(seen.excess[:, column]) & ~seen.plateau[:, column]
            groups[(known & recent if known.sum() > recent.sum() else known).tobytes()].append(
                column
            )
    return [(np.frombuffer(rows, dtype=bool), columns) for rows, columns in groups.items()]


def _shared_fits(
    seen: Observations, columns: list[int], common: Sequence[Kernel], important: Sequence[str]
) -> dict[int, Fit]:
    """The best fit of each column among kernels that serve many, so that they share the work."""
    excess, quantities = seen.excess[:, columns], [seen.quantities[column] for column in columns]
    slopes, few = unit_slopes(seen.points, excess, seen.focus), seen.points.shape[1] <= _FEW_INPUTS
    best: dict[int, Fit] = {}

    def offer(kernels: Sequence[Kernel], places: np.ndarray) -> None:
        if len(places):
            own = [quantities[place] for place in places]
            fits = fit_each(own, seen.points, excess[:, places], seen.focus, kernels)
            for column, fit in zip(np.array(columns)[places].tolist(), fits, strict=True):
                if column not in best or fit.error < CLEARLY_BETTER * best[column].error:
                    best[column] = fit

    decided = excess[seen.focus >= seen.focus.max() / 2]
    near = np.array([q.kind == "cost" for q in quantities]) | (decided.max(axis=0) > -_IDLE)
    smooth, rough, noisy = common[1], common[3], common[-1]
    offer(common if few else [along(slopes, smooth)], np.arange(len(columns)))
    if few:
        offer([along(slopes, smooth)], np.flatnonzero(near))
        return best
    others = [along(slopes, smooth, power=0.5), along(slopes, rough), smooth, noisy]
    offer(others, np.flatnonzero(near))
    # An important quantity bends where those rise that are most like it.
    served = np.zeros(len(columns), dtype=bool)
    places = {quantity.name: place for place, quantity in enumerate(quantities)}
    for place in (places[name] for name in important if name in places):
        if not served[place]:
            cosines = np.abs(slopes.T @ slopes[:, place])
            alike = np.argsort(-cosines * near)[:_NEIGHBOURS]
            offer([along(slopes * cosines**2, smooth, power=0.5)], alike[cosines[alike] > _ALIKE])
            served |= cosines > _SAME
    return best


def _if_noisy(seen: Observations, column: int, fit: Fit, kernels: Sequence[Kernel]) -> Fit:
    """Under noise, the rows that seem nearest to a limit are partly there by chance. A fit that
    favours them is too flat, so it has to beat a plain one on the rows that are expected there."""
    quantity, excess = seen.quantities[column], seen.excess[:, column]
    simplest_first = kernels[::-1]
    (plain,) = fit_each(
        [quantity], seen.points, excess[:, None], seen.focus, simplest_first, evenly=True
    )
    weights = relevance(quantity, plain.left_out, seen.focus)
    ours, theirs = (error(excess, one.left_out, weights) for one in (plain, fit))
    if plain.noise_share > _NOISY and ours < _PLAIN_ALLOWANCE * theirs:
        return plain
    return replace(fit, noise_share=0.0)


def _own(
    seen: Observations, column: int, fit: Fit, kernel: Kernel | None, tune: bool
) -> tuple[Fit, Kernel]:
    """A length for each input, or for each of the directions in which the quantity changes."""
    quantity, excess = seen.quantities[column], seen.excess[:, column]

    def with_kernel(kernel: Kernel) -> tuple[Fit, Kernel]:
        return fit_each([quantity], seen.points, excess[:, None], seen.focus, [kernel])[0], kernel

    tried = [] if kernel is None else [with_kernel(kernel)]
    fit = min([fit, *(one for one, _ in tried)], key=lambda one: one.error)
    if tune or kernel is None:
        starts = [fit.parts[0].process.kernel]
        if fit.error > _SMOOTH_ENOUGH:
            starts.append(_along_gradients(seen, fit, starts[0]))
        tuned = (tuned_for(quantity, seen.points, excess, seen.focus, fit, one) for one in starts)
        tried = [with_kernel(one) for one in tuned]
    own, kernel = min(tried, key=lambda pair: pair[0].error)
    return min(fit, own, key=lambda one: one.error), kernel


def _refined(
    seen: Observations, column: int, fit: Fit, kernel: Kernel | None, steps: int, like: Kernel
) -> Fit:
    """Each fit's gradients give the next its directions. A least-squares plane misses those of a
    magnitude that passes through zero, such as a current, and there are too many to tune."""
    quantities, excess = [seen.quantities[column]], seen.excess[:, [column]]
    if kernel:
        (known,) = fit_each(quantities, seen.points, excess, seen.focus, [kernel])
        fit = min(fit, known, key=lambda one: one.error)
    for _ in range(steps if fit.error > _SMOOTH_ENOUGH else 0):
        kernel = _along_gradients(seen, fit, like)
        (other,) = fit_each(quantities, seen.points, excess, seen.focus, [kernel])
        if other.error > CLEARLY_BETTER * fit.error:
            break
        fit = other
    return fit


def _along_gradients(seen: Observations, fit: Fit, like: Kernel) -> Kernel:
    rows = np.argsort(-seen.focus)[:_GRADIENT_ROWS]
    slopes = fit.parts[0].tangents(seen.points, rows, np.zeros_like(rows))[1]
    return along(slopes.T, like, power=0.5, length=_OWN_LENGTH)


def _merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    """Parts that came from one factorisation, as one."""
    groups = defaultdict(list)
    for part in parts:
        groups[id(part.process.noises)].append(part)
    merged = []
    for group in groups.values():
        weights = np.hstack([part.process.weights for part in group])
        warps = np.hstack([list(vars(part.warps).values()) for part in group])
        owners = np.concatenate([part.owners for part in group])
        amplitudes = np.concatenate([part.amplitudes for part in group])
        process = group[0].process.with_weights(weights)
        merged.append(Part(process, Warps(*warps), owners, amplitudes))
    return tuple(merged)
