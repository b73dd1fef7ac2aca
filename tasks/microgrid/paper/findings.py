"""The study: the economic schedule, and the strategies side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.report.exhibits import tabled
from orchestrator.report.numbers import shown
from orchestrator.strategies.partitioned import Ledger, Search, Solved, solve_alone
from orchestrator.task import Findings, Lab, Section

from ..model import methods
from ..model.day import Day
from ..settings import HOURS
from . import figures
from .unseen import compare_unseen

if TYPE_CHECKING:
    from ..task import Microgrid

_ORDER = ("economic", "sensitivity", "tree", "best")
_STATISTICS = {
    "cost": "Cost at the end",
    "cost_at_stall": "Cost under the stall rule",
    "samples_to_first_feasible": "Samples to first feasible",
}


def findings(lab: Lab, task: "Microgrid") -> Findings:
    own = _own_day(lab, task.day)
    if lab.certified is None:
        return own
    unseen = compare_unseen(lab, task, lab.certified)
    return replace(
        own,
        results={**own.results, **unseen.results},
        sections=[*unseen.sections, *own.sections],
        verdict=f"{unseen.verdict} The rest concerns the study's own day. {own.verdict}".strip(),
    )


def _own_day(lab: Lab, day: Day) -> Findings:
    settings, solve = day.settings, lab.study.solve
    economic: Solved = lab.keep("economic", lambda: lab.map(solve_alone, day, [solve])[0])
    runs = [
        (method, methods.strategy(day, method, solve, lab.study.seed, run))
        for method in settings.methods
        for run in range(1, 1 + (settings.seeds if method == "tree" else 1))
    ]
    searches: dict[str, list[Search[Any]]] = {m: [] for m in _ORDER if m in settings.methods}
    for (method, _), trace in zip(runs, lab.run([s for _, s in runs]), strict=True):
        searches[method].append(trace.state)

    ledgers = {"economic": Ledger(plan=economic.plan)}
    ledgers |= {method: found[0].ledger for method, found in searches.items()}
    plans = {method: methods.plan_of(day, ledger) for method, ledger in ledgers.items()}
    tables = {method: _checked(lab, day, plan) for method, plan in plans.items()}
    results = {method: _result(table, ledgers[method]) for method, table in tables.items()}
    results["economic"]["bound"] = economic.bound
    statuses = {m: "feasible" if results[m]["feasible"] else "no_solution" for m in tables}
    statuses["economic"] = economic.status.value
    decisions = pd.concat(
        [table.assign(status=statuses[method], method=method) for method, table in tables.items()],
        ignore_index=True,
    )

    def rank(method: str) -> tuple[int, float, bool]:
        """The cheapest feasible schedule, or else the one that fails least."""
        result = results[method]
        figure = round(result["cost"], 2) if result["feasible"] else result["violation"]
        return result["failing_hours"], figure, method != settings.strategy

    chosen = min(plans, key=rank)
    failures = methods.failures(day, plans[chosen])
    sections = [_overview(results)]
    if failures:
        sections.append(_failures(chosen, failures))
    sections += [
        figures.schedule(day, tables[chosen], chosen),
        *([figures.storage(day, tables)] if settings.storage else []),
        figures.voltages(day, tables),
        figures.scenarios(day, plans),
        figures.effort(searches, None if economic.plan is None else results["economic"]["cost"]),
    ]
    statistics = {method: _statistics(found) for method, found in searches.items()}
    if settings.seeds > 1 and "tree" in searches:
        sections.append(_over_seeds(statistics))
    timeouts = sum(search.ledger.timeouts for found in searches.values() for search in found)
    return Findings(
        results={
            **results,
            "over_seeds": statistics,
            "failures": [asdict(failure) for failure in failures],
            "milp_timeouts": timeouts,
        },
        sections=sections,
        decisions=decisions[["method", *decisions.columns.drop("method")]],
        met=results[chosen]["feasible"],
        verdict=_verdict(results, chosen, failures, economic, timeouts),
    )


def _checked(lab: Lab, day: Day, plan: np.ndarray) -> pd.DataFrame:
    table = methods.verified_table(day, plan, lab.label(day.points(np.arange(HOURS), plan)))
    return table.assign(fails=methods.failures_by_hour(methods.failures(day, plan)))


def _result(table: pd.DataFrame, ledger: Ledger) -> dict[str, Any]:
    return {
        "cost": float(table["cost"].sum()),
        "feasible": bool(table["verified"].all()),
        "failing_hours": int((~table["verified"]).sum()),
        "violation": float(table["violation"].sum()),
        "samples": ledger.samples,
        "simulations": ledger.simulations,
        "samples_to_first_feasible": ledger.improvements[0].samples if ledger.feasible else None,
        methods.FIRST_FEASIBLE: ledger.improvements[0].simulations if ledger.feasible else None,
    }


def _statistics(searches: Sequence[Search[Any]]) -> dict[str, Any]:
    """The paper's Table 3, over the runs that found a feasible schedule."""
    rows = [
        (
            search.ledger.cost,
            getattr(search.memory, "stalled_cost", None) or search.ledger.cost,
            search.ledger.improvements[0].samples,
        )
        for search in searches
        if search.ledger.feasible
    ]
    figures = pd.DataFrame(rows, columns=list(_STATISTICS), dtype=float)
    return {
        "runs": len(searches),
        "feasible_runs": len(rows),
        "costs": figures["cost"].tolist(),
        **figures.agg(["mean", "std", "min", "max"]).to_dict(),
    }


