"""What takes a home's disk, and the removal of its old runs.

Only the home's own database is cleaned. Of runs on a team's server, only their folders here go.
"""

import math
import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from orchestrator.errors import InputError, suggestion
from orchestrator.lab.checkpoints import last_use
from orchestrator.service import member
from orchestrator.study.folders import SUMMARY, read_summary, remove_written
from orchestrator.study.records import all_records
from orchestrator.tracking import inventory
from orchestrator.tracking.catalogue import connected, settle
from orchestrator.tracking.inventory import Tree
from orchestrator.tracking.journal import journals
from orchestrator.tracking.store import Store
from orchestrator.tracking.values import model_name

# The first that a path starts with gives its kind.
_KINDS = {
    "labels": ("labels", "learnt"),
    "checkpoints": ("checkpoints",),
    "results": ("results", "sweeps"),
    "models": ("artifacts/models", "tracking/policies"),
    "artifacts": ("artifacts", "tracking/records"),
    "unsent runs": ("tracking/journals",),
    "database": ("mlflow.db",),
    "other": ("",),
}
_UNDER_WAY = "under way"
_OUR_NAMING = re.compile(r"\d{8}-\d{6}-[0-9a-f]{4}")  # any other folder was named with --out


@dataclass(frozen=True)
class PastRun:
    """A top run, as the database knows it or else its output folder."""

    id: str | None
    study: str
    kind: str
    start: float
    end: float
    """In seconds since 1970."""
    tree: Tree | None = None
    output: Path | None = None
    guard: str = ""
    """Why it stays, however old it is."""
    size: int = 0


@dataclass
class Plan:
    runs: list[PastRun] = field(default_factory=list)
    guarded: list[PastRun] = field(default_factory=list)
    """Those that would go but for their guard."""
    checkpoints: list[Path] = field(default_factory=list)
    labels: list[Path] = field(default_factory=list)


def size_of(paths: Iterable[Path]) -> int:
    return sum(size for path in paths for _, size in _sizes(path))


def usage(home: Path) -> dict[str, int]:
    """Bytes by kind."""
    found = Counter(dict.fromkeys(_KINDS, 0))
    for file, size in _sizes(home):
        inside = file.relative_to(home).as_posix()
        found[next(kind for kind, starts in _KINDS.items() if inside.startswith(starts))] += size
    return dict(found)


def label_owners(home: Path) -> dict[str, list[str]]:
    """The studies that have used each folder of labels. Earlier releases noted none."""
    records = all_records(home)
    folders = sorted(path.name for path in home.glob("labels/*/"))
    return {name: [r.study for r in records if name in r.labels] for name in folders}


def plan(home: Path, keep: int, named: Collection[str], labels: Collection[str]) -> Plan:
    """With any runs or labels ``named``, only these go. Otherwise each study keeps its latest."""
    settle(home)
    busy = {journal.header.get("experiment") for journal in journals(home)}
    runs, found = _past_runs(home, busy), Plan()
    for run_id in set(named) - {run.id for run in runs}:
        raise InputError(f"{home} has no top run {run_id}; `orchestrator runs` lists them")
    ranks = Counter[tuple[str, bool]]()
    for run in runs:
        if run.id in named and run.guard == _UNDER_WAY and run.study in busy:
            raise InputError(f"the run {run.id} is under way. Stop it first.")
        # Audits would otherwise push out the runs that they are about.
        group, deleted = (run.study, run.kind == "audit"), bool(run.tree and run.tree.deleted)
        ranks[group] += not deleted and run.guard != _UNDER_WAY
        if run.id in named:
            found.runs.append(run)
        elif not (named or labels) and (deleted or ranks[group] > keep):
            (found.guarded if run.guard else found.runs).append(run)
    found.checkpoints = list(_checkpoints(home, runs, found.runs, busy, not (named or labels)))
    found.labels = [shard for name in labels for shard in _shards(home, name, labels, busy)]
    return found


def carry_out(home: Path, plan: Plan) -> None:
    store = Store(home, None)
    for run in plan.runs:
        for place in run.output.glob("members/*/") if run.output else ():
            member.remove_own(place)
            remove_written(place)
        if run.output:
            remove_written(run.output)
    if trees := [run.tree for run in plan.runs if run.tree]:
        with store.client() as client:
            for tree in trees:
                inventory.remove(store, client, tree)
        inventory.compact(store)
    for folder in plan.checkpoints:
        shutil.rmtree(folder)
    for shard in plan.labels:
        shard.unlink(missing_ok=True)


