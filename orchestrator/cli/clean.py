"""The command that shows and frees a home's disk: clean."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli import terminal
from orchestrator.cli.options import Home
from orchestrator.errors import InputError
from orchestrator.storage.home import open_home, resolve_home

if TYPE_CHECKING:
    from orchestrator.service.cleaning import Plan

_USUALLY_KEPT = 10


def clean(
    runs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RUN_ID]...", help="Remove just these runs, even a champion's."),
    ] = None,
    keep: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help=f"Runs that each study keeps; by default {_USUALLY_KEPT}."
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Remove just the labels of this study or folder."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Remove what is listed, for good.")] = False,
    home: Home = None,
) -> None:
    """Show what takes the home's disk, and which old runs would go.

    Only --yes removes them, with their models, results and checkpoints. Champions, runs under way,
    labels and folders that were named with --out stay.
    """
    if keep is not None and (runs or labels):
        raise InputError("give either --keep, or the runs and labels to remove")
    if not resolve_home(home).is_dir():
        raise InputError(f"there is no home {resolve_home(home)}")
    if not (resolve_home(home) / "home.json").exists():
        raise InputError(f"{resolve_home(home)} is not a home: it has no home.json")
    folder, keep = open_home(home), _USUALLY_KEPT if keep is None else keep
    with terminal.chatter_to_stderr():
        from orchestrator.service import cleaning

        plan = cleaning.plan(folder, keep, runs or (), labels or ())
    _print_usage(folder, before := cleaning.usage(folder))
    print()
    for run in plan.guarded:
        print(terminal.printable(f"Kept: run {run.id or run.output} of {run.study} ({run.guard})"))
    if not (plan.runs or plan.checkpoints or plan.labels):
        print("Nothing to remove" + ("." if runs or labels else f" with --keep {keep}."))
        return
    _print_runs(plan)
    parts = [terminal.counted(len(plan.runs), "run")] * bool(plan.runs)
    for name, paths in {"checkpoints": plan.checkpoints, "labels": plan.labels}.items():
        parts += [f"{_size(cleaning.size_of(paths))} of {name}"] * bool(paths)
    if not yes:
        print(f"With --yes this would remove {' and '.join(parts)}.")
        return
    cleaning.carry_out(folder, plan)
    freed = max(sum(before.values()) - sum(cleaning.usage(folder).values()), 0)
    print(f"Removed {' and '.join(parts)}, which freed {_size(freed)}.")


def _print_usage(home: Path, usage: dict[str, int]) -> None:
    from orchestrator.service.cleaning import label_owners, size_of

    rows = [[kind, _size(size), ""] for kind, size in usage.items()]
    for name, studies in label_owners(home).items():
        if size := size_of((home / "labels" / name).rglob("*.parquet")):
            rows.insert(1, [f"- {name}", _size(size), ", ".join(studies)])
    rows.append(["total", _size(sum(usage.values())), str(home)])
    terminal.print_table(("kind", "size", "of"), rows, ("size",))


def _print_runs(plan: "Plan") -> None:
    rows = [
        [
            run.id or str(run.output),
            run.study,
            run.kind + f", {run.guard}" * bool(run.guard) + ", folder only" * (run.tree is None),
            f"{datetime.fromtimestamp(run.start):%Y-%m-%d %H:%M}",
            _size(run.size),
        ]
        for run in plan.runs
    ]
    if rows:
        terminal.print_table(("run", "study", "kind", "started", "size"), rows, ("size",))
        print()


def _size(size: float) -> str:
    """
    >>> _size(0), _size(1234), _size(5.6e9)
    ('0 kB', '1 kB', '5.6 GB')
    """
    if size < 1e6:
        return f"{size / 1e3:.0f} kB"
    return f"{size / 1e6:.1f} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"
