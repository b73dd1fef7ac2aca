"""What stands in the way of a secure dispatch. Only a relaxation can prove that there is none."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from orchestrator.labelling.simulation import label_directly
from orchestrator.methods.tangents.descent import Descended, local_optima
from orchestrator.report.numbers import shown
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings

from ...network.ac import INTACT
from ..optimum import proved_shortfall_mw

if TYPE_CHECKING:
    from .dispatch import AcDispatch

_ROOMS = (0.02, 0.004)  # of each limit's scale, for the margins, if the intact grid has twice it
_NAMED = 3
_LEVELS = ("middle", "lowest", "highest")  # of the landmarks
_PROVED_MW = 0.01  # well above the solver's tolerance


def obstacles(task: "AcDispatch", solve: SolveSettings) -> str:
    """What is proved, or else the intact limits that were not kept, or the outages to skip."""
    for level, loads in zip(_LEVELS, task.landmarks().to_numpy(), strict=True):
        if (missing := proved_shortfall_mw(task.system, loads)) > _PROVED_MW:
            return (
                f"At {level} load there is no secure dispatch: even without losses, the generators "
                f"and ratings leave {shown(missing)} MW unserved. Lower task.loads."
            )
    return f"That does not prove that there is none. {_suspects(task, solve)}"


def _suspects(task: "AcDispatch", solve: SolveSettings) -> str:
    intact = task.changed(outages="none")
    found = _optima(intact, solve, None, 0.0)
    if not np.isfinite(found.points).all():
        return "The power flow of the intact grid converged from no start. Try lower task.loads."
    if not found.feasible.all():
        row = int(found.shortfalls.argmax())
        return (
            f"At {_LEVELS[row]} load, the best dispatch found for the intact grid breaks "
            f"{_limits(intact, found.prices[row])}. Try other task.loads, or other limits."
        )
    names, causes = task.system.network.branches.name, []
    skipped, start = list(task.settings.skip_outages), found.points
    room = next((r for r in _ROOMS if _optima(intact, solve, start, 2 * r).feasible.all()), 0.0)
    while len((task := task.changed(skip_outages=tuple(skipped))).system.outages):
        found = _optima(task, solve, start, room)
        if found.feasible.all():
            break
        row = int(found.shortfalls.argmax())
        if np.isfinite(found.shortfalls[row]):
            start = np.where(np.isfinite(found.points), found.points, start)
            lost = task.simulator.worst_outages(found.points[row])
            blame = found.prices[row, : len(lost)] * (lost != INTACT)
            if not blame.any():
                break
            culprit = int(np.bincount(lost[blame > 0], blame[blame > 0]).argmax())
            causes.append(f"{names[culprit]} breaks {_limits(task, blame * (lost == culprit))}")
        elif (culprit := int(task.simulator.worst_outages(start[row])[0])) == INTACT:
            break
        else:
            causes.append(f"{names[culprit]} leaves a power flow that does not converge")
        skipped.append(names[culprit])
    if not causes:
        return "No single outage was found to blame."
    more = f"; and so on for {shown(len(causes) - _NAMED)} more" * (len(causes) > _NAMED)
    return (
        f"At the best dispatch found, the loss of {'; that of '.join(causes[:_NAMED])}{more}. "
        f"To go on without them, write under task:\n  skip_outages: [{', '.join(skipped)}]"
    )


def _optima(
    task: "AcDispatch", solve: SolveSettings, starts: np.ndarray | None, room: float
) -> Descended:
    asking = local_optima(task, task.landmarks(), solve, starts, room, until_feasible=True)
    return answer(asking, partial(label_directly, task.simulator))


def _limits(task: "AcDispatch", prices: np.ndarray) -> str:
    dearest = [j for j in np.argsort(-prices) if prices[j] and task.quantities[j].kind == "limit"]
    return " or ".join(task.quantities[j].name for j in dearest[:_NAMED])
