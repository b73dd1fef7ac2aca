"""The methods on the certification's days, which vary in load, weather and price."""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verdicts, verify
from orchestrator.certifying.savings import Saving
from orchestrator.contract.calls import INSTANCE
from orchestrator.deciding.batches import decide_each
from orchestrator.report.numbers import percent, shown
from orchestrator.task import Findings, Lab, Section

from ..model.methods import FIRST_FEASIBLE, Scheduler
from ..settings import Method

if TYPE_CHECKING:
    from ..task import Microgrid


def compare_unseen(lab: Lab, task: "Microgrid", certified: pd.DataFrame) -> Findings:
    own, columns = task.day.settings.strategy, list(task.day.profile.table())
    tables = [day[columns] for _, day in certified.groupby(INSTANCE)]

    def scheduled(method: Method) -> pd.DataFrame:
        made = decide_each(lab, Scheduler(task.day, method, lab.study.solve), tables)
        return _by_day(lab.ask(verify(task, made)))

    days = {own: _by_day(certified)}
    for method in task.day.settings.unseen.compare:
        if method not in days:
            days[method] = lab.keep(f"unseen {method}", partial(scheduled, method))
    confidence = lab.study.certify.confidence
    savings = {
        method: Saving.of(days[own]["cost"].to_numpy(), found["cost"].to_numpy(), confidence)
        for method, found in days.items()
        if method != own
    }
    results = {method: _figures(found) for method, found in days.items()}
    for method, saving in savings.items():
        later = days[own][FIRST_FEASIBLE].fillna(np.inf) > days[method][FIRST_FEASIBLE]
        results[method] |= {"policy_saving": asdict(saving), "days_sooner": int(later.sum())}
    verdict = [
        f"On these days “{own}” saves {saving} on “{method}”, which fails on "
        f"{shown(results[method]['failed_days'])}."
        for method, saving in savings.items()
        if saving.instances
    ]
    rows = [
        {
            "Method": method,
            "Failed days": found["failed_days"],
            "Mean cost": found["mean_cost"],
            f"“{own}” saves": str(savings.get(method, "")),
            "Hours simulated": found["simulations"],
            "Until first feasible": found[FIRST_FEASIBLE],
        }
        for method, found in results.items()
    ]
    text = (
        f"Each method schedules the certification's {shown(len(tables))} days afresh. The figures "
        "are means. A saving covers the days on which both methods succeed, with its interval at "
        f"{percent(100 * confidence, 6)} confidence."
    )
    section = Section("Unseen days", text, table=pd.DataFrame(rows).round(2))
    return Findings({"unseen": results}, [section], verdict=" ".join(verdict))


def _by_day(checked: pd.DataFrame) -> pd.DataFrame:
    """The cost is NaN where the simulator confirms no schedule."""
    whole, each = verdicts(checked, checked[INSTANCE].to_numpy()), checked.groupby(INSTANCE)
    columns = {
        "cost": whole["cost"].where(whole["verified"]),
        "simulations": each["simulations"].sum(),
        FIRST_FEASIBLE: each[FIRST_FEASIBLE].first(),
    }
    return pd.DataFrame(columns, dtype=float).reset_index(drop=True)


def _figures(days: pd.DataFrame) -> dict[str, Any]:
    return {
        "failed_days": int(days["cost"].isna().sum()),
        "mean_cost": days["cost"].mean(),
        "simulations": days["simulations"].mean(),
        FIRST_FEASIBLE: days[FIRST_FEASIBLE].mean(),
    }
