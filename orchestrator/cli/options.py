"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help="A bundled name (see `list`) or a study file.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, as in data.samples=5000. Repeatable."
    ),
]
Home = Annotated[
    Path | None,
    typer.Option(
        "--home",
        metavar="DIR",
        help="The folder of all state. By default ORCHESTRATOR_HOME, or .orchestrator.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Schedule = Annotated[
    str | None, typer.Option("--schedule", hidden=True, help="The entry that started this.")
]
OutFile = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The .csv, .tsv, .parquet or .xlsx to write.")
]
Uncertified = Annotated[
    bool,
    typer.Option("--uncertified", help="Also give what no certificate covers, unchecked."),
]
