"""The paper's experiment: how well small models estimate the shedding on Algorithm 1's outages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.data.features import answered
from orchestrator.learning.training import Recipe, Trained
from orchestrator.sections import Param
from orchestrator.task import Features, Lab

from ..model.sampling import paper_rows
from ..settings import LoadSheddingSettings
from ..simulator.frequency import PAPER_FEATURES
from ..simulator.system import Fleet

TITLES = {"tree": "Tree, 3 leaves", "tree_8_leaves": "Tree, 8 leaves", "tobit": "Tobit"}

_CUT_STEP_MW = 0.1  # the paper's grid of thresholds


@dataclass(frozen=True)
class Estimation:
    """All the outages, every split's test rows, and each model's predictions for those."""

    rows: pd.DataFrame
    test: pd.DataFrame
    predicted: Mapping[str, np.ndarray]

    def errors(self, model: str) -> np.ndarray:
        return self.predicted[model] - self.test["shed_mw"].to_numpy()

    def mae_by_split(self, model: str) -> pd.Series:
        return pd.Series(np.abs(self.errors(model))).groupby(self.test["split"]).mean()

    def confusion(self, model: str) -> np.ndarray:
        """Counts by whether load is shed (rows), and whether the model says so (columns)."""
        cells = 2 * (self.test["shed_mw"].to_numpy() > 0) + (self.predicted[model] != 0)
        return np.bincount(cells, minlength=4).reshape(2, 2)

    def results(self) -> dict[str, float]:
        found: dict[str, float] = {"outages": len(self.rows)}
        for model in self.predicted:
            found[f"{model}_mae_mw"] = float(self.mae_by_split(model).mean())
            found[f"{model}_zero_accuracy"] = self.confusion(model).trace() / len(self.test)
        return found


def estimate(lab: Lab, fleet: Fleet, settings: LoadSheddingSettings) -> Estimation:
    """In each split the three-leaf tree is tuned, and all three models share its rows.

    Few outages have features of their own, so the error on a single split is noisy.
    """
    rows = lab.keep("paper rows", lambda: lab.ask(paper_rows(fleet, settings.dispatches)))
    rows = rows.loc[answered(rows), [*PAPER_FEATURES, "shed_mw"]].reset_index(drop=True)
    params = {"max_leaf_nodes": 3, "step": _CUT_STEP_MW}
    learn = lab.study.learn.model_copy(update={"model": "linear_tree", "params": params})
    tests, predicted = [], []
    for split in range(settings.paper_splits):
        name = f"paper split {split + 1}"
        tree = lab.learn(name, rows, Features.identity(PAPER_FEATURES), learn)
        larger = as_model(lab, name, tree, "linear_tree", {**params, "max_leaf_nodes": 8})
        models = (tree, larger, as_model(lab, name, tree, "tobit", {}))
        tests.append(tree.test.assign(split=split))
        predicted.append([model.constraint.predict(tree.test) for model in models])
    test = pd.concat(tests, ignore_index=True)
    return Estimation(rows, test, dict(zip(TITLES, np.hstack(predicted), strict=True)))


def as_model(
    lab: Lab, name: str, trained: Trained, model: str, params: Mapping[str, Param]
) -> Trained:
    """Another model, fitted to the same training rows."""
    recipe = replace(trained.recipe, model=model, params=params)
    fitted = lab.keep(f"{name} {model}", lambda: lab.map(Recipe.fit, recipe, [trained.train])[0])
    return Trained(fitted, recipe, trained.train, trained.test)
