"""Policies whose planes are written down, so that their optima follow from geometry."""

import json

import numpy as np
import pyomo.environ as pyo

from orchestrator.publishing.policy import Policy
from orchestrator.settings.loading import load_study
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes, Quantity

SIMULATOR = """
def simulate(x, y, room, wear=0):
    return {"reach": (x * x + y * y) ** 0.5 - room + wear, "loss": x * x}
"""
TASK = {
    "kind": "custom",
    "simulator": {"function": "sim.py:simulate"},
    "accept": "reach <= 0",
    "decisions": {"x": [0, 10], "y": [0, 10]},
    "instances": {"room": [4, 8]},
    "minimise": "loss - 9 * x - 12 * y + 7",
}
INPUTS = Inputs(("x", "y", "room"), np.array([0.0, 0, 4]), np.array([10.0, 10, 8]))
QUANTITIES = (
    Quantity("reach", 1, 0.0, scale=2.0),
    Quantity("loss", 1, 20.0, "cost", 30.0),
    Quantity("loss", -1, 20.0, "cost", 30.0),
)
MARGIN = 0.1  # of the reach
TANGENTS = (1, 3, 5, 7)  # where the loss's planes touch it


def planned_loss(x):
    return max(2 * at * x - at * at for at in TANGENTS)


def piece(*normals, low=-np.inf, high=np.inf, shift=0.0):
    """``normal · (x, y) + shift <= room``, for x between the shares ``low`` and ``high`` of ±1.

    The loss is above its tangents, and below its chord ``10 x``.
    """
    rows = [(0, [*normal, -1], shift) for normal in normals]
    rows += [(1, [2 * at, 0, 0], -at * at) for at in TANGENTS] + [(2, [10, 0, 0], 0)]
    owners, slopes, offsets = map(np.array, zip(*rows, strict=True))
    factors = np.array([QUANTITIES[j].sign / QUANTITIES[j].scale for j in owners])
    values = slopes @ INPUTS.centre + offsets - [QUANTITIES[j].bound for j in owners]
    planes = Planes(slopes * INPUTS.radius * factors[:, None], values * factors, owners)
    box = np.array([[low, -np.inf, -np.inf], [high, np.inf, np.inf]])
    return Piece(*box, planes, np.array([-0.28, -0.04, 0.0]))


def limits(*pieces):
    return LearnedLimits(INPUTS, QUANTITIES, pieces, np.array([MARGIN / 2, 0, 0]))


TANGENT = limits(piece((0.6, 0.8)))
CORNER = limits(piece((1, 0), (0, 1), (0.6, 0.8)))
# Not convex: for x above 5 there is more room.
STEP = limits(piece((0.6, 0.8), high=0), piece((0.6, 0.8), (1, 0), low=0, shift=-1))


def policy(folder, constraint, margin=1.0, source=SIMULATOR, **task):
    (folder / "sim.py").write_text(source)
    task = {key: value for key, value in (TASK | task).items() if value is not None}
    (folder / "study.yaml").write_text(json.dumps({"name": "by-hand", "task": task}))
    study = load_study(folder)
    return Policy(study.name, study.task, constraint, margin, study.solve)


def model_with(policy, room=6.0, **options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.limits = policy.embed({"x": m.x, "y": m.y, "room": room}, **options)
    return m
