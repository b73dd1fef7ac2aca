"""A user's study that takes a second, whose simulator a test can watch and hold up.

It accepts x up to 0.6. With a margin m the cheapest decision is x = 0.6 - m, y = load - x.
"""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tests.runtime.processes import HANG_S, family, until

STUDY = """\
name: toy
task:
  kind: custom
  simulator: {function: "simulator.py:simulate"}
  accept: flow <= 0.6
  decisions: {x: [0, 1], y: {low: 0, high: 2, simulated: false}}
  instances: {load: [0.8, 1.2]}
  minimise: x + 2 * y
  constraints: [x + y == load]
data: {samples: 100}
learn: {trials: 0}
refine: {rounds: 1, instances: 10, cuts: 0}
margin: {value: 0.05}
certify: {instances: 40, max_failure_rate: 0.1, attempts: 1}
promote: {instances: 20}
"""

SIMULATOR = """\
import os
import time
from pathlib import Path


def simulate(x, load):
    if "TOY_WATCH" in os.environ:
        watch, node = Path(os.environ["TOY_WATCH"]), os.environ.get("TOY_NODE", "head")
        with (watch / "calls").open("a") as calls:
            print(node, x, load, Path.home(), sep="\\t", file=calls)
        done = (watch / "calls").read_text().count("\\n")
        for hold in watch.glob(f"hold-{node}-*"):
            while done >= int(hold.name.rpartition("-")[2]) and hold.exists():
                (watch / f"held-{node}").touch()
                time.sleep(0.05)
    return {"flow": x}
"""


def write_toy(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "simulator.py").write_text(SIMULATOR)
    (folder / "study.yaml").write_text(STUDY)
    return folder / "study.yaml"


def decisions_in(folder):
    return pd.read_parquet(Path(folder, "decisions.parquet"))


@dataclass(frozen=True)
class Watch:
    """The simulator's calls in processes that have TOY_WATCH set to this folder."""

    folder: Path

    def reset(self):
        self.folder.mkdir(exist_ok=True)
        for file in self.folder.iterdir():
            file.unlink()
        return self

    def hold(self, after, node="head"):
        (self.folder / f"hold-{node}-{after}").touch()

    def release(self, node="head"):
        for file in (*self.folder.glob(f"hold-{node}-*"), *self.folder.glob(f"held-{node}")):
            file.unlink()

    def wait_until_held(self, process, node="head"):
        until(lambda: (self.folder / f"held-{node}").exists() or process.poll() is not None)
        assert process.poll() is None, process.communicate()

    def calls(self):
        return pd.read_csv(self.folder / "calls", sep="\t", names=["node", "x", "load", "home"])


@contextmanager
def started(*arguments, program="orchestrator", prefix=(), cwd=None, **variables):
    """A command as a terminal would start it, without the Ray settings of other tests."""
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("RAY_AUTH")}
    with subprocess.Popen(
        [*prefix, Path(sys.executable).with_name(program), *map(str, arguments)],
        cwd=cwd,
        env=inherited | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process):
    """The exit status, and all that it printed."""
    out, err = process.communicate(timeout=HANG_S)
    return process.returncode, out + err


def interrupt(process):
    """Press Ctrl-C. Returns the processes that there were."""
    processes = family(process)
    os.killpg(process.pid, signal.SIGINT)
    status, text = finished(process)
    assert status == 130 and "Traceback" not in text, text
    return processes
