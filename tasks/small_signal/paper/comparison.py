"""The paper's experiment: every method decides the same price draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.contract.findings import Measured
from orchestrator.learning.training import Recipe, Trained
from orchestrator.task import Lab

from ..model.losses import LossIteration
from .optima import Optima

if TYPE_CHECKING:
    from ..task import SmallSignal

SAMPLED = "sampled"  # a column that is 1 in the rows that are older than the refinement

# The values of `method`. The policy's is NETWORK on a budget too, as programs select its rows so.
BARE_LIMITS = "without_margins"
NETWORK, SWEEP, PLAIN = "network", "network_sweep", "plain_network"
BASELINES = INTACT_OPTIMUM, N1_OPTIMUM, BEST_SECURE = "intact_optimum", "n1_optimum", "best_secure"


@dataclass(frozen=True)
class Attempt:
    """One method's verified decisions, in the order of the draws."""

    method: str
    margin: float
    """NaN for a baseline."""
    decisions: pd.DataFrame
    cpu_s: float


def compare(
    lab: Lab, task: "SmallSignal", trained: Trained | Measured, margin: float
) -> list[Attempt]:
    """Nothing that is found here goes back into the surrogate or the margin."""
    draws = price_draws(task)
    if isinstance(trained, Measured):
        attempts = [
            Attempt(method, at, lab.decide(trained.constraint, at, draws), np.nan)
            for method, at in ((NETWORK, margin), (BARE_LIMITS, 0.0))
        ]
    else:
        attempts = _networks(lab, task, trained, margin, draws)
    return attempts + lab.keep("baselines", lambda: _baselines(lab, task, trained.train, draws))


def _networks(
    lab: Lab, task: "SmallSignal", trained: Trained, margin: float, draws: pd.DataFrame
) -> list[Attempt]:
    settings = task.settings.comparison
    margins = sorted(set(settings.margins))
    plans = [(NETWORK, margin, trained.constraint)]
    plans += [(SWEEP, other, trained.constraint) for other in margins if other != margin]
    if settings.plain and margins and lab.study.refine.rounds:
        sampled = trained.train[trained.train[SAMPLED] == 1]
        plain = lab.keep("plain", lambda: lab.map(Recipe.fit, trained.recipe, [sampled])[0])
        plans += [(PLAIN, other, plain) for other in margins]
    strategies = [
        LossIteration(
            f"losses of {method} at margin {at:.6g}",
            task,
            task.network_decider(constraint, at, lab.study.solve),
            draws,
        )
        for method, at, constraint in plans
    ]
    attempts = []
    for (method, at, _), trace in zip(plans, lab.run(strategies), strict=True):
        assert trace.state.decisions is not None
        attempts.append(Attempt(method, at, trace.state.decisions, trace.state.cpu_s))
    return attempts


def price_draws(task: "SmallSignal") -> pd.DataFrame:
    """A Latin hypercube, drawn one generator after the other."""
    settings, prices = task.settings.comparison, task.settings.prices
    rng, count = np.random.default_rng(settings.seed), settings.instances
    width = prices.high - prices.low
    return pd.DataFrame(
        {
            column: prices.low + width * (rng.permutation(count) + rng.random(count)) / count
            for column in task.instance_columns
        }
    )


def _baselines(
    lab: Lab, task: "SmallSignal", rows: pd.DataFrame, draws: pd.DataFrame
) -> list[Attempt]:
    system, inputs = task.system, list(task.system.inputs)
    secure = rows[task.target.accepted(rows)]
    if not len(secure):
        return []
    starts, slack_mw = secure[inputs].to_numpy(float), secure["slack_mw"].to_numpy(float)
    optima, prices = Optima(system, task.settings.min_damping, starts, slack_mw), draws.to_numpy()
    found = np.array(lab.map(Optima.find, optima, list(prices)))
    attempts = []
    for method, dispatch in zip(BASELINES, found.swapaxes(0, 1), strict=True):
        cost = prices[:, 0] * system.slack_mw(dispatch) + (prices[:, 1:] * dispatch).sum(axis=1)
        table = draws.join(pd.DataFrame(dispatch, columns=inputs))
        checked = lab.ask(verify(task, table.assign(status="feasible", cost=cost)))
        attempts.append(Attempt(method, np.nan, checked, np.nan))
    return attempts