def _verdict(
    results: Mapping[str, Mapping[str, Any]],
    chosen: str,
    failures: Sequence[methods.Failure],
    economic: Solved,
    timeouts: int,
) -> str:
    if results[chosen]["feasible"]:
        text = (
            "The simulator confirms a schedule in every hour and scenario: "
            f"“{chosen}” costs {shown(results[chosen]['cost'], 6)}."
        )
        if hours := results["economic"]["failing_hours"]:
            cost = shown(results["economic"]["cost"], 6)
            text += f" The economic schedule costs {cost} and fails in {shown(hours)} of 24 hours."
        if others := [m for m in results if m != "economic" and not results[m]["feasible"]]:
            text += f" No feasible schedule came from {' or '.join(f'“{m}”' for m in others)}."
    elif economic.status == "infeasible":
        text = (
            "No schedule meets the MILP's own constraints. With all generators running and the "
            f"storage idle, these fail: {methods.describe(failures)}."
        )
    else:
        text = (
            f"No feasible schedule was found. The nearest fails on: {methods.describe(failures)}."
        )
    if timeouts:
        text += f" {shown(timeouts)} of the MILPs stopped at solve.time_limit_s."
    return text


def _overview(results: Mapping[str, Mapping[str, Any]]) -> Section:
    titles = {
        "method": "Method",
        "cost": "Cost",
        "feasible": "Feasible",
        "failing_hours": "Failing hours",
        "simulations": "Hours simulated",
        methods.FIRST_FEASIBLE: "Until first feasible",
        "samples": "Samples",
        "samples_to_first_feasible": "Samples to first feasible",
    }
    rows = [{"method": method, **result} for method, result in results.items()]
    text = (
        "The economic schedule ignores the grid, so no feasible one can be cheaper. A sample is a "
        "whole schedule or one perturbation of it; only its new hours are simulated."
    )
    return Section("Methods", text, table=tabled(rows, titles))


def _failures(method: str, failures: Sequence[methods.Failure]) -> Section:
    rows = [(f.limit, ", ".join(map(str, f.hours)), "; ".join(f.scenarios)) for f in failures]
    table = pd.DataFrame(rows, columns=["Limit", "Hours", "Scenarios"])
    return Section(
        "What fails", f"In the schedule that comes nearest, from “{method}”.", table=table
    )


def _over_seeds(statistics: Mapping[str, Mapping[str, Any]]) -> Section:
    rows = [
        {
            "Figure": label,
            "Method": method,
            "Feasible runs": f"{shown(found['feasible_runs'])} of {shown(found['runs'])}",
            **{name.capitalize(): value for name, value in found[key].items()},
        }
        for key, label in _STATISTICS.items()
        for method, found in statistics.items()
    ]
    text = (
        "As in the paper's Table 3. The stall rule ends a tree run after task.tree.patience rounds "
        "without a cheaper schedule. The other methods are deterministic, and run once."
    )
    return Section("Over seeds", text, table=pd.DataFrame(rows))
