"""Commands on study files: run, check, list and schema."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli import terminal
from orchestrator.cli.exits import Status
from orchestrator.cli.options import AsJson, Home, Overrides, StudyArgument
from orchestrator.storage.job import STUDY_LINE, current_job

if TYPE_CHECKING:
    from orchestrator.report.evidence import Summary


def run(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY", help="A bundled name (see `list`), a study file, or a run's id."
        ),
    ],
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder. By default it is in the home."),
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Run a study, reusing finished work.

    Samples, learns, refines, calibrates the margin, certifies, and publishes the policy and the
    report. A run's id repeats that run from its record in MLflow. The exit status is 3 if the study
    misses its target.
    """
    from orchestrator.cli.progress import showing_progress

    start = time.monotonic()
    with showing_progress() as progress:
        from orchestrator.study.repeating import request

        asked = request(study, overrides or (), home)  # a mistake shows before the slow imports
        if current_job():
            terminal.say(STUDY_LINE + asked.study.name)
        from orchestrator.study import loop

        summary = loop.run(asked, home=home, out=out, progress=progress)
    if as_json:
        terminal.print_json(summary.to_dict())
    else:
        print_summary(summary, time.monotonic() - start)
    if not summary.met:
        raise typer.Exit(int(Status.MISSED_TARGET))


def check(
    study: StudyArgument,
    overrides: Overrides = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print every setting, with the defaults filled in.")
    ] = False,
    home: Home = None,
) -> None:
    """Validate a study and tell how many simulations it will take, without running it."""
    from orchestrator.settings.loading import load_study

    with terminal.chatter_to_stderr():
        loaded = load_study(study, overrides or ())
        from orchestrator.study import loop
        from orchestrator.study.outlook import outlook

        lines = outlook(loaded, loop.check(loaded))
    if as_json:
        terminal.print_json(loaded.model_dump(mode="json"))
    else:
        print(terminal.printable(f"{loaded.name} is a valid study of the task {loaded.task.kind}."))
        for line in lines:
            print(terminal.printable(line))


def list_studies(as_json: AsJson = False, home: Home = None) -> None:
    """List the bundled studies."""
    from orchestrator.settings.loading import bundled

    if as_json:
        terminal.print_json([{"name": name, "description": text} for name, text in bundled()])
    else:
        terminal.print_table(("study", "description"), bundled())


def schema(home: Home = None) -> None:
    """Print the JSON schema of study files, for editors."""
    with terminal.chatter_to_stderr():
        from orchestrator.settings.schema import study_schema

        document = study_schema()
    terminal.print_json(document)


def print_summary(summary: "Summary", seconds: float) -> None:
    """The verdict, the key figures, and where the rest is."""
    from rich.text import Text

    out = terminal.console()
    if out.is_terminal:
        out.print()
    out.print(
        Text(terminal.printable(summary.verdict), "bold green" if summary.met else "bold red")
    )
    out.print()
    for name, value in _figures(summary, seconds):
        out.print(Text.assemble((f"{name:<13}", "dim"), terminal.printable(value)), soft_wrap=True)


def _figures(summary: "Summary", seconds: float) -> list[tuple[str, str]]:
    from orchestrator.report.numbers import percent

    figures = []
    if certificate := summary.certificate:
        causes = {
            "rejected by the simulator": certificate.violations,
            "without a decision": certificate.unsolved,
            "on which the simulator failed": certificate.unchecked,
        }
        counted = [f"{count:,} {cause}" for cause, count in causes.items() if count]
        figures.append(("Failures", ", ".join(counted) or "none"))
    if summary.cost_gap_percent is not None:
        figures.append(("Cost gap", percent(summary.cost_gap_percent)))
    if summary.margin is not None:
        figures.append(("Margin", f"{summary.margin:.3g}"))
    counts = summary.simulations
    stages = f"; {counts.learning:,} to learn and {counts.certification:,} to certify"
    spent = f"{counts.new:,} new, {counts.cached:,} from the cache"
    spent += stages * bool(counts.certification)
    spent += f"; {counts.promotion:,} to face the champion" * bool(counts.promotion)
    spent += f"; {counts.rechecked:,} to check the cache" * bool(counts.rechecked)
    figures.append(("Simulations", spent))
    figures.append(("Time", terminal.duration(seconds)))
    if summary.run_id:
        figures.append(("MLflow run", summary.run_id))
    return [*figures, ("Report", str(Path(summary.output) / "report.html"))]
