"""Draws loads, and balanced training dispatches within the generators' and the intact limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from orchestrator.data.features import Target
from orchestrator.errors import InputError
from orchestrator.runtime.asking import Asking
from orchestrator.solver.matrix import LinearProgram

from ...network import LoadSettings
from ..model import ExactDispatch
from ..settings import N1Settings
from ..simulator import N1Simulator, System

_TRIES = 200  # uniform draws for each point wanted, before giving up
_HOPELESS = 20  # batches of them without one point, after which there would never be enough
_PILOT = 300  # points that decide whether uniform sampling will do
_USEFUL_SHARE = 0.15  # of each class
_ANCHORS = 1500  # most loads for which rays solve their two small LPs
_TO_RARE, _TO_SECURE = 3, 6  # powers of a uniform share of the way, which keep points near those
_CORNERS = 4  # of the secure region, in one mixture
_PRICE_DRAWS = 4  # that find those corners
_BRIDGE_ROOM = 1.1  # times the flow that could be replaced, so that some points overload a bridge
_NEAR_START, _NEAR_POWER = 0.1, 4  # the share of points near a ray's start; their power, as above
_FREE_FLOW, _FLOW_STEP = 0.3, 0.2  # of a limit: the flow without a penalty, and each of two steps
_FLOW_PRICES = (1, 4, 16)  # of those steps and of the rest, rising so that the penalty is convex
_TARGET = Target("secure")


def training_rows(
    simulator: N1Simulator,
    costs: list[np.ndarray],
    settings: N1Settings,
    count: int,
    rng: np.random.Generator,
) -> Asking[pd.DataFrame]:
    system = simulator.system

    def table(points: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(points, columns=list(system.columns))

    uniform = settings.sampling == "uniform"
    if settings.sampling == "auto":
        pilot = uniform_points(system, settings.loads, _PILOT, rng)
        if len(pilot) == _PILOT:
            share = _TARGET.accepted((yield table(pilot))).mean()
            uniform = _USEFUL_SHARE <= share <= 1 - _USEFUL_SHARE
    if uniform:
        points = uniform_points(system, settings.loads, count, rng)
        if len(points) < count / 2:
            raise InputError(
                f"only {len(points)} of {_TRIES * count} uniform dispatches are within the intact "
                "limits. Set task.sampling to auto"
            )
        rows = yield table(points)
    else:
        points = ray_points(system, costs, settings.loads, count, rng)
        rows = yield table(points[: (count + 1) // 2])
        secure = _TARGET.accepted(rows)
        rest = points[len(rows) :]
        rare = secure if secure.mean() < 0.5 else ~secure
        if 0 < rare.mean() < 2 * _USEFUL_SHARE:
            # Balance and the limits are linear, so they hold all the way between two points.
            origins = points[rng.choice(np.flatnonzero(rare), len(rest))]
            rest = origins + rng.random((len(rest), 1)) ** _TO_RARE * (rest - origins)
        elif not secure.any() and len(found := _secure_points(simulator, settings, rng)):
            # The secure region is convex, so it holds every mixture of secure points.
            corners = found[rng.integers(len(found), size=(len(rest), _CORNERS))]
            shares = rng.dirichlet(np.ones(_CORNERS), len(rest))
            origins = np.einsum("ij,ijk->ik", shares, corners)
            rest = origins + rng.random((len(rest), 1)) ** _TO_SECURE * (rest - origins)
        rows = pd.concat([rows, (yield table(rest))], ignore_index=True)
    if not _TARGET.accepted(rows).any():
        raise InputError(_why_none_is_secure(simulator, points[:100]))
    return rows


def _secure_points(
    simulator: N1Simulator, settings: N1Settings, rng: np.random.Generator
) -> np.ndarray:
    """For a secure region too thin for any ray to meet: its corners, at random prices."""
    system, points = simulator.system, []
    for part in np.array_split(draw_loads(system, settings.loads, _PILOT, rng), _PRICE_DRAWS):
        prices = [np.array([[price, 0.0]]) for price in rng.random(len(system.generators))]
        exact = ExactDispatch(simulator, prices)
        points += [np.r_[found[1], loads] for loads in part if (found := exact.solve(loads))]
    return np.array(points)


def draw_loads(
    system: System, loads: LoadSettings, count: int, rng: np.random.Generator
) -> np.ndarray:
    return system.nominal_mw * loads.factors(count, len(system.loads), rng)


def uniform_points(
    system: System, settings: LoadSettings, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Uniform outputs, with the mismatch spread in proportion to their ranges.

    Points outside a limit are dropped, so there are fewer than ``count`` if nearly all are.
    """
    span = system.max_mw - system.min_mw
    size, kept = min(max(count, 100), 50_000), []
    for tries in range(1, _TRIES * -(-count // size) + 1):
        loads = draw_loads(system, settings, size, rng)
        outputs = system.min_mw + span * rng.random((size, len(span)))
        outputs += np.outer(system.demand(loads) - outputs.sum(axis=1), span / span.sum())
        inside = ((outputs >= system.min_mw) & (outputs <= system.max_mw)).all(axis=1)
        inside &= (np.abs(system.flows(outputs, loads)) <= system.limit_mw).all(axis=1)
        kept.append(np.hstack([outputs, loads])[inside])
        found = sum(map(len, kept))
        if found >= count or (tries == _HOPELESS and not found):
            break
    return np.vstack(kept)[:count]


def ray_points(
    system: System,
    costs: list[np.ndarray],
    settings: LoadSettings,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Points between a lightly loaded dispatch and a blend of the economic one with a random one.

    Both anchors are dispatches of the intact grid, and a ray ends where it meets a limit. An
    overloaded bridge, whose loss splits the grid, would hide every other cause of failure, so most
    rays keep each bridge near the flow that the generators on its two sides could replace.
    """
    limits, bridges = system.limit_mw.copy(), system.outages[system.splits]
    behind = (np.abs(system.by_generator[bridges]) > 0.5).sum(axis=1)
    replaceable = system.redispatch_mw * np.minimum(behind, len(system.generators) - behind)
    limits[bridges] = np.minimum(limits[bridges], _BRIDGE_ROOM * replaceable + 1)
    near = _rays(replace(system, limit_mw=limits), costs, settings, count * 9 // 10, rng)
    points = np.vstack([near, _rays(system, costs, settings, count - len(near), rng)])
    if not len(points):
        raise InputError(
            "no dispatch supplies the loads within the generators' ranges and the intact limits. "
            "Raise the limits, or lower task.loads"
        )
    return rng.permutation(points)


def _rays(
    system: System,
    costs: list[np.ndarray],
    settings: LoadSettings,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``count`` points, or none if the limits leave no dispatch."""
    economic = ExactDispatch(N1Simulator(system, 0.0), costs, outages=False)
    drawn = draw_loads(system, settings, min(count, _ANCHORS), rng)
    drawn = drawn[np.argsort(drawn.sum(axis=1))]  # neighbours need few simplex steps
    light = _LightLoading(system)
    anchors = [
        (loads, centre, optimum[1])
        for loads in drawn
        if (centre := light.solve(loads)) is not None and (optimum := economic.solve(loads))
    ]
    if not anchors:
        return np.empty((0, len(system.columns)))
    picked = rng.permutation(count) % len(anchors)
    loads, centre, cheapest = (np.array(part)[picked] for part in zip(*anchors, strict=True))

    scattered = rng.uniform(system.min_mw, system.max_mw, centre.shape)
    short = (system.demand(loads) - scattered.sum(axis=1))[:, None]
    room = np.where(short > 0, system.max_mw, system.min_mw) - scattered
    scattered += room * short / room.sum(axis=1, keepdims=True)
    direction = cheapest + rng.random((count, 1)) ** 2 * (scattered - cheapest) - centre

    flows, change = system.flows(centre, loads), direction @ system.by_generator.T
    headroom = np.maximum(system.limit_mw - np.sign(change) * flows, 0) + 1e-7
    reach = np.min(headroom / np.maximum(np.abs(change), 1e-12), axis=1, initial=1.0)
    # Mostly far out, where decisions will lie, but a few near the start, which is often secure.
    along = rng.random(count) ** np.where(rng.random(count) < _NEAR_START, _NEAR_POWER, 0.5)
    outputs = centre + (reach * along)[:, None] * direction
    return np.hstack([np.clip(outputs, system.min_mw, system.max_mw), loads])


class _LightLoading:
    """The dispatch with the least total of a convex penalty on each intact flow."""

    def __init__(self, system: System) -> None:
        scale = np.minimum(system.limit_mw, (system.max_mw - system.min_mw).sum() + 1)
        bridges = system.outages[system.splits]  # their flow must vanish in an outage
        scale[bridges] = np.minimum(scale[bridges], 2 * system.redispatch_mw + 1)
        rest = system.limit_mw - (_FREE_FLOW + 2 * _FLOW_STEP) * scale
        steps = [_FLOW_STEP * scale, _FLOW_STEP * scale, rest]
        prices = [price / scale for price in _FLOW_PRICES]
        self._system, self._free = system, np.r_[0, _FREE_FLOW * scale]
        self._rows = np.arange(len(self._free), dtype=np.int32)
        excess = sparse.eye_array(len(self._free), len(scale), k=-1)
        units = np.vstack([np.ones(len(system.generators)), system.by_generator])
        self._program = LinearProgram(
            np.concatenate([np.zeros(len(system.generators)), *prices, *prices]),
            sparse.hstack([sparse.csc_array(units), *[excess] * 3, *[-excess] * 3]),
            rows=(-self._free, self._free),
            bounds=(
                np.r_[system.min_mw, np.zeros(6 * len(scale))],
                np.concatenate([system.max_mw, *steps, *steps]),
            ),
        )

    def solve(self, loads: np.ndarray) -> np.ndarray | None:
        centre = np.r_[self._system.demand(loads), -self._system.load_flows(loads)]
        self._program.bound_rows(self._rows, centre - self._free, centre + self._free)
        solution = self._program.solve()
        return None if solution is None else solution[: len(self._system.generators)]


def _why_none_is_secure(simulator: N1Simulator, points: np.ndarray) -> str:
    system = simulator.system
    outputs, loads = np.hsplit(points, [len(system.generators)])
    failed = simulator.failures(outputs, loads, simulator.tolerance_mw)[:, 1:].mean(axis=0)
    worst = [case for case in np.argsort(-failed, kind="stable")[:5] if failed[case]]
    causes = ", ".join(
        f"{system.branches[system.outages[case]]} ({failed[case]:.0%}"
        f"{', splits the grid' if system.splits[case] else ''})"
        for case in worst
    )
    return (
        f"none of the sampled dispatches is secure. The outages that fail most often: {causes}. "
        "Raise the limits or task.redispatch_mw, or list such branches in task.exempt"
    )
