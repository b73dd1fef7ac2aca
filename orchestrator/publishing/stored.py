"""A learned constraint as plain arrays and JSON values."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator import surrogates
from orchestrator.contract.problem import Constraint
from orchestrator.data.features import Features, Target
from orchestrator.learning.constraint import NO_HINGES, Cuts, Hinges, LearnedConstraint
from orchestrator.surrogates.pieces import LearnedLimits, load_limits, save_limits


def save_constraint(constraint: Constraint, folder: Path) -> dict[str, Any]:
    if isinstance(constraint, LearnedLimits):
        return save_limits(constraint, folder / "limits.npz")
    features = constraint.features
    surrogates.save(constraint.surrogate, folder / "surrogate.npz")
    np.savez_compressed(
        folder / "constraint.npz",
        matrix=features.matrix,
        offset=features.offset,
        low=constraint.low,
        high=constraint.high,
        normals=constraint.cuts.normals,
        limits=constraint.cuts.limits,
        **asdict(constraint.cuts.hinges),
    )
    return {
        "columns": features.columns,
        "features": features.names,
        "target": asdict(constraint.target),
        "max_margin": constraint.max_margin,
    }


def load_constraint(entry: Mapping[str, Any], folder: Path) -> Constraint:
    if "quantities" in entry:
        return load_limits(entry, folder / "limits.npz")
    columns, names = tuple(entry["columns"]), tuple(entry["features"])
    with np.load(folder / "constraint.npz", allow_pickle=False) as arrays:
        hinged = "knees" in arrays
        hinges = Hinges(arrays["at"], arrays["signs"], arrays["knees"]) if hinged else NO_HINGES
        return LearnedConstraint(
            features=Features(columns, names, arrays["matrix"], arrays["offset"]),
            target=Target(**entry["target"]),
            surrogate=surrogates.load(folder / "surrogate.npz"),
            low=arrays["low"],
            high=arrays["high"],
            cuts=Cuts(arrays["normals"], arrays["limits"], hinges),
            max_margin=entry["max_margin"],
        )
