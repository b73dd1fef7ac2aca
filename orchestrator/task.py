"""The public names for a task of your own. ``Task`` describes every member that it may have."""

from orchestrator.contract.findings import Findings, Section
from orchestrator.contract.lab import Lab
from orchestrator.contract.problem import Problem
from orchestrator.contract.simulator import Simulator
from orchestrator.contract.task import Task
from orchestrator.data.features import Features, Target
from orchestrator.deciding.decider import problem_decider
from orchestrator.errors import InputError
from orchestrator.runtime.asking import Step
from orchestrator.sections import InputFile, TaskSettings
from orchestrator.surrogates.pieces import Inputs, Quantity

__all__ = [
    "Features",
    "Findings",
    "InputError",
    "InputFile",
    "Inputs",
    "Lab",
    "Problem",
    "Quantity",
    "Section",
    "Simulator",
    "Step",
    "Target",
    "Task",
    "TaskSettings",
    "problem_decider",
]
