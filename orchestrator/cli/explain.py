"""Commands that question a policy: explain and nomogram."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli.exits import Status
from orchestrator.cli.export import assignment
from orchestrator.cli.options import Home, OutFile, Uncertified
from orchestrator.cli.rows import check_output, row_numbers
from orchestrator.cli.terminal import counted, say, warn
from orchestrator.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PolicyArgument = Annotated[
    str, typer.Argument(metavar="POLICY", help="An output folder, a run id or name@alias.")
]

_LIMITS_NAMED = 4


def explain(
    policy: PolicyArgument,
    instances: Annotated[Path, typer.Option(metavar="FILE", help="A table of instances.")],
    out: OutFile,
    uncertified: Uncertified = False,
    home: Home = None,
) -> None:
    """Tell which limits hold each decision back, and at what price.

    Writes a line for each limit that binds or nearly does. For an instance without a decision the
    lines name the limits that conflict, and the exit status is 3. Nothing is simulated.
    """
    from orchestrator.cli.progress import showing_progress

    with showing_progress():
        from orchestrator.data.tables import read_table, write_table
        from orchestrator.publishing.explaining import require_explicable
        from orchestrator.settings.files import files_of
        from orchestrator.study.policies import load_policy

        loaded = load_policy(policy, home=home)
        check_output(out, [instances, *files_of(loaded.settings)])
        require_explicable(loaded.task, loaded.study)
        frame = read_table(instances, loaded.instance_columns)
        try:
            lines = loaded.explain(frame, uncertified)
        except InputError as error:
            raise InputError(f"{instances}: {error}") from error
        write_table(lines, out)
    if not _summed_up(lines, len(frame), out):
        raise typer.Exit(int(Status.MISSED_TARGET))


def _summed_up(lines: "pd.DataFrame", count: int, out: Path) -> bool:
    """Say what the table holds, and whether every instance that it names has a decision."""
    from orchestrator.contract.problem import decided
    from orchestrator.deciding.explaining import BINDS, CONFLICTS
    from orchestrator.publishing.policy import UNCERTIFIED

    def rows(own: "pd.DataFrame") -> str:
        numbers = set(own["row"])
        return row_numbers(row in numbers for row in range(1, count + 1))

    def commonest(own: "pd.DataFrame") -> str:
        names = own.drop_duplicates(["row", "limit"])["limit"].value_counts().index
        more = f"; and {len(names) - _LIMITS_NAMED:,} more" * (len(names) > _LIMITS_NAMED)
        return "; ".join(names[:_LIMITS_NAMED]) + more

    if len(own := lines[lines["status"] == UNCERTIFIED]):
        warn(f"no certificate covers {rows(own)}, so `decide` gives no decision there (status)")
    if len(own := lines[lines["state"] == CONFLICTS]):
        warn(f"no decision keeps the limits in {rows(own)}. In conflict: {commonest(own)}")
    binding = commonest(lines[lines["state"] == BINDS])
    said = f"Binding most often: {binding}" if binding else "No limit binds a decision"
    say(f"Wrote {counted(len(lines), 'line')} on {counted(count, 'row')} to {out}. {said}")
    return bool(decided(lines).all())


def nomogram(
    policy: PolicyArgument,
    x: Annotated[str, typer.Option("--x", metavar="NAME", help="The input across.")],
    y: Annotated[str, typer.Option("--y", metavar="NAME", help="The input upwards.")],
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="The .svg, .png or .pdf to write.")
    ],
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix another input, as in load=45. Repeatable."),
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Simulated points to draw, as `label` writes them."),
    ] = None,
    uncertified: Uncertified = False,
    home: Home = None,
) -> None:
    """Draw the region that a policy accepts over two inputs, with the others fixed.

    Unless --fix names it, an instance's value lies amid its range, and a decision is the policy's
    own for that instance. Nothing is simulated.
    """
    from orchestrator.cli.progress import showing_progress

    fixed: dict[str, Any] = dict(map(assignment, fix or ()))
    with showing_progress():
        from orchestrator.publishing.slicing import draw_nomogram
        from orchestrator.study.policies import load_policy

        loaded = load_policy(policy, home=home)
        others = draw_nomogram(loaded, (x, y), fixed, points, out, uncertified)
    say(f"Wrote {out}" + f", at {others}" * bool(others))
