"""How many programs the method solves. Large ones take longer, and their optima are more alike."""

from orchestrator.contract.task import Task

_SMALL = 1500  # decisions times inputs, up to which a program takes about a millisecond
_LEAST_SHARE = 0.2


def thoroughness(task: Task) -> float:
    """1 for a small problem, and less for a large one: a factor on the numbers of instances."""
    inputs = task.ranges.names
    decisions = len(set(inputs) - set(task.instance_columns))
    return max(min((_SMALL / (decisions * len(inputs))) ** 0.75, 1.0), _LEAST_SHARE)


def is_large(task: Task) -> bool:
    return thoroughness(task) < 1
