"""The common refinement and margin, fitted to smooth limits in few dimensions."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.config import Study
from orchestrator.constraint import Cuts
from orchestrator.strategies.refinement import Refinement
from orchestrator.task import LearnedConstraint, Trained
from orchestrator.training import Recipe

_SLIVER = 0.02  # of a cut's range
_INSTANCE_SHARE = 1e-3  # of the margin


@dataclass(frozen=True)
class BehindCuts(Recipe):
    """Leaves the slivers between tangent cuts and a curved boundary to the margin.

    A tree can only reject a sliver along with a whole box, and some instances need that box.
    """

    def fit(self, rows: pd.DataFrame, cuts: Cuts | None = None) -> LearnedConstraint:
        if cuts is None:
            return super().fit(rows)
        slack = cuts.slack(self.features.values(rows))
        return super().fit(rows[self.target.accepted(rows) | (slack < 0) | (slack > _SLIVER)], cuts)


def refinement(task: Any, study: Study, trained: Trained, name: str, discrete: bool) -> Refinement:
    if discrete:  # tracing a cut bisects, which would pass between the whole numbers
        study = study.model_copy(update={"refine": study.refine.model_copy(update={"cuts": 0})})
    recipe = BehindCuts(**vars(trained.recipe))
    return Refinement(task, study, replace(trained, recipe=recipe), name)


def margin_on_decisions(constraint: LearnedConstraint, given: Collection[str]) -> LearnedConstraint:
    """A tree's margin is a share of each range, so this all but lifts it from the given columns.

    No decision can move an instance out of the gap that a margin opens between two leaves.
    """
    shares = np.where(np.isin(constraint.features.columns, list(given)), _INSTANCE_SHARE, 1.0)
    return replace(constraint, high=constraint.low + shares * (constraint.high - constraint.low))
