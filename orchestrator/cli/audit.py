"""The command that looks after a policy in use: audit."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli import terminal
from orchestrator.cli.exits import Status
from orchestrator.cli.options import AsJson, Home, Schedule
from orchestrator.cli.startup import quick_imports
from orchestrator.storage.home import resolve_home

_COLUMNS_LISTED = 10
_HEADER = ("column", "instances outside", "certified on", "seen")


def audit(
    policy: Annotated[
        str, typer.Argument(metavar="POLICY", help="An output folder, a run id or name@alias.")
    ],
    instances: Annotated[Path, typer.Option(metavar="FILE", help="A table of recent instances.")],
    workers: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Simulations at once, on Ray.")
    ] = 1,
    as_json: AsJson = False,
    home: Home = None,
    entry: Schedule = None,
) -> None:
    """Test a policy's certificate on recent instances, and log the outcome to its version.

    Each is decided and simulated once. The exit status is 3 if they contradict the certificate.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress() as progress:
        with quick_imports():
            from orchestrator.report.numbers import shown
            from orchestrator.sections import EngineSettings
            from orchestrator.study import audit as auditing

        engine = EngineSettings(kind="ray" if workers > 1 else "inline", workers=workers)
        found = auditing.audit(policy, instances, resolve_home(home), engine, progress, entry)
    if as_json:
        terminal.print_json(found.to_dict())
    else:
        print(terminal.printable(found.verdict))
        rows = [
            [
                d.column,
                shown(d.instances),
                *(" to ".join(map(shown, e)) for e in (d.certified, d.seen)),
            ]
            for d in found.drift[:_COLUMNS_LISTED]
        ]
        if rows:
            terminal.print_table(_HEADER, rows, _HEADER[1:])
    if not found.passed:
        raise typer.Exit(int(Status.MISSED_TARGET))
