"""Small simulators and strategies whose right answers are known."""

import os
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from orchestrator.task import Step


@dataclass
class Region:
    """Accepts the points of which `inside` holds, and counts the rows that it is given."""

    inside: object
    fingerprint: str = "toy"
    inputs: tuple = ("x", "y", "z")
    outputs: dict = field(default_factory=lambda: {"ok": bool, "total": float})
    rows: int = 0

    def check(self, points):
        pass

    def simulate(self, points):
        self.rows += len(points)
        values = points[list(self.inputs)].to_numpy()
        return pd.DataFrame({"ok": self.inside(values), "total": values.sum(axis=1)})


def below_plane(values):
    return values.sum(axis=1) < 1.5


def cube(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=["x", "y", "z"])


def _scaled(factor, value):
    return factor * value


@dataclass(frozen=True)
class Halving:
    """Bisects for the plane along the cube's diagonal, which it crosses at 0.5."""

    name: str
    high: float = 0.9
    die_once: str = ""
    """A file that is missing until the strategy has killed its process."""

    def start(self):
        return (0.0, self.high)

    def iterate(self, state, workers):
        low, high = state
        (middle,) = workers.map(_scaled, 0.5, [low + high])
        labels = yield pd.DataFrame({name: [middle] for name in "xyz"})
        if self.die_once and high - low < 0.1 and not os.path.exists(self.die_once):  # noqa: PTH110
            os.close(os.open(self.die_once, os.O_CREAT))
            os._exit(1)
        low, high = (middle, high) if labels["ok"][0] else (low, middle)
        return Step((low, high), {"width": high - low, "pid": os.getpid()}, high - low < 0.01)


class Plain:
    """A task that derives from nothing."""

    def __init__(self, size):
        self.size, self.simulator = size, Region(below_plane)

    def instances(self, count, rng):
        return cube(count)
