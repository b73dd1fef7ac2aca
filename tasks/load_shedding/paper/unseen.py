"""The methods on the certification's days, which no training, tuning or choice has seen."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.certifying.savings import Saving
from orchestrator.contract.calls import INSTANCE
from orchestrator.deciding.batches import decide_each
from orchestrator.report.numbers import percent, shown
from orchestrator.task import Lab, Section

from ..model.scheduling import HOUR_COLUMNS, Scheduler
from .comparison import UNREFITTED, Comparison

if TYPE_CHECKING:
    from ..task import LoadShedding


@dataclass(frozen=True)
class Unseen:
    """``days`` is by price and method, and has a row for each day."""

    own: str
    days: Mapping[float, Mapping[str, pd.DataFrame]]
    confidence: float

    def saving(self, price: float, name: str, against: str = "baseline") -> Saving:
        ours, theirs = (self._totals(price, each) for each in (name, against))
        return Saving.of(ours, theirs, self.confidence)

    def results(self) -> dict[str, Any]:
        return {
            f"price_{price:g}": {name: self._figures(price, name) for name in methods}
            for price, methods in self.days.items()
        }

    def sentence(self, price: float, currency: str) -> str:
        ours, control = self.saving(price, self.own), self.saving(price, "control")
        return (
            f"On these {shown(ours.instances)} days, with simulated shedding at {shown(price, 6)} "
            f"{currency}/MW, the {self.own} schedules save {ours} on full N-1 reserve, "
            f"and the control, which has no model, saves {control}."
        )

    def screening(self, price: float) -> list[str]:
        """What the certificate owes to the simulator, and not to the model."""
        count = int(self.days[price][self.own]["screened"].sum())
        text = f"On {shown(count)} of the days the policy's first schedule broke a frequency limit"
        return [f"{text}, and it chose another."] if count else []

    def section(self, currency: str) -> Section:
        rows = [
            {
                f"Price ({currency}/MW)": price,
                "Method": name,
                "Saving on the baseline": str(self.saving(price, name)),
                "Saving on the control": str(self.saving(price, name, "control")),
                "Shed in a day (MW)": round(days["shed_mw"].mean(), 1),
                "Lowest nadir (Hz)": round(days["nadir_hz"].min(), 2),
                "Days scheduled again": int(days["screened"].sum()),
                "Days beyond the limits": int((~days["verified"]).sum()),
            }
            for price, methods in self.days.items()
            for name, days in methods.items()
        ]
        text = (
            "Every method schedules the certification's days, which were drawn after all refits "
            f"and choices. In brackets are intervals at {percent(100 * self.confidence, 6)} "
            "confidence. Like the certificate, they hold for the distribution of task.unseen."
        )
        return Section("Savings on unseen days", text, table=pd.DataFrame(rows))

    def _totals(self, price: float, name: str) -> np.ndarray:
        days = self.days[price][name]
        return (days["cost"] + price * days["shed_mw"]).to_numpy(dtype=float)

    def _figures(self, price: float, name: str) -> dict[str, Any]:
        days = self.days[price][name]
        return {
            "saving": asdict(self.saving(price, name)),
            "saving_on_control": asdict(self.saving(price, name, "control")),
            "generation_cost": days["cost"].mean(),
            "shed_mw": days["shed_mw"].mean(),
            "nadir_hz": days["nadir_hz"].min(),
            "screened_days": int(days["screened"].sum()),
            "failed_days": int((~days["verified"]).sum()),
        }


def compare_unseen(
    lab: Lab, task: "LoadShedding", comparison: Comparison, certified: pd.DataFrame
) -> Unseen:
    tables = [day[list(HOUR_COLUMNS)] for _, day in certified.groupby(INSTANCE)]

    def scheduled(scheduler: Scheduler) -> pd.DataFrame:
        return _by_day(lab.ask(verify(task, decide_each(lab, scheduler, tables))))

    # A method without a model has the price 0, and so is scheduled only once.
    found = {(comparison.own, task.settings.price_per_mw): _by_day(certified)}
    days: dict[float, dict[str, pd.DataFrame]] = {price: {} for price in comparison.schedulers}
    for price, schedulers in comparison.schedulers.items():
        for name, scheduler in schedulers.items():
            if name.endswith(UNREFITTED):
                continue
            if (key := (name, scheduler.method.price_per_mw)) not in found:
                found[key] = lab.keep(f"unseen {key}", partial(scheduled, scheduler))
            days[price][name] = found[key]
    return Unseen(comparison.own, days, lab.study.certify.confidence)


def _by_day(checked: pd.DataFrame) -> pd.DataFrame:
    """A sum is NaN where an hour has no schedule, or the simulator failed on it."""
    numbers = checked.reindex(columns=["cost", "shed_mw", "nadir_hz"]).astype(float)
    each, whole = numbers.groupby(checked[INSTANCE]), numbers.notna().groupby(checked[INSTANCE])
    sums = each.agg({"cost": "sum", "shed_mw": "sum", "nadir_hz": "min"}).where(whole.all())
    verified = checked.groupby(INSTANCE)["verified"].all()
    screened = checked.groupby(INSTANCE)["barred_commitments"].any()
    return sums.assign(verified=verified, screened=screened).reset_index(drop=True)
