"""Commands that turn one table into another: label and decide."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.exits import Status
from orchestrator.cli.options import Home, OutFile, Overrides, StudyArgument, Uncertified
from orchestrator.cli.startup import quick_imports
from orchestrator.cli.terminal import counted, say, warn
from orchestrator.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from orchestrator.contract.calls import CallPlan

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
        from orchestrator.settings.files import files_of
        from orchestrator.settings.loading import load_study

        loaded = load_study(study, overrides or ())
        check_output(out, [points, *files_of(loaded.task)])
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
    uncertified: Uncertified = False,
    home: Home = None,
) -> None:
    """Decide new instances with a published policy.

    An instance that no certificate covers gets no decision, unless --verify confirms one. The exit
    status is 3 if an instance has no decision or fails verification. The file is written all the
    same.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress() as progress:
        with quick_imports():
            from orchestrator.data.tables import read_table, write_table
            from orchestrator.settings.files import files_of
            from orchestrator.study.policies import load_policy

            loaded = load_policy(policy, home=home)
            check_output(out, [instances, *files_of(loaded.settings)])
            columns = loaded.instance_columns
        frame = read_table(instances, columns)
        progress.begin("decide")
        try:
            decisions = loaded.decide(frame, verify, uncertified)
        except InputError as error:
            raise InputError(f"{instances}: {error}") from error
        write_table(decisions, out)
        progress.end("decide", counted(len(frame), "instance"))
    good = report_decisions(decisions, verify, out)
    if verify and (meaning := what_was_shown(loaded.task.call_plan)):
        say(meaning)
    if not good:
        raise typer.Exit(int(Status.MISSED_TARGET))


def report_decisions(decisions: "pd.DataFrame", verify: bool, out: Path) -> bool:
    """Say what became of the instances, and whether each has a decision that stands."""
    from orchestrator.contract.problem import decided
    from orchestrator.publishing.policy import UNCERTIFIED

    made = decided(decisions)
    outside = ~decisions["in_range"].to_numpy(dtype=bool)
    if outside.any():
        warn(f"outside the policy's certified or trained range (in_range): {row_numbers(outside)}")
    if (withheld := decisions["status"].eq(UNCERTIFIED).to_numpy()).any():
        advice = "" if verify else " --verify gives those decisions that the simulator confirms."
        warn(
            f"no certificate covers {row_numbers(withheld)}, so there is no decision "
            f"(status).{advice} "
            "--uncertified gives them unchecked."
        )
    if (unsolved := ~made & ~withheld).any():
        warn(f"no decision (status): {row_numbers(unsolved)}")
    good, counts = made, f"{made.sum():,} with a decision"
    if verify:
        good = made & decisions["verified"].to_numpy(dtype=bool, na_value=False)
        counts += f", {good.sum():,} confirmed by the simulator"
        if (made & ~good).any():
            warn(f"not confirmed by the simulator (verified): {row_numbers(made & ~good)}")
    say(f"Wrote {counted(len(decisions), 'row')} to {out}: {counts}")
    return bool(good.all())


def what_was_shown(plan: "CallPlan") -> str:
    """What "confirmed" means, where a check cannot try all that may happen."""
    said = []
    if plan.unknowns:
        said.append(
            "Confirmed means that the simulator accepts the decision under the typical outcome of "
            "the unknowns, and under the bad outcomes that its tightest limits were set for. That "
            "is no bound on how often this decision fails."
        )
    if plan.envelopes:
        said.append(
            "Each check of the envelopes was a search for their worst use, and no proof. The "
            "column simulations has the calls that it took."
        )
    return " ".join(said)


def row_numbers(flags: Iterable[bool]) -> str:
    numbers = [str(row) for row, flag in enumerate(flags, 1) if flag]
    more = f" and {len(numbers) - _ROWS_NAMED:,} more" if len(numbers) > _ROWS_NAMED else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(numbers[:_ROWS_NAMED])}{more}"


def check_output(out: Path, inputs: Iterable[Path]) -> None:
    from orchestrator.data.tables import check_writable

    check_writable(out)
    if out.exists() and any(given.exists() and out.samefile(given) for given in inputs):
        raise InputError(f"--out {out} would overwrite the input; choose another name")
