"""Why loads have no secure dispatch, from the smallest sets of limits that contradict."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.errors import InputError
from orchestrator.report.numbers import shown

from ..settings import N1Settings
from ..simulator import N1Simulator, System
from .exact import INTACT, ExactDispatch

_EXAMINED = 40  # instances
_NAMED = 3  # causes
_FEW_ISLANDS = 3  # outages that split the grid, beyond which all such are better left out

_Conflict = Sequence[tuple[int, int]]


def blame(simulator: N1Simulator, loads: np.ndarray) -> str:
    """The commonest causes among rows of loads that have no secure dispatch."""
    exact, examined, causes = _any_dispatch(simulator), loads[:_EXAMINED], Counter[str]()
    fatal = _Fatal(simulator)
    for row in examined:
        if (case := fatal.one(row)) is not None:
            causes[_cause_alone(simulator, row, case)] += 1
        elif exact.solve(row) is None:
            causes[_cause(simulator.system, exact.conflict(row))] += 1
    named = [f"in {shown(count)}, {cause}" for cause, count in causes.most_common(_NAMED)]
    return f"Of {shown(len(examined))} examined: {'; '.join(named)}." if named else ""


def require_a_secure_dispatch(
    simulator: N1Simulator, loads: np.ndarray, settings: N1Settings
) -> None:
    """If no row has one, raise InputError with the settings that give the median row one."""
    system, exact = simulator.system, _any_dispatch(simulator)
    loads = loads[np.argsort(loads.sum(axis=1))]
    fatal = _Fatal(simulator)
    if any(exact.solve(row) for row in loads if fatal.one(row) is None):
        return
    typical, cases = loads[len(loads) // 2], fatal.all(loads[len(loads) // 2])
    text = f"none of {len(loads)} load draws has a secure dispatch. At a typical one, "
    demand, least, most = system.demand(typical), system.min_mw.sum(), system.max_mw.sum()
    if not least <= demand <= most:
        raise InputError(
            f"{text}the load is {shown(demand)} MW, and the generators give from {shown(least)} "
            f"to {shown(most)} MW. Change task.loads or task.generators"
        )
    causes = [_cause_alone(simulator, typical, case) for case in cases[:_NAMED].tolist()]
    lines, further = _exemptions(simulator, typical, cases, settings)
    named = list(dict.fromkeys(causes + further))[:_NAMED]
    if more := max(len(cases) + len(further) - _NAMED, 0):
        named.append(f"and so on for {shown(more)} more")
    raise InputError(
        f"{text}{'; '.join(named)}. To go on without them, write under task:\n  {lines}"
    )


def _exemptions(
    simulator: N1Simulator, loads: np.ndarray, hopeless: np.ndarray, settings: N1Settings
) -> tuple[str, list[str]]:
    """Lines of a study file that give these loads a dispatch, and the causes that came to light."""
    system, exact, causes = simulator.system, _any_dispatch(simulator), []
    islands = system.splits[hopeless].sum() > _FEW_ISLANDS
    exempt = system.outages[hopeless[~(system.splits[hopeless] & islands)]].tolist()
    exact.waive(np.flatnonzero(system.splits & islands).tolist())
    while True:
        exact.waive(np.flatnonzero(np.isin(system.outages, exempt)).tolist(), exempt)
        if exact.solve(loads) is not None or not (found := exact.conflict(loads)):
            break
        causes.append(_cause(system, found))
        case, branch = found[-1]
        exempt.append(branch if case == INTACT else int(system.outages[case]))
    names = dict.fromkeys([*settings.exempt, *(system.branches[branch] for branch in exempt)])
    lines = ["islanding_outages: false"] * bool(islands)
    lines += [f"exempt: [{', '.join(names)}]"] * bool(exempt)
    return "\n  ".join(lines), causes


class _Fatal:
    """Finds outages that are fatal even if every unit may move over its whole range."""

    def __init__(self, simulator: N1Simulator) -> None:
        system = self._system = simulator.system
        self._span = system.max_mw - system.min_mw
        free = replace(system, redispatch_mw=self._span.max())
        self._simulator = N1Simulator(free, simulator.tolerance_mw)
        self._suspects: dict[int, N1Simulator] = {}

    def all(self, loads: np.ndarray, simulator: N1Simulator | None = None) -> np.ndarray:
        simulator = simulator or self._simulator
        if (outputs := self._balanced(loads)) is None:
            return np.empty(0, dtype=int)
        failed = simulator.failures(outputs[None], loads[None], simulator.tolerance_mw)
        return np.flatnonzero(failed[0, 1:])

    def one(self, loads: np.ndarray) -> int | None:
        """The outages that were fatal before are tried first, which spares trying all."""
        for case, alone in self._suspects.items():
            if len(self.all(loads, alone)):
                return case
        if not (found := self.all(loads)[:1].tolist()):
            return None
        free = self._simulator.system
        parts = {"outages": free.outages[found], "splits": free.splits[found]}
        one = replace(free, factors=free.factors.of(found), **parts)
        self._suspects[found[0]] = N1Simulator(one, self._simulator.tolerance_mw)
        return found[0]

    def _balanced(self, loads: np.ndarray) -> np.ndarray | None:
        share = (self._system.demand(loads) - self._system.min_mw.sum()) / (self._span.sum() or 1.0)
        return self._system.min_mw + share * self._span if 0 <= share <= 1 else None


def _any_dispatch(simulator: N1Simulator) -> ExactDispatch:
    """Prices play no part, but different ones spare the simplex its ties."""
    prices = np.linspace(1, 2, len(simulator.system.generators))
    costs = [np.array([[price, 0.0]]) for price in prices]
    return ExactDispatch(simulator, costs)


def _cause_alone(simulator: N1Simulator, loads: np.ndarray, case: int) -> str:
    exact = _any_dispatch(simulator)
    exact.waive(set(range(len(simulator.system.outages))) - {case})
    exact.solve(loads)
    return _cause(simulator.system, exact.conflict(loads))


def _cause(system: System, conflict: _Conflict) -> str:
    if not conflict:
        return "the generators' ranges cannot meet the load"
    lost = [int(system.outages[case]) for case in sorted({c for c, _ in conflict} - {INTACT})]
    limited = sorted({b for case, b in conflict if case == INTACT or b != system.outages[case]})
    if not lost:
        return f"no dispatch keeps {_names(system, limited)} within limits in the intact grid"
    text = f"no dispatch survives the loss of {'each of ' * (len(lost) > 1)}{_names(system, lost)}"
    if not limited:
        return f"{text}, which splits the grid"
    return f"{text} without overloading {_names(system, limited, 'or')}"


def _names(system: System, branches: Sequence[int], word: str = "and") -> str:
    names = [system.branches[branch] for branch in branches]
    if len(names) > 5:
        names[4:] = [f"{len(names) - 4} others"]
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
