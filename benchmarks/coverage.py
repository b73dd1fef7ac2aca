"""How often a policy that fails just above its target is certified all the same.

Every policy sets x to 1, where the simulator rejects a known share of the instances. No training
point has that x, so learning cannot change the share. An argument sets the number of repeats.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks._measure import target
from orchestrator import tracking
from orchestrator.lab.best_so_far import BestSoFar
from orchestrator.lab.lab import StudyLab
from orchestrator.publishing.policy import Policy
from orchestrator.runtime.engine import InlineEngine
from orchestrator.runtime.progress import Silent
from orchestrator.settings.loading import load_study
from orchestrator.study.certification import Certified
from orchestrator.study.loop import check, learn_and_certify
from orchestrator.study.selection import select

SOURCES = (
    *("ranges", "draw with repeats", "daily cycle", "runs of bad days", "independent bad days"),
    *("noisy simulator", "several attempts", "sweep's winner"),
)

_REPEATS, _MEMBERS, _DAYS = 200, 5, 360
_SIMULATOR = """\
import numpy as np

RATE, NOISE = {rate}, np.random.default_rng(0)


def simulate(x, load):
    return {{"secure": x < 1 or load >= RATE}}


def noisy(x):
    return {{"secure": x < 1 or NOISE.random() >= RATE}}


def draw(count, rng):  # all that fail are the same night
    load = rng.random(count)
    return {{"load": np.where(load < RATE, 0.0, load)}}
"""


@dataclass(frozen=True)
class Trial:
    """Policies that fail in so many hours of 24, against a target of 96 % of that."""

    folder: Path
    run: tracking.Run
    hours: int

    @property
    def rate(self) -> float:
        return self.hours / 24

    def is_certified(self, source: str, seed: int) -> bool:
        if source != "sweep's winner":
            return not self.certify(source, seed)[1].objection
        found = [self.certify("ranges", _MEMBERS * seed + k) for k in range(_MEMBERS)]
        members = {k: (lab.study, policy) for k, (lab, policy, _) in enumerate(found, start=1)}
        if all(policy.objection for _, policy in members.values()):
            return False
        return select(found[0][0], members).winner is not None

    def certify(self, source: str, seed: int) -> tuple[StudyLab, Policy, Certified]:
        content = {
            "name": "coverage",
            "seed": seed,
            "task": self._task(source, np.random.default_rng(seed)),
            "data": {"samples": 10},
            "refine": {"rounds": 0},
            "margin": {"value": 0},
            "promote": {"instances": 10},
            "certify": {"max_failure_rate": 0.96 * self.rate},
        }
        study = load_study(content)
        # With the usual number of instances, a study of a learner would allow some failures.
        count = int(np.ceil(np.log(0.04) / np.log1p(-study.certify.max_failure_rate)))
        attempts = {"several attempts": 10, "ranges": 1}.get(source, 3)
        study = load_study(study, {"certify.instances": count, "certify.attempts": attempts})
        home = Path(tempfile.mkdtemp(dir=self.folder))
        lab = StudyLab(
            study, check(study), home, InlineEngine(), self.run, Silent(), BestSoFar(home)
        )
        candidate, certified = learn_and_certify(lab)
        assert certified is not None and certified.unconstrained
        decider = candidate.constraint, candidate.margin, study.solve
        return lab, Policy(study.name, study.task, *decider, certified.certificate), certified

    def _task(self, source: str, rng: np.random.Generator) -> dict[str, Any]:
        code = self.folder / "simulator.py"
        task: dict[str, Any] = {
            "kind": "custom",
            "simulator": {"function": f"{code}:simulate"},
            "accept": "secure",
            "decisions": {"x": [0, 1]},
            "instances": {"load": [0, 1]},
            "maximise": "x",
        }
        if source == "draw with repeats":
            return task | {"draw": f"{code}:draw"}
        if source == "noisy simulator":
            price = {"price": {"low": 1, "high": 2, "simulated": False}}
            return task | {"simulator": {"function": f"{code}:noisy"}, "instances": price}
        if source in ("ranges", "several attempts"):
            return task
        day, hour = np.divmod(np.arange(24 * _DAYS), 24)
        bad = {
            "daily cycle": (hour - 19) % 24 < self.hours,
            # Each third of the history, and so its held-out period, has one run.
            "runs of bad days": (day + rng.integers(_DAYS)) % (_DAYS // 3) < self.rate * _DAYS / 3,
            # Here the rate is that of the days to come, and the held-out period may be better.
            "independent bad days": (rng.random(_DAYS) < self.rate)[day],
        }[source]
        load = np.where(bad, 0.0, rng.uniform(self.rate, 1, len(bad)))
        time = pd.date_range("2023-01-01", periods=len(load), freq="h")
        pd.DataFrame({"time": time, "load": load}).to_parquet(
            path := self.folder / "history.parquet"
        )
        return task | {"history": str(path)}


@contextmanager
def trial(hours: int) -> Iterator[Trial]:
    """Nothing is sent to MLflow, which would take longer than all the rest."""
    with (
        tempfile.TemporaryDirectory() as temporary,
        patch("orchestrator.tracking.session.spawn", return_value=None),
        tracking.start(Path(temporary), "coverage", "coverage", {}, {}, warn=lambda _: None) as run,
    ):
        Path(temporary, "simulator.py").write_text(_SIMULATOR.format(rate=hours / 24))
        yield Trial(Path(temporary), run, hours)


def main(repeats: int = _REPEATS) -> int:
    most, met = int(binom.ppf(0.99, repeats, 0.05)), []
    print(f"True rate 4.17 %, target 4 %. Up to {most} of {repeats} are consistent with 5 %.")
    with trial(hours=1) as one:
        for source in SOURCES:
            wrong = sum(one.is_certified(source, seed) for seed in range(repeats))
            met.append(target(f"{source}: wrongly certified", wrong, at_most=most))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
