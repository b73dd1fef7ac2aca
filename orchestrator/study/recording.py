"""What MLflow is told of a run as a whole: its settings, its record and its simulations."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task, capabilities
from orchestrator.labelling.labeller import Counts
from orchestrator.methods import own_search
from orchestrator.methods.choice import METHODS, UNUSED, choose
from orchestrator.methods.emulator.warm_start import Inheritance, Inherited
from orchestrator.runtime.progress import Progress
from orchestrator.sections import Study
from orchestrator.settings.files import copier, dump_with_files, file_digest
from orchestrator.study.provenance import (
    imported_versions,
    provenance_tags,
    requirements,
    stack_versions,
)
from orchestrator.study.repeating import (
    INHERITED_FILE,
    STUDY_FILE,
    Record,
    Repeat,
    Request,
    as_yaml,
)
from orchestrator.tracking import RECORD_PATH, Run
from orchestrator.tracking.transit import escape_names

_COUNT_EVERY_S = 10.0  # so that a run which is killed outright has most of its simulations counted


class Recorder:
    """Keeps the record up to date. Of a repeated run, it says what differs from the original."""

    def __init__(self, asked: Request, task: Task, run: Run, progress: Progress) -> None:
        self._asked, self._task, self._run, self._progress = asked, task, run, progress
        study, simulator = asked.study, task.simulator.fingerprint if task.simulator else None
        versions, commit = stack_versions(), str(asked.commit) if asked.commit else None
        imported, files = imported_versions(study), dict[str, str]()
        self._record = Record(files, simulator, versions | imported, commit)
        self.requirements = requirements(imported)
        with run.writing("the record") as snapshot:
            (folder := snapshot / RECORD_PATH).mkdir()
            copy = copier(folder)
            run.params(used_settings(study, task, copy))
            text = as_yaml(resolved_study(study, task, copy))
            (folder / STUDY_FILE).write_text(text, encoding="utf-8")
            for path in sorted(folder.glob("files/*/*")):
                files[path.relative_to(folder).as_posix()] = file_digest(path)
            escape_names(folder)
            self._record.write(folder)
        own = {"method": choose(study, task).name, "simulator": simulator}
        run.tag(own | provenance_tags(self._record.versions, asked.commit))
        if repeat := asked.repeat:
            run.tag({"repeats": repeat.run_id})
            self._tell(list(_differences(repeat.record, self._record)))

    def draws_id(self, own: str | None) -> str | None:
        """A home's history is no part of a record, so the same simulator gets the same trials."""
        repeat = self._asked.repeat
        if repeat and repeat.record.simulator == self._record.simulator:
            own = repeat.record.draws or own
        self._record = replace(self._record, draws=own)
        return own

    @contextmanager
    def inheriting(self, home: Path) -> Iterator[None]:
        """Around a run that may take over the points of an earlier one, and pass on its own."""
        study, task, repeat = self._asked.study, self._task, self._asked.repeat
        with ExitStack() as stack:
            if choose(study, task).method is METHODS["emulator"]:
                inheritance = Inheritance.of(home, study, task)
                if repeat and _learning(study) == _learning(repeat.recorded):
                    stack.enter_context(inheritance.replaced(_inherited(repeat, inheritance)))
                stack.callback(lambda: inheritance.sign(self._run.known_id()))
                self._note(inheritance.inherited())
            yield

    def decided(self, decisions: pd.DataFrame) -> None:
        """Numbers count to seven digits, as processors differ in the last ones."""
        numbers = decisions.select_dtypes("number").to_numpy("float32", na_value=np.nan) + 0.0
        content = np.nan_to_num(numbers, nan=np.inf).tobytes()
        found = hashlib.sha256(content).hexdigest()[:32]
        self._record = replace(self._record, decisions=found)
        with self._run.writing("the record") as snapshot:
            self._record.write(snapshot / RECORD_PATH)
        study, repeat = self._asked.study, self._asked.repeat
        if repeat and repeat.record.decisions and _shape(study) == _shape(repeat.recorded):
            same = found == repeat.record.decisions
            self._run.tag({"repeats.decisions": "the same" if same else "different"})
            if not same:
                self._progress.warn(
                    f"the decisions differ from those of run {repeat.run_id}. If nothing else "
                    "does, the simulator is noisy, or reads something that the study does not list."
                )

    def _note(self, inherited: Inherited) -> None:
        if count := len(inherited.points):
            self._record = replace(self._record, inherited_from=inherited.run_id)
            self._run.tag({"inherited_from": inherited.run_id or "a run without an id"})
            self._run.log({"simulations_inherited": count})
            with self._run.writing("the inherited points") as snapshot:
                self._record.write(folder := snapshot / RECORD_PATH)
                inherited.points.to_parquet(folder / INHERITED_FILE)

    def _tell(self, differences: list[str]) -> None:
        if differences:
            self._run.tag({"repeats.differences": (text := "; ".join(differences))})
            self._progress.warn(f"this differs from the run that it repeats: {text}")


