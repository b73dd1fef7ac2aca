"""The four questions, and the choice of the back end that answers them."""

import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypedDict, Unpack

import numpy as np

from orchestrator.errors import InputError
from orchestrator.regions import search
from orchestrator.regions.arguments import Feature, pose
from orchestrator.regions.forest import prepare
from orchestrator.regions.geometry import COUNT, CUBE, L1, L2, LINF, VOLUME
from orchestrator.regions.query import Answer, Query, Result, best_of
from orchestrator.surrogates import Trees
from orchestrator.surrogates.trees import Nodes, join

NORMS = {1: L1, 2: L2, math.inf: LINF, "inf": LINF}
_RELAXED_SHARE = 0.25  # of the time, for the search without the constraints
_SHORTENING_SHARE = 0.25  # of the work, or of one unit of it if that is less
# Each piece of a search starts without prices, so those of a long search are longer.
_PIECES, _LONGEST_PIECE = 20, 5 * search.WORK_UNIT  # the part of the work so far, and its limit


class Options(TypedDict, total=False):
    """What every query takes besides its own arguments."""

    label: Any
    """The class that ``predict`` must give, or a regressor's range ``(least, most)``."""
    margin: float
    """As for ``embed``: a forest's vote above one half, a logit, or a single tree's clearance."""
    fixed: Sequence[Feature] | Mapping[Feature, float]
    """Features, by position or name, that keep the start's value or take the one given."""
    integer: Sequence[Feature]
    weights: Any
    """One for each feature, or a mapping for those that differ from 1."""
    constraints: tuple[Any, Any] | None
    """``(A, b)``, for ``A @ point <= b``."""
    time_limit: float | None
    """In seconds; 60 unless given."""
    work_limit: float | None
    """Ends the compiled search at the same place on any machine. A unit is about a second."""
    method: str
    """``"search"``, ``"milp"``, or by default ``"auto"``."""
    threads: int
    """For the compiled search; 1 unless given."""


def closest(
    model: Any, start: Any, norm: float | str = 1, *, bounds: Any, **options: Unpack[Options]
) -> Result:
    """The accepted point nearest to the start, in the norm 1, 2 or inf of shares of each range.

    >>> from sklearn.tree import DecisionTreeClassifier
    >>> tree = DecisionTreeClassifier().fit([[2.0], [6.0]], ["no", "yes"])
    >>> round(closest(tree, [1.0], bounds=([0], [10]), label="yes").value, 6)
    0.3
    """
    if isinstance(norm, bool) or np.ndim(norm) or norm not in NORMS:
        raise InputError(f"norm must be 1, 2 or inf, not {norm!r}")
    return _ask(model, NORMS[norm], bounds, start=start, **options)


def adjust(model: Any, start: Any, *, bounds: Any, **options: Unpack[Options]) -> Result:
    """An accepted point that changes the fewest features, and those by little."""
    return _ask(model, COUNT, bounds, start=start, **options)


def reliable(model: Any, cover: str = "any", *, bounds: Any, **options: Unpack[Options]) -> Result:
    """The largest accepted cube. Its value is half its side, as a share of each range.

    With ``cover="leaf"`` a tree counts only if one leaf holds the whole cube. With ``"any"`` it
    counts with the worst leaf that the cube touches, which is never less.
    """
    return _ask(model, CUBE, bounds, cover=cover, **options)


def volume(model: Any, cover: str = "any", *, bounds: Any, **options: Unpack[Options]) -> Result:
    """The largest accepted box. Its value is its share of the space; ``cover`` as in reliable."""
    return _ask(model, VOLUME, bounds, cover=cover, **options)


