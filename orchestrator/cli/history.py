"""Commands on what MLflow holds: runs, ui and sync."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from orchestrator.cli import terminal
from orchestrator.cli.options import AsJson, Home
from orchestrator.storage.home import resolve_home

_HEADER = ("run", "study", "started", "result", "bound", "cost gap", "time", "schedule")


def runs(
    study: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the runs of this study.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="The most to list.")] = 20,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """List past runs, newest first."""
    folder = resolve_home(home)
    with terminal.chatter_to_stderr():
        from orchestrator import tracking

        found = tracking.list_runs(folder, study=study, limit=limit)
    if as_json:
        found = found.assign(met=found["met"].astype("boolean"))
        terminal.print_json(json.loads(found.to_json(orient="records", date_format="iso")))
    elif found.empty:
        terminal.say(f"No runs{f' of {study!r}' if study else ''} in {folder}")
    else:
        rows = [_row(run) for run in found.itertuples()]
        width = len(_HEADER) - (not any(row[-1] for row in rows))
        terminal.print_table(_HEADER[:width], [row[:width] for row in rows], _HEADER[4:-1])


def _row(run: Any) -> list[str]:
    import pandas as pd

    result = run.status.lower()
    if result == "finished" and pd.notna(run.met):
        result = "met" if run.met else "missed"
        if run.kind == "audit":
            result = "passed" if run.met else "failed"
        elif pd.notna(run.members):
            result = f"{run.members_met:.0f} of {run.members:.0f} met"
    if run.kind != "study":
        result = f"{run.kind}: {result}"
    percents = (100 * run.failure_rate_bound, run.cost_gap_percent)
    return [
        run.id,
        run.study,
        f"{run.start.to_pydatetime().astimezone():%Y-%m-%d %H:%M}",
        result,
        *("" if pd.isna(percent) else f"{percent:.3f} %" for percent in percents),
        "" if pd.isna(run.seconds) else terminal.duration(run.seconds),
        run.schedule,
    ]


def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    home: Home = None,
) -> None:
    """Serve the MLflow UI on loopback, until Ctrl-C."""
    from orchestrator import tracking

    def ready(address: str, studies: Mapping[str, str]) -> None:
        for study, page in (studies or {"No runs yet": address}).items():
            terminal.say(f"{study}:")
            print(page, flush=True)
        terminal.say(
            f"Open a link in a browser. Other homes can set MLFLOW_TRACKING_URI={address}\n"
            "Ctrl-C stops the server."
        )

    folder = resolve_home(home)
    terminal.say(f"Starting the MLflow UI for {folder}")
    tracking.serve_ui(folder, port, ready)


def sync(
    study: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the finished runs, only this study's.")
    ] = None,
    home: Home = None,
) -> None:
    """Send the runs that the tracking server lacks.

    These are the ones that it missed while it was down. If MLFLOW_TRACKING_URI is set, the finished
    runs in the home's own database follow, with their files and policies.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress():
        from orchestrator import tracking

        sent = tracking.sync(resolve_home(home), study)
    print(f"Sent {terminal.counted(sent, 'run')}." if sent else "Nothing was waiting to be sent.")
