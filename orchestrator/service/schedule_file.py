"""A schedule file, and the ticks of its entries."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Self
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, Field, model_validator

from orchestrator.data.yaml_files import read_yaml, validate
from orchestrator.errors import InputError, suggestion
from orchestrator.sections import Settings
from orchestrator.service.sweep_file import load_sweep, sweep_path

_SHORT = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


def _cron(text: str) -> str:
    expression = _SHORT.get(text.strip().lower(), text)
    # With a sixth field cronsim would give the hour that autumn repeats two ticks.
    if len(expression.split()) != 5:
        raise ValueError(f"write minute, hour, day, month and weekday, as in '0 2 * * *': {text!r}")
    try:
        ticks = CronSim(expression, datetime.now(UTC))
    except CronSimError as error:
        raise ValueError(f"{str(error).lower()} in {text!r}") from error
    if next(ticks, None) is None:
        raise ValueError(f"{text!r} never comes")
    return expression


def _zone(name: str) -> str:
    if name not in (known := available_timezones()):
        hint = suggestion(name, ["Europe/London", *sorted(known)], "Write a name such as")
        raise ValueError(f"unknown time zone {name!r}. {hint}")
    return name


def _url(text: str) -> str:
    if not text.startswith(("http://", "https://")):
        raise ValueError(f"a cluster's job address begins with http:// or https://: {text!r}")
    return text


Zone = Annotated[str, AfterValidator(_zone)]


class AuditSettings(Settings):
    policy: str
    """A name@alias, a run id, or an output folder from this file."""
    instances: str
    """A table of recent instances, from this file. It is read at each tick."""
    workers: int = Field(1, ge=1, le=100_000)


class EntrySettings(Settings):
    cron: Annotated[str, AfterValidator(_cron)]
    audit: AuditSettings | None = None
    """With a sweep too, that runs only if the audit fails."""
    sweep: str | None = None
    """A bundled name, or a path from this file. It is read again at each tick."""
    timezone: Zone | None = None
    """In place of the file's."""
    submit: bool = False
    """Run as a Ray job, on the cluster that `orchestrator submit` would use."""
    address: Annotated[str, AfterValidator(_url)] | None = None
    """Run as a Ray job on this cluster."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.sweep is None and self.audit is None:
            raise ValueError("an entry needs a sweep, an audit, or both")
        if self.sweep is None and (self.submit or self.address):
            raise ValueError("only a sweep can run as a job, and there is none")
        if self.address and "submit" in self.model_fields_set and not self.submit:
            raise ValueError("an address is for a job, and submit is false")
        return self


class ScheduleSettings(Settings):
    timezone: Zone = "UTC"
    schedules: dict[str, EntrySettings] = Field(min_length=1, max_length=100)


@dataclass(frozen=True)
class Entry:
    """Ticks are in UTC, since Python compares two times of one zone by their clock faces."""

    file: Path
    """With its own name, this finds its record in the home."""
    name: str
    cron: str
    zone: ZoneInfo
    sweep: Path | None
    submit: bool = False
    address: str | None = None
    audit: AuditSettings | None = None

    @property
    def schedule(self) -> str:
        return self.file.stem

    def ticks_after(self, moment: datetime) -> Iterator[datetime]:
        for tick in CronSim(self.cron, moment.astimezone(self.zone)):
            if tick.astimezone(UTC) > moment:
                moment = tick.astimezone(UTC)
                yield moment

    def due(self, last: datetime | None, now: datetime) -> datetime | None:
        """The latest tick up to ``now``, unless it is no later than ``last``."""
        # A search backwards goes by the clock face, so in a repeated hour it starts too early.
        earlier = CronSim(self.cron, (now - timedelta(hours=3)).astimezone(self.zone), reverse=True)
        start = next(earlier, now - timedelta(hours=3)).astimezone(UTC) - timedelta(hours=3)
        latest = None
        for tick in self.ticks_after(max(start, last or start)):
            if tick > now:
                break
            latest = tick
        return latest

    def local(self, tick: datetime) -> str:
        return f"{tick.astimezone(self.zone):%a %Y-%m-%d %H:%M %Z}"


def _located(audit: AuditSettings, base: Path) -> AuditSettings:
    folder, table = (base / Path(text).expanduser() for text in (audit.policy, audit.instances))
    policy = str(folder) if folder.is_dir() else audit.policy
    return audit.model_copy(update={"policy": policy, "instances": str(table)})


def load_schedule(path: Path) -> list[Entry]:
    """Validate a schedule and its sweeps, so that a mistake shows now and not at night."""
    path = path.expanduser()
    base = path.absolute().parent
    settings, entries = validate(ScheduleSettings, read_yaml(path), path, base), []
    for name, entry in settings.schedules.items():
        try:
            if sweep := None if entry.sweep is None else sweep_path(entry.sweep, base):
                load_sweep(sweep)
        except InputError as error:
            raise InputError(f"{path}: schedules.{name}.sweep: {error}") from error
        zone, submit = ZoneInfo(entry.timezone or settings.timezone), entry.submit
        entries.append(
            Entry(
                Path(os.path.normpath(path.absolute())),
                name,
                entry.cron,
                zone,
                sweep,
                submit or bool(entry.address),
                entry.address,
                entry.audit and _located(entry.audit, base),
            )
        )
    return entries
