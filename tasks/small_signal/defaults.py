"""The settings that a small-signal study leaves out."""

from typing import Any

from orchestrator.errors import InputError
from orchestrator.sections import Study

from .settings import SmallSignalSettings

_ON_A_BUDGET = {
    "task": {"outputs": "margins"},
    "budget": {"simulations": 600},
    "certify": {"instances": 4000, "max_failure_rate": 0.003, "attempts": 2},
    "solve": {"batch": 125},
}
_NETWORK = {"layers": 2, "sparsity": 0.7, "alpha": 0.003, "learning_rate": 0.02, "epochs": 400}


def defaults(written: Study) -> dict[str, Any]:
    """A budget of simulations, unless the study has a setting that only a classifier needs."""
    chosen = {"learn", "refine", "margin"} & written.model_fields_set
    chosen |= {"samples"} & written.data.model_fields_set
    chosen |= {"sampling", "losses", "narrowing"} & written.task.model_fields_set
    assert isinstance(written.task, SmallSignalSettings)
    verdict_only = written.task.outputs == "verdict"
    if (written.budget.simulations or written.method == "emulator") and verdict_only:
        raise InputError(
            f"{written.name}: budget.simulations: a run on a budget learns the damping, which "
            "`task.outputs: verdict` leaves out. Remove one of the two."
        )
    implied = written.budget.simulations or not (chosen or verdict_only)
    if written.method != "classifier" and (written.method or implied):
        return _ON_A_BUDGET
    given = written.learn.model_fields_set
    own = "params" in given or ("model" in given and written.learn.model != "pruned_mlp")
    learn = {"model": "pruned_mlp", "trials": 6, "folds": 3, "size_penalty": 0.002}
    tuning = {"trials": 4, "instances": 400, "cost_tolerance_percent": 0.1}
    return {
        "data": {"samples": 4000},
        "learn": learn if own else learn | {"params": _NETWORK},
        "refine": {
            "rounds": 14,
            "instances": 150,
            "max_added": 60,
            "margin": 1.5,
            "neighbours": 15,
        },
        # A refit during calibration would start from scratch, and lose the refinement's training.
        "margin": {**tuning, "low": 2.0, "high": 4.0, "retrain": False},
        "certify": {"instances": 1000, "attempts": 2},
        "solve": {"gap": 1e-5},
    }
