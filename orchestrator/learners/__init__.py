"""The models that a study can name as ``learn.model``. scikit-learn is imported only to fit."""

from orchestrator.learners.catalogue import learner, names
from orchestrator.learners.fitting import Learner

__all__ = ["Learner", "learner", "names"]
