"""The methods' schedules for the study's days, judged by simulated shedding."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from orchestrator.contract.problem import decided
from orchestrator.errors import RunError
from orchestrator.learning.training import WEIGHT, Trained
from orchestrator.task import Lab

from ..model.milp import solve_as_milp
from ..model.problem import Method, Solution
from ..model.refits import Refits
from ..model.scheduling import Scheduler, judged, label_outages, split_days
from ..settings import LoadSheddingSettings
from ..simulator.system import Fleet
from .estimation import as_model

if TYPE_CHECKING:
    from ..task import LoadShedding

UNREFITTED = "_before_refits"

_NAMES = {"linear_tree": "tree", "tree": "plain_tree"}  # other learners go by their own names


@dataclass(frozen=True)
class Outcome:
    """One method's judged hours at one price, and the labelled outages behind them."""

    name: str
    price_per_mw: float
    hours: pd.DataFrame
    outages: pd.DataFrame

    @property
    def total(self) -> float:
        return float(self.hours["cost"].sum() + self.price_per_mw * self.hours["shed_mw"].sum())

    def objectives(self) -> list[float]:
        """What the optimiser minimised, day by day."""
        return [
            float(day["cost"].sum() + self.price_per_mw * day["estimated_shed_mw"].sum())
            for day in split_days(self.hours)
        ]


@dataclass(frozen=True)
class Comparison:
    """``outcomes`` is by price, the study's own first, and then by method."""

    own: str  # the name of the policy's method
    outcomes: Mapping[float, Mapping[str, Outcome]]
    schedulers: Mapping[float, Mapping[str, Scheduler]]
    checks: Mapping[str, list[Solution]]  # HiGHS on the published commitments, day by day

    @property
    def published(self) -> dict[str, Outcome]:
        first = next(iter(self.outcomes.values()))
        return {name: found for name, found in first.items() if not name.endswith(UNREFITTED)}

    def saving_percent(self, price: float, name: str, against: str = "baseline") -> float:
        reference = self.outcomes[price][against].total
        return 100 * (reference - self.outcomes[price][name].total) / (reference or 1)


def compare(lab: Lab, task: "LoadShedding", trained: Trained) -> Comparison:
    fleet, settings, days = task.fleet, task.settings, task.days
    own = _NAMES.get(trained.recipe.model, trained.recipe.model)
    outcomes, by_price, checks = {}, {}, {}
    for price, models in _models(lab, fleet, settings, days, own, trained).items():
        methods = {"baseline": Method(), "control": Method(reserve=False)}
        methods |= {name: Method(m.constraint.surrogate, price) for name, m in models.items()}
        schedulers = {n: task.scheduler(m, lab.study.solve) for n, m in methods.items()}
        by_price[price] = schedulers
        outcomes[price] = lab.keep(
            f"schedules at {price}", partial(_outcomes, lab, schedulers, days, price)
        )
        if price == settings.price_per_mw and settings.solver == "decomposition":
            checks = lab.keep("checks", partial(_checks, lab, schedulers, outcomes[price]))
    return Comparison(own, outcomes, by_price, checks)


def _models(
    lab: Lab,
    fleet: Fleet,
    settings: LoadSheddingSettings,
    days: pd.DataFrame,
    own: str,
    trained: Trained,
) -> dict[float, dict[str, Trained]]:
    """For each price, Tobit and the policy's model, before and after refits at that price."""
    train, recipe = trained.train, trained.recipe
    sampled = replace(trained, train=train[train[WEIGHT].isna()] if WEIGHT in train else train)
    first = {"tobit": as_model(lab, "rival", sampled, "tobit", {})}
    first[own] = as_model(lab, "first", sampled, recipe.model, recipe.params)
    prices = dict.fromkeys((settings.price_per_mw, *settings.other_prices_per_mw))
    if not lab.study.refine.rounds:
        return dict.fromkeys(prices, first)

    refitted = {(settings.price_per_mw, own): trained}
    wanted = [(price, name) for price in prices for name in first if (price, name) not in refitted]
    strategies = [
        Refits(f"refits of {name} at {price}", fleet, settings, days, lab.study, first[name], price)
        for price, name in wanted
    ]
    for key, trace in zip(wanted, lab.run(strategies), strict=True):
        refitted[key] = trace.state.trained
    before = {name + UNREFITTED: model for name, model in first.items()}
    return {price: {name: refitted[price, name] for name in first} | before for price in prices}


def _outcomes(
    lab: Lab, schedulers: Mapping[str, Scheduler], days: pd.DataFrame, price: float
) -> dict[str, Outcome]:
    parts = split_days(days)
    jobs = [(scheduler, day) for scheduler in schedulers.values() for day in parts]
    solved = iter(lab.map(_schedule, None, jobs))
    outcomes = {}
    for name, scheduler in schedulers.items():
        hours = pd.concat([next(solved) for _ in parts], ignore_index=True)
        hours.insert(0, "day", days["day"])
        hours.insert(1, "hour", np.concatenate([1 + np.arange(len(day)) for day in parts]))
        for day in hours["day"][~decided(hours)]:
            raise RunError(
                f"HiGHS found no {name} schedule for the day {day!r}. Raise solve.time_limit_s, "
                "or set task.solver to decomposition"
            )
        labels = lab.ask(label_outages(scheduler.fleet, hours))
        outcomes[name] = Outcome(name, price, judged(scheduler.settings, hours, labels), labels)
    return outcomes


def _schedule(_: None, job: tuple[Scheduler, pd.DataFrame]) -> pd.DataFrame:
    return Scheduler.decide(*job)


def _checks(
    lab: Lab, schedulers: Mapping[str, Scheduler], outcomes: Mapping[str, Outcome]
) -> dict[str, list[Solution]]:
    days = {n: split_days(o.hours) for n, o in outcomes.items() if not n.endswith(UNREFITTED)}
    jobs = [(schedulers[name], day) for name in days for day in days[name]]
    solved = iter(lab.map(_dispatch_again, None, jobs))
    return {name: [next(solved) for _ in days[name]] for name in days}


def _dispatch_again(_: None, job: tuple[Scheduler, pd.DataFrame]) -> Solution:
    scheduler, day = job
    fleet, blocks = scheduler.fleet, scheduler.settings.fuel_blocks
    on = day[fleet.columns].to_numpy() > 0
    return solve_as_milp(fleet, blocks, day, scheduler.method, scheduler.solve, on)
