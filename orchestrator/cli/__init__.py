"""The ``orchestrator`` command.

Each command imports what it needs when it is called, so that ``--help`` starts at once.
"""

import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from orchestrator import __version__
from orchestrator.cli import (
    audit,
    clean,
    explain,
    export,
    history,
    init,
    jobs,
    rows,
    studies,
    sweeps,
)
from orchestrator.cli.exits import exit_status

__all__ = ["main"]

app = typer.Typer(
    help="Learn a simulator's constraint, embed it in a MILP, and certify the decisions.",
    epilog="Start with: orchestrator run n1-case39\n\n"
    "Exit status: 0 done, 1 failed, 2 bad input, 3 missed its target, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("run")(studies.run)
app.command("init")(init.init)
app.command("check")(studies.check)
app.command("list")(studies.list_studies)
app.command("schema")(studies.schema)
app.command("label")(rows.label)
app.command("decide")(rows.decide)
app.command("explain")(explain.explain)
app.command("nomogram")(explain.nomogram)
app.command("export")(export.export)
app.command("audit")(audit.audit)
app.command("sweep")(sweeps.sweep)
app.command("schedule")(sweeps.schedule)
app.command("promote")(sweeps.promote)
app.command("cluster")(jobs.cluster)
app.command("submit")(jobs.submit)
app.add_typer(jobs.jobs_app, name="jobs")
app.command("runs")(history.runs)
app.command("ui")(history.ui)
app.command("sync")(history.sync)
app.command("clean")(clean.clean)


def _version(asked: bool) -> None:
    if asked:
        print(f"grid-orchestrator {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command line, by default this process's own, and exit with its status."""
    sys.exit(exit_status(lambda: app(arguments, prog_name="orchestrator")))