def _ask(
    model: Any,
    kind: int,
    bounds: Any,
    label: Any = None,
    time_limit: float | None = 60.0,
    work_limit: float | None = None,
    method: str = "auto",
    threads: int = 1,
    **terms: Any,
) -> Result:
    seconds, work = _limit(time_limit, "time_limit"), _limit(work_limit, "work_limit")
    if method not in ("auto", "search", "milp"):
        raise InputError(f"method must be 'auto', 'search' or 'milp', not {method!r}")
    if not isinstance(threads, numbers.Integral) or threads < 1:
        raise InputError(f"threads must be 1 or more, not {threads!r}")
    began = time.monotonic()
    query = pose(prepare(model, label), kind, bounds, **terms)
    if method == "search" and len(query.limits):
        raise InputError("the compiled search takes no constraints; leave the method at 'auto'")
    loading = time.monotonic()
    load_kernels(query.space.any_leaf)
    began += time.monotonic() - loading
    deadline, work = began + seconds, work * search.WORK_UNIT
    if method == "milp":
        result = _by_milp(query, deadline, query.least_cost)
    elif not len(query.limits):
        result = _search(query, deadline, work, threads).result(query)
    else:
        # The answer without the constraints often keeps them, and always gives a bound.
        relaxed = _search(query, began + _RELAXED_SHARE * seconds, work, threads)
        if _keeps_constraints(query, relaxed.best):
            relaxed = _search(query, deadline, work, threads, relaxed)
        result = relaxed.result(query)
        if result.status != "infeasible" and not _keeps_constraints(query, relaxed.best):
            result = _by_milp(query, deadline, relaxed.proved)
    if kind == COUNT and result.value and not len(query.limits):
        result = _shortened(query, result, deadline, work)
    return replace(result, seconds=time.monotonic() - began)


def _limit(value: Any, name: str) -> float:
    if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
        raise InputError(f"{name} must be a number, 0 or more, not {value!r}")
    return math.inf if value is None else float(value)


def _search(
    query: Query, deadline: float, work: float, threads: int, resumed: search.Progress | None = None
) -> search.Progress:
    with ThreadPoolExecutor(threads) as pool:

        def each(function: Callable[..., Any], shared: Query, items: Sequence[Any]) -> list[Any]:
            return list((pool.map if len(items) > 1 else map)(partial(function, shared), items))

        progress, began = resumed or search.begin(query), time.monotonic()
        before = progress.work
        while not progress.done and progress.work < work and (now := time.monotonic()) < deadline:
            speed = (progress.work - before + search.WORK_UNIT) / (now - began + 1)
            left = min(work - progress.work, (deadline - now) * speed)
            most = min(max(search.WORK_UNIT, progress.work / _PIECES), _LONGEST_PIECE)
            progress = search.advance(query, progress, each, threads, left, (0, most))
    return progress


def _shortened(query: Query, result: Result, deadline: float, work: float) -> Result:
    """Move the features that change no further than they must, with a small share of the work."""
    assert result.point is not None
    space, kept = query.space, result.point == query.space.origin
    low, high = (np.where(kept, space.origin, end) for end in (space.low, space.high))
    space = space._replace(kind=L1, low=low, high=high, weight=np.ones(len(low)))
    nearer = replace(query, space=space)
    known = search.Progress(0.0, nearer.cheapest_in(np.tile(result.point, (2, 1))))
    work = _SHORTENING_SHARE * min(work, search.WORK_UNIT)
    found = _search(nearer, deadline, work, 1, known).result(nearer)
    assert found.point is not None
    same = np.array_equal(found.point == space.origin, kept)  # or the value would be stale
    return replace(result, point=found.point) if same else result


def _by_milp(query: Query, deadline: float, proved: float) -> Result:
    """The levels are refuted from below, so where time runs out a climb supplies the answer."""
    from orchestrator.regions import schemes  # loads HiGHS

    state = schemes.Iteration(proved)
    while not state.done and (left := deadline - time.monotonic()) > 0:
        state = schemes.advance(query, state, left)
    if state.done:
        return state.result(query)
    climbed = search.first_answer(query)
    if _keeps_constraints(query, climbed):
        state = replace(state, best=best_of([state.best, climbed]))
    return state.result(query)


def _keeps_constraints(query: Query, answer: Answer | None) -> bool:
    point = query.result(answer, query.least_cost, False).point
    return point is not None and query.holds(point)


@cache
def load_kernels(any_leaf: bool) -> None:
    """Compile the search, or load it from numba's cache, on a toy and outside any time limit."""
    split = [np.array(part) for part in ([0, -1, -1], [0.5, 0, 0], [1, -1, -1], [2, -1, -1])]
    stump = Nodes(*split, np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))  # type: ignore[call-arg]
    toy: Trees = join([stump], n_features=1, base=np.zeros(2), average=True, classes=(False, True))
    query = pose(prepare(toy), VOLUME, (0, 1), cover="any" if any_leaf else "leaf")
    _search(query, math.inf, math.inf, 1)