def _past_runs(home: Path, busy: Collection[str | None]) -> list[PastRun]:
    """The newest first."""
    store, trees = Store(home, None), list[Tree]()
    if store.database.exists():
        with store.client() as client:
            trees = inventory.trees(client)
    audits = {v.tags.get("audit.run_id") for t in trees for v in t.versions if v.aliases}
    outputs = {run.id or str(run.output): run for run in _outputs(home, busy)}
    # A run that got its id only after its end is known by its folder's name.
    by_name = {run.output.name: key for key, run in outputs.items() if run.output}
    runs = []
    for tree in trees:
        info, tags = tree.top.info, tree.top.data.tags
        own = outputs.pop(by_name.get(Path(tags.get("output", "")).name, tree.id), None)
        span = info.start_time / 1000, (info.end_time or math.inf) / 1000
        guard = _guard(tree) or "the last audit of a champion" * (tree.id in audits)
        run = PastRun(
            tree.id,
            tree.study,
            tags.get("kind", "study"),
            *span,
            tree,
            own.output if own else None,
            guard,
        )
        runs.append(run)
    runs += _with_champions(home, list(outputs.values()))
    sized = [replace(run, size=size_of(_folders(store, run))) for run in runs]
    return sorted(sized, key=lambda run: -run.start)


def _guard(tree: Tree) -> str:
    if tree.top.info.status == "RUNNING" and not tree.deleted:
        return _UNDER_WAY
    for version in tree.versions:
        for alias in version.aliases:
            return f"{version.name}@{alias}"
        if version.name != model_name(tree.study) or version.current_stage != "None":
            return f"in use as {version.name}/{version.version}"
    return ""


def _outputs(home: Path, busy: Collection[str | None]) -> Iterator[PastRun]:
    for folder in (*home.glob("results/*/*/"), *home.glob("sweeps/*/*/")):
        if _OUR_NAMING.fullmatch(folder.name) and (summary := read_summary(folder)):
            members = map(read_summary, folder.glob("members/*/"))
            study = next(filter(None, (one.get("study") for one in (summary, *members))), "")
            start = time.mktime(time.strptime(folder.name[:15], "%Y%m%d-%H%M%S"))
            end, kind = (
                (folder / SUMMARY).stat().st_mtime,
                "sweep" if "sweep" in summary else "study",
            )
            guard = "its study has a run under way or unsent" * (study in busy)
            yield PastRun(summary["run_id"], study, kind, start, end, None, folder, guard)


def _with_champions(home: Path, runs: list[PastRun]) -> list[PastRun]:
    """For runs that the home's database lacks, the store that is set now says which are in use."""
    if not (runs and Store.of(home).external):
        return runs
    with connected(home) as client:
        aliased = inventory.aliased_runs(client)

    def guard(run: PastRun) -> str:
        members = map(read_summary, run.output.glob("members/*/") if run.output else ())
        ids = [run.id, *(summary.get("run_id") for summary in members)]
        return next((aliased[one] for one in ids if one in aliased), run.guard)

    return [replace(run, guard=guard(run)) for run in runs]


def _folders(store: Store, run: PastRun) -> list[Path]:
    return [*(run.tree.folders(store) if run.tree else ()), *filter(None, [run.output])]


def _checkpoints(
    home: Path,
    runs: Sequence[PastRun],
    going: Sequence[PastRun],
    busy: Collection[str | None],
    stale: bool,
) -> Iterator[Path]:
    """Those that a run which goes was the last to use, and the ``stale`` ones of other releases."""
    gone = set(map(id, going))
    for folder in home.glob("checkpoints/*/"):
        if (use := last_use(folder)) is None:
            if stale and not busy:
                yield folder
        elif use[0] not in busy:
            own = [run for run in runs if run.study == use[0] and run.kind != "audit"]
            users = [run for run in own if run.start <= use[1] <= run.end]
            # A run that was stopped, and tracked elsewhere, is known only by the runs after it.
            users = users or [run for run in own if run.start > use[1]][-1:]
            if users and all(id(run) in gone for run in users):
                yield folder


def _shards(
    home: Path, name: str, named: Collection[str], busy: Collection[str | None]
) -> list[Path]:
    """A folder's revision stays, since policies name the one that they were certified on."""
    owners = label_owners(home)
    if not (folders := [f for f, studies in owners.items() if name in (f, *studies)]):
        known = dict.fromkeys(name for f, studies in owners.items() for name in studies or [f])
        raise InputError(f"there are no labels of {name!r}. {suggestion(name, known)}")
    for folder in folders:
        for study in set(owners[folder]) & set(busy):
            raise InputError(f"the labels of {name!r} are in use by a run of {study!r}")
        for study in set(owners[folder]) - set(named) if folder not in named else ():
            raise InputError(
                f"{name!r} shares its labels with {study!r}. Name both to remove them."
            )
    return [shard for folder in folders for shard in (home / "labels" / folder).rglob("*.parquet")]


def _sizes(path: Path) -> Iterator[tuple[Path, int]]:
    walked = (Path(at, name) for at, _, names in os.walk(path) for name in names)
    for file in [path] if path.is_file() else walked:
        with suppress(FileNotFoundError):  # a run under way has renamed it
            yield file, file.lstat().st_size
