"""The study's results, verdict and report."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from orchestrator.learning.training import Trained
from orchestrator.report.exhibits import tabled
from orchestrator.report.numbers import percent, shown
from orchestrator.sections import Study
from orchestrator.task import Findings, Lab, Section

from ..model.scheduling import split_days
from ..settings import LoadSheddingSettings
from ..simulator.frequency import PAPER_FEATURES
from . import figures
from .comparison import UNREFITTED, Comparison, Outcome, compare
from .estimation import TITLES, Estimation, estimate
from .unseen import compare_unseen

if TYPE_CHECKING:
    from ..task import LoadShedding

_PLAIN = ("baseline", "control")
_RIVALS = {"baseline": "the baseline", "control": "the control", "tobit": "Tobit"}


def findings(lab: Lab, task: "LoadShedding", trained: Trained) -> Findings:
    settings, simulator = task.settings, task.simulator
    estimation = estimate(lab, simulator.fleet, settings)
    comparison = compare(lab, task, trained)
    price, own, published = settings.price_per_mw, comparison.own, comparison.published
    saving, over_control = (comparison.saving_percent(price, own, rival) for rival in _PLAIN)
    verdict = [_sentence(settings, comparison, each) for each in comparison.outcomes]
    results: dict[str, Any] = estimation.results()
    sections = []
    if lab.certified is not None:
        unseen = compare_unseen(lab, task, comparison, lab.certified)
        saving, over_control = (unseen.saving(price, own, rival).percent for rival in _PLAIN)
        verdict = [unseen.sentence(each, settings.currency) for each in unseen.days]
        verdict += unseen.screening(price)
        results["unseen"] = unseen.results()
        sections.append(unseen.section(settings.currency))
    goal = settings.min_saving_percent
    reached = goal is None or (saving >= goal and over_control > 0)
    if not reached:
        verdict.append(f"The target was to save {percent(goal, 6)} and to beat the control.")
    if rejected := int((~published[own].hours["verified"]).sum()):
        verdict.append(
            f"In {shown(rejected)} hours of the given days an outage breaks the frequency limits."
        )

    results["saving_percent"] = saving
    results["schedules"] = {
        f"price_{each:g}": {name: _figures(comparison, found) for name, found in outcomes.items()}
        for each, outcomes in comparison.outcomes.items()
    }
    decisions = pd.concat(
        {name: found.hours for name, found in published.items()}, names=["method"]
    )
    return Findings(
        results=results,
        sections=[
            *sections,
            *(_costs(lab.study, settings, comparison, each) for each in comparison.outcomes),
            figures.schedules(simulator.fleet, published),
            figures.worst_outages(simulator, published),
            _gaps(comparison),
            _accuracy(estimation),
            figures.correlations(estimation),
            figures.histogram(estimation),
            figures.confusion(estimation),
            figures.residuals(estimation),
        ],
        decisions=decisions.reset_index("method").reset_index(drop=True),
        met=reached and not rejected,
        verdict=" ".join(verdict),
    )


def _sentence(settings: LoadSheddingSettings, comparison: Comparison, price: float) -> str:
    def against(rival: str) -> str:
        saving = comparison.saving_percent(price, comparison.own, rival)
        return f"{percent(abs(saving))} {'less' if saving > 0 else 'more'} than the {rival}"

    return (
        f"With simulated shedding at {shown(price, 6)} {settings.currency}/MW, the "
        f"{comparison.own} schedules cost {against('baseline')} and {against('control')}."
    )


def _figures(comparison: Comparison, outcome: Outcome) -> dict[str, Any]:
    hours = outcome.hours
    return {
        "generation_cost": hours["cost"].sum(),
        "estimated_shed_mw": hours["estimated_shed_mw"].sum(min_count=1),
        "shed_mw": hours["shed_mw"].sum(),
        "total_cost": outcome.total,
        "saving_percent": comparison.saving_percent(outcome.price_per_mw, outcome.name),
        "nadir_hz": hours["nadir_hz"].min(),
        "unverified_hours": int((~hours["verified"]).sum()),
        "objectives": outcome.objectives(),
        "gaps_percent": [day["gap_percent"].iloc[0] for day in split_days(hours)],
    }


def _costs(
    study: Study, settings: LoadSheddingSettings, comparison: Comparison, price: float
) -> Section:
    outcomes, money = comparison.outcomes[price], settings.currency
    rows = pd.DataFrame(_figures(comparison, outcome) for outcome in outcomes.values()).round(2)
    rows["method"] = [name.replace("_", " ") for name in outcomes]
    titles = {
        "method": "Method",
        "generation_cost": f"Generation ({money})",
        "estimated_shed_mw": "Estimated shed (MW)",
        "shed_mw": "Simulated shed (MW)",
        "total_cost": f"Total ({money})",
        "saving_percent": "Saving (%)",
        "nadir_hz": "Lowest nadir (Hz)",
    }
    table = tabled(rows, titles).assign(**{"Largest gap (%)": rows["gaps_percent"].map(max)})
    text = []
    if price == settings.price_per_mw:
        text.append(
            "The baseline holds full N-1 reserve. The control holds none and has no model. The "
            "others price their estimate and deduct it from the reserve. Every running unit is "
            "tripped in every hour, and the total is generation plus the simulated shedding."
        )
        if study.refine.rounds:
            text.append(_what_refits_saw(study, settings))
    for name, outcome in outcomes.items():
        rivals = ("baseline", "control", *(["tobit"] if name == comparison.own else []))
        winners = [_RIVALS[rival] for rival in rivals if outcomes[rival].total < outcome.total]
        if winners and name not in ("baseline", "control"):
            model, before, _ = name.partition(UNREFITTED)
            subject = "Before refits, the" if before else "The"
            text.append(f"{subject} {model} model loses to {' and '.join(winners)}.")
    return Section(f"The given days at {shown(price, 6)} {money}/MW", " ".join(text), table=table)


def _what_refits_saw(study: Study, settings: LoadSheddingSettings) -> str:
    if not settings.refit.spread:
        return "The refits saw the very days that are judged here, which flatters the models."
    return (
        f"The refits, made separately for each price, saw {shown(study.refine.instances)} days "
        "drawn around the days that are judged here, though not these days themselves. The round "
        "that did best on the drawn days was kept. Days of another shape may gain less."
    )


def _gaps(comparison: Comparison) -> Section:
    rows = []
    for name, outcome in comparison.published.items():
        days = zip(split_days(outcome.hours), outcome.objectives(), strict=True)
        for at, (day, objective) in enumerate(days):
            row = {"Method": name, "Day": day["day"].iloc[0], "Objective": round(objective)}
            row |= {"Status": day["status"].iloc[0], "Gap (%)": day["gap_percent"].iloc[0]}
            if comparison.checks:
                check = comparison.checks[name][at]
                row["HiGHS less objective"] = round(check.objective - objective, 2) + 0.0
                row["HiGHS gap (%)"] = round(check.gap_percent, 4)
            rows.append(row)
    text = "The objective counts the estimated shedding. A gap is its distance from a proved bound."
    if comparison.checks:
        text += (
            " The decomposition is exact, so its gap is 0. As a check, HiGHS dispatched each day's "
            "commitments again in the MILP with the embedded model. It may end higher by its own "
            "gap, or a little lower by going closer to a split."
        )
    return Section("Optimality gaps", text, table=pd.DataFrame(rows))


def _accuracy(estimation: Estimation) -> Section:
    found = estimation.results()
    table = pd.DataFrame(
        {
            "Model": TITLES.values(),
            "Mean absolute error (MW)": [found[f"{name}_mae_mw"] for name in TITLES],
            "Best split (MW)": [estimation.mae_by_split(name).min() for name in TITLES],
            "Worst split (MW)": [estimation.mae_by_split(name).max() for name in TITLES],
            "Right on whether load is shed (%)": [
                100 * found[f"{name}_zero_accuracy"] for name in TITLES
            ],
        }
    )
    distinct = len(estimation.rows.drop_duplicates(list(PAPER_FEATURES)))
    text = (
        f"Algorithm 1 of Rajabdorri et al. gives {shown(found['outages'])} outages of cheap "
        f"dispatches with full reserve, and {shown(distinct)} distinct sets of features. Outages "
        "with equal features stay on one side of a split, so no test row has a copy in training. "
        f"Errors are means over the random splits ({shown(estimation.test['split'].nunique())}). "
        "The schedules use other models, trained also on dispatches short of reserve, with demand "
        "as a fifth feature."
    )
    return Section("Accuracy on the paper's set", text, table=table)