def _inherited(repeat: Repeat, inheritance: Inheritance) -> Inherited:
    if not (file := repeat.folder / INHERITED_FILE).exists():
        return inheritance.nothing()
    return Inherited(pd.read_parquet(file), repeat.record.inherited_from)


def _learning(study: Study) -> Any:
    """What decides which points a run may take over."""
    return study.seed, study.budget.simulations, dump_with_files(study.task, file_digest)


def _shape(study: Study) -> Any:
    return study.model_dump(exclude={"name", "description", "engine", "promote"})


def _differences(then: Record, now: Record) -> Iterator[str]:
    if then.simulator != now.simulator:
        yield f"the simulator's hash was {then.simulator}, and is {now.simulator}"
    for name in dict.fromkeys([*then.versions, *now.versions]):
        old, new = (record.versions.get(name, "not installed") for record in (then, now))
        if old != new:
            yield f"{name} was {old}, and is {new}"


def used_settings(study: Study, task: Task, stand_in: Callable[[Path], str]) -> dict[str, Any]:
    """Of all of a study's settings, those that have a value and that this run will read."""
    can, choice = capabilities(task), choose(study, task)
    content = dump_with_files(study, stand_in)
    unused = {*UNUSED.get(choice.name, ()), "description"}
    if choice.method is own_search:
        unused |= {"learn", "refine", "data.samples"}
    if choice.method is own_search or study.margin.value is not None:
        unused |= {f"margin.{key}" for key in content["margin"] if key != "value"}
    if not study.refine.rounds:
        unused |= {f"refine.{key}" for key in content["refine"] if key != "rounds"}
    if not (can.draws or can.refines):
        unused |= {"refine"}
    if not can.draws:
        unused |= {"promote"} if can.schedules else {"promote", "margin", "certify"}
    if not task.simulator:
        unused |= {"data.max_error_rate"}
    if study.engine.kind == "inline":
        unused |= {"engine.address", "engine.workers"}

    def kept(section: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        return {
            key: kept(value, f"{prefix}{key}.") if isinstance(value, dict) else value
            for key, value in section.items()
            if f"{prefix}{key}" not in unused and value not in (None, [], {})
        }

    return kept(content, "")


def resolved_study(study: Study, task: Task, stand_in: Callable[[Path], str]) -> dict[str, Any]:
    """What was given, with the defaults that were used. The task's own are in the policy."""
    content = dump_with_files(study, stand_in, as_given=True)
    for name, section in used_settings(study, task, stand_in).items():
        if name != "task":
            content[name] = (
                section | content.get(name, {}) if isinstance(section, dict) else section
            )
    if not study.simulates_promotion:  # which naming the number would change
        content.get("promote", {}).pop("instances", None)
    content["engine"].pop("address", None)  # another home has other clusters
    return {key: content[key] for key in Study.model_fields if content.get(key, {}) != {}}


def count_metrics(counts: Counts) -> dict[str, int | None]:
    return {
        "simulations": counts.rows,
        "simulations_new": counts.new,
        "simulations_cached": counts.cached,
        "simulations_rechecked": counts.rechecked,
        "simulations_interrupted": counts.interrupted or None,
    }


class Counting:
    """Progress that also logs the simulations so far. ``close`` logs them a last time."""

    def __init__(self, progress: Progress, counts: Counts, run: Run) -> None:
        self._progress, self._counts, self._run = progress, counts, run
        self._logged, self._due, self._step = Counts(), time.monotonic() + _COUNT_EVERY_S, 0
        self.begin, self.end = progress.begin, progress.end
        self.relay, self.warn = progress.relay, progress.warn

    def advance(self, what: str, done: int, total: int | None) -> None:
        if time.monotonic() >= self._due and self._counts != self._logged:
            self.close()
        self._progress.advance(what, done, total)

    def close(self) -> None:
        self._run.log(count_metrics(self._counts), self._step)
        self._logged, self._step = replace(self._counts), self._step + 1
        self._due = time.monotonic() + _COUNT_EVERY_S
