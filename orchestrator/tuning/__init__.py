"""Search over hyperparameters and margins. The only importer of Optuna."""

from orchestrator.tuning.search import Proposal, Score, search

__all__ = ["Proposal", "Score", "search"]
