"""The paper's three queries as it poses them, and the two back ends side by side."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator import regions
from orchestrator.regions.arguments import pose
from orchestrator.regions.geometry import COUNT, CUBE, VOLUME
from orchestrator.regions.query import Query
from orchestrator.strategies.region_queries import MilpScheme, ParallelSearch
from orchestrator.surrogates import Trees
from orchestrator.task import Lab

from ..model.designs import Designs

_KINDS = {"adjust": COUNT, "reliable": CUBE, "volume": VOLUME}
_CHECK_WORK = 10.0  # far more than a few trees need


@dataclass(frozen=True)
class Pair:
    """One query's answers from both back ends."""

    search: regions.Result
    milp: regions.Result
    iterations: int

    @property
    def consistent(self) -> bool:
        """Whether the ranges between each back end's answer and its bound overlap."""
        both = (self.search, self.milp)
        if any(result.status == "infeasible" for result in both):
            return not any(result.solved for result in both)
        ranges = [sorted((r.value, r.bound)) for r in both if r.value and r.bound is not None]
        return len(ranges) < 2 or max(r[0] for r in ranges) <= min(r[1] for r in ranges) * 1.00001


def first_trees(trees: Trees, count: int) -> Trees:
    """A smaller ensemble, as the paper takes its subsets."""
    if count >= trees.n_trees:
        return trees
    arrays = ("feature", "threshold", "left", "right", "value")
    nodes = {name: getattr(trees, name)[: trees.roots[count]] for name in arrays}
    return replace(trees, roots=trees.roots[:count], **nodes)


def paper_answers(
    lab: Lab, designs: Designs, trees: Trees, start: np.ndarray
) -> dict[str, regions.Result]:
    """By the compiled search, with its subproblems on the workers."""
    settings = designs.settings.paper
    return _searched(lab, _queries(designs, trees, start), settings.work, settings.parts)


def compare_back_ends(
    lab: Lab, designs: Designs, trees: Trees, start: np.ndarray
) -> dict[str, Pair]:
    queries = _queries(designs, first_trees(trees, designs.settings.paper.milp_trees), start)
    searched = _searched(lab, queries, _CHECK_WORK, 1, "check of ")
    limit = lab.study.solve.time_limit_s
    traces = lab.run([MilpScheme(f"{name} by MILP", q, limit) for name, q in queries.items()])
    return {
        name: Pair(searched[name], trace.state.iteration.result(query), len(trace.history))
        for (name, query), trace in zip(queries.items(), traces, strict=True)
    }


def _queries(designs: Designs, trees: Trees, start: np.ndarray) -> dict[str, Query]:
    forest = regions.prepare(trees, True)
    return {name: pose(forest, kind, designs.bounds, start) for name, kind in _KINDS.items()}


def _searched(
    lab: Lab, queries: dict[str, Query], work: float, parts: int, prefix: str = ""
) -> dict[str, regions.Result]:
    traces = lab.run([ParallelSearch(prefix + name, q, work, parts) for name, q in queries.items()])
    return {
        name: trace.state.result(query)
        for (name, query), trace in zip(queries.items(), traces, strict=True)
    }
