"""Commands on many runs: sweep, schedule and promote."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli import terminal
from orchestrator.cli.options import AsJson, Home, Overrides, Schedule
from orchestrator.errors import InputError
from orchestrator.storage.home import open_home, resolve_home
from orchestrator.storage.job import STUDY_LINE, current_job

_TICKS_LISTED = 5


def sweep(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A sweep file or a bundled name.")],
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder. By default it is in the home."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Validate and list the members; run none.")
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
    entry: Schedule = None,
) -> None:
    """Run a study over a matrix of settings and seeds.

    The exit status is 1 if a member failed, and else 3 if it has no certified winner.
    """
    from orchestrator.cli.progress import showing_progress
    from orchestrator.service.sweep_file import checked, load_sweep

    with terminal.chatter_to_stderr():
        loaded = checked(load_sweep(file, overrides or ()))
    if dry_run:
        members = list(enumerate(loaded.members, start=1))
        if as_json:
            terminal.print_json(
                [{"member": n, "values": m.values, "error": m.refusal} for n, m in members]
            )
        else:
            rows = [[str(n), *m.values.values(), m.refusal or "valid"] for n, m in members]
            terminal.print_table(["Member", *loaded.members[0].values, "Check"], rows)
        return
    with showing_progress() as progress:
        from orchestrator.service.comparison import readable
        from orchestrator.service.sweep import run_sweep

        if current_job():
            terminal.say(STUDY_LINE + loaded.studies[0].name)
        summary = run_sweep(loaded, home, out, progress, schedule=entry)
    if as_json:
        terminal.print_json(summary.to_dict())
    else:
        table = readable(summary.members)
        terminal.print_table(list(table), table.to_numpy().tolist())
        print(f"\n{terminal.printable(summary.verdict)}")
        print(terminal.printable(f"Report: {Path(summary.output, 'report.html')}"))
    raise typer.Exit(summary.status)


def schedule(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A schedule file.")],
    once: Annotated[
        bool, typer.Option("--once", help="Run what is due and end, as for cron or Kubernetes.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Validate and list the next ticks; run none.")
    ] = False,
    home: Home = None,
) -> None:
    """Run sweeps and audits on cron expressions, until Ctrl-C.

    No tick runs twice or overlaps an earlier one, and missed ticks collapse into one.
    """
    from orchestrator.service.schedule_file import load_schedule
    from orchestrator.service.scheduler import Scheduler, upcoming
    from orchestrator.service.sweep_file import checked, load_sweep

    entries = load_schedule(file)
    if dry_run:
        with terminal.chatter_to_stderr():
            for entry in entries:
                if entry.sweep and not entry.submit:  # a cluster has its own simulators
                    checked(load_sweep(entry.sweep))
        now = datetime.now(UTC)
        rows = [
            (entry.name, entry.local(tick), "missed, so due now" if tick <= now else "")
            for entry in entries
            for tick in upcoming(entry, resolve_home(home), now, _TICKS_LISTED)
        ]
        terminal.print_table(("entry", "tick", ""), rows)
        return
    scheduler = Scheduler(open_home(home), terminal.say)
    if once:
        raise typer.Exit(scheduler.once(entries))
    scheduler.forever(entries)


def promote(
    policy: Annotated[str, typer.Argument(metavar="NAME/VERSION", help="A registered policy.")],
    home: Home = None,
) -> None:
    """Make a version the champion, without any comparison.

    For a roll-back, or after a change of the task, when costs no longer compare.
    """
    name, _, version = policy.rpartition("/")
    if not (name and version.isascii() and version.isdigit()):
        raise InputError(f"write a study's name and a version, as in n1-case39/2, not {policy!r}")
    with terminal.chatter_to_stderr():
        from orchestrator.study.promotion import overrule

        chosen = overrule(resolve_home(home), name, int(version))
    if chosen.objection or not chosen.certificate:
        terminal.warn(
            f"this policy is not certified: it {chosen.objection or 'has no certificate'}"
        )
    print(terminal.printable(f"{name}@champion is now version {int(version)}."))
