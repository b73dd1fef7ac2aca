"""The island's units, relays and days, from settings or tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from orchestrator.data.tables import read_table
from orchestrator.data.tables.names import loose
from orchestrator.sections import Settings
from orchestrator.task import InputError

from ..settings import Hour, LoadSheddingSettings, Relay, Unit

Row = TypeVar("Row", bound=Settings)

_LA_PALMA = Path(__file__).parents[1] / "la_palma"
_STABLE_STEP = 2.5  # Runge-Kutta diverges where step × |pole| passes about 2.8


@dataclass(frozen=True)
class Fleet:
    """One entry for each unit."""

    min_mw: np.ndarray
    max_mw: np.ndarray
    inertia_mws: np.ndarray
    gain_mw_per_pu: np.ndarray
    governor: np.ndarray  # b1, a1, a2
    running_cost: np.ndarray  # c0, c1, c2
    start_cost: np.ndarray
    groups: tuple[tuple[int, ...], ...]  # of interchangeable units
    mw_per_mws: float  # the largest loss that the critical RoCoF allows, by the inertia left

    def __len__(self) -> int:
        return len(self.min_mw)

    @property
    def columns(self) -> list[str]:
        return [f"unit_{unit + 1}_mw" for unit in range(len(self))]

    def caps(self, on: np.ndarray) -> np.ndarray:
        """Each unit's largest output in each commitment, given the critical RoCoF."""
        return on * np.minimum(self.max_mw, self.mw_per_mws * others(on * self.inertia_mws))


def others(values: np.ndarray) -> np.ndarray:
    """For each unit, along the last axis, the sum over all the other units."""
    return values.sum(axis=-1, keepdims=True) - values


def load_fleet(settings: LoadSheddingSettings) -> Fleet:
    units, source = _rows(settings.units, Unit, "units")
    if len(units) < 2:
        raise InputError(f"{source}: at least two units are needed, so that one can be lost")
    groups: dict[Unit, list[int]] = {}
    for at, unit in enumerate(units):
        groups.setdefault(unit, []).append(at)
        fastest = np.abs(np.roots([unit.a2_s2, unit.a1_s, 1])).max()
        if fastest * settings.step_s > _STABLE_STEP:
            raise InputError(
                f"{source}: row {at + 1}: the governor has a time constant of {1 / fastest:.2g} s, "
                f"too short for task.step_s = {settings.step_s:g}. Shorten the step or raise a2_s2"
            )
    table = pd.DataFrame([unit.model_dump() for unit in units])
    return Fleet(
        min_mw=table["min_mw"].to_numpy(),
        max_mw=table["max_mw"].to_numpy(),
        inertia_mws=(table["inertia_s"] * table["rating_mva"]).to_numpy(),
        gain_mw_per_pu=(table["gain_pu"] * table["rating_mva"]).to_numpy(),
        governor=table[["b1_s", "a1_s", "a2_s2"]].to_numpy(),
        running_cost=table[["c0", "c1", "c2"]].to_numpy(),
        start_cost=table["start_cost"].to_numpy(),
        groups=tuple(map(tuple, groups.values())),
        mw_per_mws=2 * settings.max_rocof_hz_per_s / settings.nominal_hz,
    )


def load_relays(settings: LoadSheddingSettings) -> tuple[Relay, ...]:
    relays, source = _rows(settings.relays, Relay, "relays")
    sizes: dict[int, float] = {}
    for row, relay in enumerate(relays, start=1):
        if sizes.setdefault(relay.block, relay.demand_percent) != relay.demand_percent:
            raise InputError(
                f"{source}: row {row}: block {relay.block} is {relay.demand_percent:g} % of the "
                f"demand here, and {sizes[relay.block]:g} % in an earlier row"
            )
        if not 0.8 * settings.nominal_hz <= relay.below_hz < settings.nominal_hz:
            raise InputError(
                f"{source}: row {row}: below_hz is {relay.below_hz:g}, but must lie under "
                f"task.nominal_hz = {settings.nominal_hz:g}, by at most a fifth"
            )
    if (total := sum(sizes.values())) > 100 + 1e-9:
        raise InputError(f"{source}: the blocks add up to {total:g} % of the demand")
    return relays


def load_days(settings: LoadSheddingSettings) -> tuple[pd.DataFrame, str]:
    """The hours, and what to call their source in a message."""
    hours, source = _rows(settings.days, Hour, "days")
    return pd.DataFrame([hour.model_dump() for hour in hours]), source


def day_names(table: pd.DataFrame) -> pd.Series:
    """Each hour's day. A blank continues the day above, and without the column there is one day."""
    places = [at for at, name in enumerate(table.columns) if loose(str(name)) == "day"]
    if len(places) > 1:
        raise InputError("the column 'day' is there more than once")
    if not places:
        return pd.Series("1", index=table.index)
    text = table.iloc[:, places[0]].astype("string").str.strip()
    return text.mask(text == "").ffill().fillna("1").astype(str)


def _rows(
    given: Path | tuple[Row, ...] | None, model: type[Row], name: str
) -> tuple[tuple[Row, ...], str]:
    if isinstance(given, tuple):
        rows, source = given, f"task.{name}"
    else:
        rows = _read(given or _LA_PALMA / f"{name}.csv", model)
        source = str(given) if given else f"task.{name} (by default La Palma's)"
    if not rows:
        raise InputError(f"{source} has no rows")
    return rows, source


def _read(path: Path, model: type[Row]) -> tuple[Row, ...]:
    numbers = [name for name in model.model_fields if name != "day"]
    table = read_table(path, numbers)
    wanted = table[numbers].assign(day=day_names(table)) if model is Hour else table[numbers]
    rows = []
    for row, values in enumerate(wanted.to_dict("records"), start=1):
        try:
            rows.append(model.model_validate(values))
        except ValidationError as error:
            fault = error.errors()[0]
            cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            column = "".join(f"{key} is {fault['input']:g}, but " for key in fault["loc"])
            raise InputError(f"{path}: row {row}: {column}{cause}") from error
    return tuple(rows)
