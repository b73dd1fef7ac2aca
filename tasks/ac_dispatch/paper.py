"""The policy against the nonlinear problem that it stands in for, and the cost of security."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.labelling.simulation import label_directly
from orchestrator.methods.tangents.descent import local_optima
from orchestrator.report.numbers import percent, shown
from orchestrator.runtime.asking import answer
from orchestrator.surrogates.pieces import LearnedLimits
from orchestrator.task import Findings, Lab, Section

if TYPE_CHECKING:
    from .task import AcDispatch


def compare_with_optima(
    lab: Lab, task: "AcDispatch", limits: LearnedLimits, margin: float
) -> Findings:
    if not (count := task.settings.reference_instances):
        return Findings()
    instances, solve = task.instances(count, lab.rng("reference")), lab.study.solve
    checked = lab.decide(limits, margin, instances)
    if not len(checked := checked[checked["verified"]]):
        return Findings()
    outages = len(task.system.outages)

    def optima(of: "AcDispatch", label: Any) -> np.ndarray:
        starts = task.ranges.scaled(checked) if len(of.system.outages) else None
        found = answer(local_optima(of, checked, solve, starts), label)
        # The program's own cost is made of linear pieces, which lie above a curved one.
        values = of.ranges.centre + of.ranges.radius * np.nan_to_num(found.points)
        simulated = label(pd.DataFrame(values, columns=list(of.ranges.names)))["generation_cost"]
        return np.where(found.feasible, simulated, np.nan)

    costs = pd.DataFrame({"Policy": checked["cost"]})
    costs["Local optimum"] = lab.keep("optima", partial(optima, task, lab.label))
    if outages:
        intact = task.changed(outages="none")
        label = partial(label_directly, intact.simulator)
        costs["Without outages"] = lab.keep("intact optima", partial(optima, intact, label))
    if not len(costs := costs.dropna()) or not (total := costs.sum()).all():
        return Findings()
    gap = 100 * (total["Policy"] - total["Local optimum"]) / abs(total["Local optimum"])
    results, verdict = {"outages": outages}, ""
    if outages:
        rise = 100 * (total.iloc[1] - total.iloc[2]) / abs(total.iloc[2])
        results["cost_of_security_percent"] = rise
        verdict = f"Surviving {shown(outages)} outages raises that optimum by {percent(rise)}."
    text = (
        f"The simulated cost of {shown(len(costs))} fresh instances. The reference is a local "
        "optimum of the AC problem with no margin, found by an interior-point method or, with "
        "outages, from the policy's decision by sequential linear programming. "
        "A cheaper dispatch far from it would not show."
    )
    section = Section("Against the AC optimum", text, table=costs)
    return Findings(results, [section], verdict=verdict, cost_gap_percent=float(gap))
