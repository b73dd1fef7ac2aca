"""The models that a study can name as ``learn.model``. scikit-learn is imported only to fit."""

from orchestrator.learning.learners.catalogue import learner, names
from orchestrator.learning.learners.fitting import Learner

__all__ = ["Learner", "learner", "names"]
