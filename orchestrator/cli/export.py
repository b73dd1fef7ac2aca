"""The command that writes a policy's problem for another solver."""

from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.options import Home, Uncertified
from orchestrator.cli.terminal import say, warn
from orchestrator.errors import InputError


def export(
    policy: Annotated[
        str, typer.Argument(metavar="POLICY", help="An output folder, a run id or name@alias.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The .lp or .mps to write.")],
    fix: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Fix an input, as in price=45, load[3]=2 or load=1,2,2,1. Repeatable.",
        ),
    ] = None,
    uncertified: Uncertified = False,
    home: Home = None,
) -> None:
    """Write a policy's decision problem as an LP or MPS file.

    Each input is a variable under its own name. Fix those of the instance, and solve it anywhere.
    """
    from orchestrator.cli.progress import showing_progress
    from orchestrator.contract.task import capabilities
    from orchestrator.study.policies import load_policy

    fixed: dict[str, Any] = dict(map(assignment, fix or ()))
    loaded = load_policy(policy, home=home)
    with showing_progress():
        loaded.export(out, fixed, uncertified=uncertified)
    if not capabilities(loaded.task).has_problem:
        warn("this task does not decide by one program, so the file has its limits and no cost")
    say(f"Wrote {out}")


def assignment(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.rpartition("=")
    try:
        values = [float(part) for part in value.strip().strip("[]").split(",")]
        return name.strip(), values if len(values) > 1 else values[0]
    except ValueError:
        raise InputError(f"--fix {text}: expected a name and a number, as in price=45") from None
