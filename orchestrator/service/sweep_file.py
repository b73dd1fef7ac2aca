"""A sweep file, and the members that it stands for."""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from orchestrator.data.yaml_files import read_yaml, validate
from orchestrator.errors import InputError, suggestion
from orchestrator.sections import Settings, Study
from orchestrator.settings.files import dump_with_files
from orchestrator.settings.loading import (
    bundled,
    bundled_files,
    load_study,
    parse_overrides,
    study_path,
)
from orchestrator.storage.home import read_versioned
from orchestrator.study.provenance import Commit
from orchestrator.study.repeating import as_yaml

MAX_MEMBERS = 1000
PACKED = ".sweep.json"  # the end of the name of a sweep that `submit` has expanded
PACKED_FORMAT = 1


class SweepSettings(Settings):
    name: str | None = Field(None, min_length=1, max_length=200)
    """Names the parent run and the output folder; by default the file's name does."""
    description: str = ""
    study: str
    """A bundled name, or a path from this file."""
    set: dict[str, Any] = Field({})
    """Overrides for every member, as for `--set`."""
    matrix: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field({})
    """The values of each setting. Every combination is a member."""
    seeds: list[Annotated[int, Field(ge=0)]] = Field([])
    """Each combination runs once with each. By default it has the study's own seed."""
    parallel: int = Field(2, ge=1, le=MAX_MEMBERS)
    """Members under way at once. They share the workers."""

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {**self.matrix, "seed": self.seeds} if self.seeds else self.matrix

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if not self.axes:
            raise ValueError("a sweep needs a matrix or seeds")
        if (count := math.prod(map(len, self.axes.values()))) > MAX_MEMBERS:
            size = f"{count:,}" if count < 10**12 else "over a trillion"
            raise ValueError(f"the sweep has {size} members; the limit is {MAX_MEMBERS:,}")
        if self.seeds and "seed" in self.matrix:
            raise ValueError("give the seeds either under seeds or in the matrix")
        if "name" in self.matrix:
            raise ValueError("matrix: the members share their study's name, so it cannot vary")
        for key, values in self.axes.items():
            texts = [shown(value) for value in values]
            if key in self.set:
                raise ValueError(f"{key} is both set and varied")
            if repeated := [text for at, text in enumerate(texts) if text in texts[:at]]:
                raise ValueError(f"{key} has the value {repeated[0]} twice")
        return self


@dataclass(frozen=True)
class Member:
    values: Mapping[str, str]
    """What sets it apart, as text."""
    study: Study | None
    refusal: str = ""
    """Why these values make no valid study."""

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.values.items())


@dataclass(frozen=True)
class Sweep:
    name: str
    members: Sequence[Member]
    parallel: int
    text: str = ""
    """Its settings, as a sweep file."""
    commit: str = ""

    @property
    def studies(self) -> list[Study]:
        """Those of the valid members, of which there is at least one."""
        return [member.study for member in self.members if member.study]


def shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def sweep_path(sweep: str | Path, base: Path) -> Path:
    """The file of a bundled name, or of a path from ``base``."""
    known, path = bundled_files("sweeps"), base / Path(sweep).expanduser()
    if str(sweep) in known or path.exists():
        return known.get(str(sweep), path)
    hint = suggestion(str(sweep), known, "Bundled sweeps")
    raise InputError(f"there is no file {path}. {hint}")


def load_sweep(sweep: str | Path, overrides: Sequence[str] = ()) -> Sweep:
    """Validate a sweep and each of its members. It is refused if none of them is valid."""
    path = sweep_path(sweep, Path())
    if path.name.endswith(PACKED):
        return _unpacked(path)
    content, base = read_yaml(path), path.absolute().parent
    if "task" in content and "study" not in content:
        raise InputError(f"{path} is a study. A sweep names one, as in `study: {path.name}`.")
    settings, changes = validate(SweepSettings, content, path, base), parse_overrides(overrides)
    for key in changes.keys() & settings.axes.keys():
        raise InputError(f"--set {key}: {path} varies this setting")
    try:
        named = settings.study in dict(bundled())
        study = study_path(settings.study if named else base / Path(settings.study).expanduser())
    except InputError as error:
        raise InputError(f"{path}: study: {error}") from error
    # Members with different tasks have costs that do not compare, so none is to be the champion.
    apart = any(key.partition(".")[0] == "task" for key in settings.matrix)
    common = {**({"promote.enabled": False} if apart else {}), **settings.set}
    members = []
    for combination in itertools.product(*settings.axes.values()):
        values = dict(zip(settings.axes, combination, strict=True))
        member = Member({key: shown(value) for key, value in values.items()}, None)
        try:
            loaded = load_study(study, {**common, **values}, overrides_base=base)
            members.append(replace(member, study=load_study(loaded, changes)))
        except InputError as error:
            members.append(replace(member, refusal=str(error)))
    content |= {"set": {**settings.set, **changes}} if changes else {}
    found = _with_a_valid_member(
        Sweep(settings.name or path.stem, members, settings.parallel), path
    )
    return replace(
        found,
        text=as_yaml(content),
        commit=str(Commit.of(found.studies[0], None if named else study) or ""),
    )


def checked(sweep: Sweep) -> Sweep:
    """With the members refused that ``check`` refuses, which needs their simulators installed."""
    from orchestrator.study.loop import check

    members = []
    for member in sweep.members:
        try:
            if member.study:
                check(member.study)
            members.append(member)
        except InputError as error:
            members.append(Member(member.values, None, str(error)))
    return _with_a_valid_member(replace(sweep, members=members), sweep.name)


def _with_a_valid_member(sweep: Sweep, source: Path | str) -> Sweep:
    if not sweep.studies:
        first = sweep.members[0]
        raise InputError(f"{source}: no member is valid. {first.label}: {first.refusal}")
    return sweep


def packed(sweep: Sweep, stand_in: Callable[[Path], str]) -> dict[str, Any]:
    """The sweep with each member written out, as JSON values that ``load_sweep`` reads."""
    members = [
        {
            "values": dict(member.values),
            "study": member.study and dump_with_files(member.study, stand_in, as_given=True),
            "refusal": member.refusal,
        }
        for member in sweep.members
    ]
    header = {"format": PACKED_FORMAT, "name": sweep.name, "parallel": sweep.parallel}
    return {**header, "text": sweep.text, "commit": sweep.commit, "members": members}


def _unpacked(path: Path) -> Sweep:
    content, base = read_versioned(path, PACKED_FORMAT), path.absolute().parent
    members = [
        Member(
            member["values"],
            member["study"] and load_study({}, member["study"], overrides_base=base),
            member["refusal"],
        )
        for member in content["members"]
    ]
    origin = {key: content.get(key, "") for key in ("text", "commit")}
    return Sweep(content["name"], members, content["parallel"], **origin)
