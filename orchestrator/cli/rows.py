"""Commands that turn one table into another: label and decide."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.exits import Status
from orchestrator.cli.options import Home, OutFile, Overrides, StudyArgument
from orchestrator.cli.startup import quick_imports
from orchestrator.cli.terminal import counted, say, warn
from orchestrator.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_ROWS_NAMED = 5


def label(
    study: StudyArgument,
    points: Annotated[
        Path, typer.Option(metavar="FILE", help="A table with the simulator's inputs as columns.")
    ],
    out: OutFile,
    overrides: Overrides = None,
    home: Home = None,
) -> None:
    """Simulate the rows of a table.

    Writes the rows in their order, with the simulator's outputs and the outcome of each call.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress() as progress:
        from orchestrator.labelling.files import label_file
        from orchestrator.settings.loading import load_study

        _check_output(out, points)
        loaded = load_study(study, overrides or ())
        done = label_file(loaded, points, out, home=home, progress=progress)
    if done.failed:
        rows = counted(done.failed, "row")
        warn(f"the simulator crashed or timed out on {rows}; see the columns outcome and message")
    say(f"Wrote {counted(done.rows, 'row')} to {out}")


def decide(
    policy: Annotated[
        str, typer.Argument(metavar="POLICY", help="An output folder, a run id or name@alias.")
    ],
    instances: Annotated[Path, typer.Option(metavar="FILE", help="A table of instances.")],
    out: OutFile,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify", help="Check each decision on the simulator, and correct it until it passes."
        ),
    ] = False,
    home: Home = None,
) -> None:
    """Decide new instances with a published policy.

    The exit status is 3 if an instance has no decision or fails verification. The file is
    written all the same.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress() as progress:
        with quick_imports():
            from orchestrator.data.tables import read_table, write_table
            from orchestrator.study.policies import load_policy

            _check_output(out, instances)
            loaded = load_policy(policy, home=home)
            columns = loaded.instance_columns
        frame = read_table(instances, columns)
        progress.begin("decide")
        try:
            decisions = loaded.decide(frame, verify=verify)
        except InputError as error:
            raise InputError(f"{instances}: {error}") from error
        write_table(decisions, out)
        progress.end("decide", counted(len(frame), "instance"))
    if not report_decisions(decisions, verify, out):
        raise typer.Exit(int(Status.MISSED_TARGET))


def report_decisions(decisions: "pd.DataFrame", verify: bool, out: Path) -> bool:
    """Say what became of the instances, and whether each has a decision that stands."""
    from orchestrator.contract.problem import decided

    made = decided(decisions)
    outside = ~decisions["in_range"].to_numpy(dtype=bool)
    if outside.any():
        warn(f"outside the policy's certified or trained range (in_range): {_rows(outside)}")
    if not made.all():
        warn(f"no decision (status): {_rows(~made)}")
    good, counts = made, f"{made.sum():,} with a decision"
    if verify:
        good = made & decisions["verified"].to_numpy(dtype=bool, na_value=False)
        counts += f", {good.sum():,} confirmed by the simulator"
        if (made & ~good).any():
            warn(f"not confirmed by the simulator (verified): {_rows(made & ~good)}")
    say(f"Wrote {counted(len(decisions), 'row')} to {out}: {counts}")
    return bool(good.all())


def _rows(flags: Iterable[bool]) -> str:
    numbers = [str(row) for row, flag in enumerate(flags, 1) if flag]
    more = f" and {len(numbers) - _ROWS_NAMED:,} more" if len(numbers) > _ROWS_NAMED else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(numbers[:_ROWS_NAMED])}{more}"


def _check_output(out: Path, given: Path) -> None:
    from orchestrator.data.tables import check_writable

    check_writable(out)
    if out.exists() and given.exists() and out.samefile(given):
        raise InputError(f"--out {out} would overwrite the input; choose another name")
