"""Tables of hours in, schedules out, and the simulator's judgement of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.data.features import answered
from orchestrator.data.tables import conform
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings
from orchestrator.task import InputError

from ..settings import LoadSheddingSettings
from ..simulator.frequency import FrequencySimulator, outages
from ..simulator.system import Fleet, day_names
from .commitments import check_hours, every_commitment, hourly_costs, net_demand
from .decomposition import solve_by_hours
from .milp import solve_as_milp
from .problem import Method, Solution, estimates

HOUR_COLUMNS = ("demand_mw", "renewables_mw")

_SCREENINGS = 10  # most schedules of one day that are simulated


@dataclass(frozen=True)
class Scheduler:
    """Decides a table of hours. Consecutive rows with the same ``day`` form one schedule."""

    fleet: Fleet
    settings: LoadSheddingSettings
    method: Method
    solve: SolveSettings
    screen: FrequencySimulator | None = None
    """Trips every unit of each schedule, so that an hour beyond the limits is scheduled again."""

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        hours = conform(instances, HOUR_COLUMNS).reset_index(drop=True)
        check_hours(self.fleet, hours, self.method.full_reserve)
        return pd.concat([self._rows(day, *self._screened(day)) for day in split_days(hours)])

    def _screened(self, day: pd.DataFrame) -> tuple[Solution, np.ndarray]:
        """The schedule with the fewest failing hours, and how many commitments each hour lost.

        A failure is a rare coincidence, such as blocks that only just make up for the missing
        reserve, which the features cannot show. So the hour merely loses that commitment.
        """
        on = every_commitment(self.fleet)
        allowed = np.ones((len(day), len(on)), dtype=bool)
        kept = solution = self._solve(day, allowed)
        if (hour := solution.unmet_hour) is not None:
            raise InputError(
                f"row {day.index[hour] + 1}: the {net_demand(day)[hour]:.6g} MW left after "
                "renewables cannot be met: in every dispatch, the loss of some unit exceeds the "
                "reserve plus the estimated shedding"
            )
        fewest, barred = len(day) + 1, np.zeros(len(day), dtype=int)
        for left in reversed(range(_SCREENINGS)):
            if self.screen is None or (outputs := solution.outputs_mw) is None:
                break
            labels = self.screen.simulate(outages(self.fleet, outputs, day["demand_mw"].to_numpy()))
            failing = np.unique(labels.index[~within_limits(self.settings, labels)])
            if len(failing) < fewest:
                kept, fewest, barred = solution, len(failing), (~allowed).sum(axis=1)
            if not (len(failing) and left):
                break
            allowed[failing] &= ((outputs[failing, None] > 0) != on).any(axis=2)
            solution = self._solve(day, allowed)
        return kept, barred

    def _solve(self, day: pd.DataFrame, allowed: np.ndarray) -> Solution:
        problem = (self.fleet, self.settings.fuel_blocks, day, self.method)
        # It is quick, so it also runs ahead of HiGHS, which could not say which hour is at fault.
        solution = solve_by_hours(*problem, allowed)
        if self.settings.solver == "milp" and solution.unmet_hour is None:
            return solve_as_milp(*problem, self.solve, allowed=allowed)
        return solution

    def _rows(self, day: pd.DataFrame, solution: Solution, barred: np.ndarray) -> pd.DataFrame:
        fleet, surrogate, outputs = self.fleet, self.method.surrogate, solution.outputs_mw
        cost = estimate = np.full(len(day), np.nan)
        if outputs is None:
            outputs = np.full((len(day), len(fleet)), np.nan)
        else:
            cost = hourly_costs(fleet, self.settings.fuel_blocks, outputs)
            if surrogate is not None:
                estimate = estimates(fleet, surrogate, outputs, day["demand_mw"].to_numpy()).sum(1)
        return day[list(HOUR_COLUMNS)].assign(
            **dict(zip(fleet.columns, outputs.T, strict=True)),
            status=solution.status,
            cost=cost,
            estimated_shed_mw=estimate,
            gap_percent=solution.gap_percent,
            barred_commitments=barred,
        )


def split_days(hours: pd.DataFrame) -> list[pd.DataFrame]:
    """Runs of hours with the same day, however its name is typed."""
    names = day_names(hours).str.normalize("NFKC").str.casefold().str.rstrip(".")
    return [day for _, day in hours.groupby((names != names.shift()).cumsum().to_numpy())]


def label_outages(fleet: Fleet, schedule: pd.DataFrame) -> Asking[pd.DataFrame]:
    """The loss of every running unit in every hour, labelled, and indexed by the hour's place."""
    points = outages(fleet, schedule[fleet.columns].to_numpy(), schedule["demand_mw"].to_numpy())
    labels = yield points.reset_index(drop=True)
    return labels.set_axis(points.index)


def within_limits(settings: LoadSheddingSettings, labels: pd.DataFrame) -> pd.Series:
    """Whether each outage keeps the frequency limits."""
    dip, error = (settings.nominal_hz - labels[name] for name in ("nadir_hz", "final_hz"))
    return (dip <= settings.max_dip_hz) & (error.abs() <= settings.max_final_error_hz)


def judged(
    settings: LoadSheddingSettings, schedule: pd.DataFrame, labels: pd.DataFrame
) -> pd.DataFrame:
    """Each hour with its outages' total shedding, their lowest frequencies, and the verdict."""
    acceptable = answered(labels) & within_limits(settings, labels)
    by_hour = labels.assign(verified=acceptable, finished=answered(labels)).groupby(level=0)
    finished = by_hour["finished"].all()
    return schedule.assign(
        shed_mw=by_hour["shed_mw"].sum().where(finished).to_numpy(),
        nadir_hz=by_hour["nadir_hz"].min().to_numpy(),
        final_hz=by_hour["final_hz"].min().to_numpy(),
        verified=by_hour["verified"].all().to_numpy(),
        outcome=np.where(finished, "ok", "error"),
    )
