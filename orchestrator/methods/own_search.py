"""For a task that learns nothing ahead, and decides with the simulator in the loop."""

from orchestrator.contract.task import Task
from orchestrator.lab.lab import StudyLab
from orchestrator.methods.interface import Candidate, Candidates
from orchestrator.sections import Study


def plan(study: Study, task: Task) -> None:
    """A search simulates for as long as it takes."""


def candidates(lab: StudyLab) -> Candidates:
    yield Candidate(None, lab.study.margin.value or 0.0)
