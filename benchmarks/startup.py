"""The CPU time of ``orchestrator decide`` for one row, from a folder and by alias.

``python -m benchmarks.startup [STUDY ...]`` takes by default a small study on a budget, and
``n1-case39``.
"""

import compileall
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import orchestrator_tasks
import pandas as pd

import orchestrator
from benchmarks._measure import least_in_turns, target, timed

STUDIES = (Path(__file__).with_name("problems") / "noisy.yaml", "n1-case39")


def cpu_s(*arguments: object) -> float:
    command = [sys.executable, *map(str, arguments)]
    return timed(
        lambda: subprocess.run(command, check=True, capture_output=True),
        clock=lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]),
    )[0]


def measure(study: Path | str) -> list[bool]:
    with tempfile.TemporaryDirectory() as place:
        home, row = Path(place), Path(place, "row.csv")
        quick: dict[str, object] = {
            "engine.kind": "inline",
            "certify.instances": 100,
            "certify.max_failure_rate": 0.2,
        }
        if study == "n1-case39":
            quick |= {"data.samples": 4000, "learn.trials": 0, "refine.instances": 200}
            quick |= {"margin.value": 0.002}
        summary = orchestrator.run(study, overrides=quick, home=home)
        columns = list(orchestrator.load_policy(summary.output).instance_columns)
        decisions = pd.read_parquet(Path(summary.output, "decisions.parquet"), columns=columns)
        decisions.head(1).to_csv(row, index=False)
        decide = ["-m", "orchestrator", "decide", "--instances", row, "--out", home / "made.csv"]
        folder_s, alias_s, floor_s = least_in_turns(
            lambda: cpu_s(*decide, summary.output),
            lambda: cpu_s(*decide, f"{summary.study}@champion", "--home", home),
            lambda: cpu_s("-c", "import pandas"),
        )
    print(f"Importing pandas alone takes {floor_s:.2f} s.")
    return [
        target(f"{summary.study}: one row from a folder, CPU s", folder_s, at_most=1.5),
        target(f"{summary.study}: one row by alias, CPU s", alias_s, at_most=3),
    ]


def main() -> int:
    for package in (orchestrator, orchestrator_tasks):  # as an installation does
        compileall.compile_dir(package.__path__[0], quiet=1)
    met = [each for study in sys.argv[1:] or STUDIES for each in measure(study)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
