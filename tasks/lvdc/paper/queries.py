"""The paper's three queries as it poses them, and the two back ends side by side."""

from dataclasses import replace
from typing import Any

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
) -> dict[str, dict[str, Any]]:
    queries = _queries(designs, first_trees(trees, designs.settings.paper.milp_trees), start)
    searched = _searched(lab, queries, _CHECK_WORK, 1, "check of ")
    limit = lab.study.solve.time_limit_s
    traces = lab.run([MilpScheme(f"{name} by MILP", q, limit) for name, q in queries.items()])
    return {
        name: _pair(searched[name], trace.state.iteration.result(query), len(trace.history))
        for (name, query), trace in zip(queries.items(), traces, strict=True)
    }


def _pair(search: regions.Result, milp: regions.Result, milps: int) -> dict[str, Any]:
    """Two answers are consistent if the ranges between each and its bound overlap."""
    both = (search, milp)
    ranges = [sorted((r.value, r.bound)) for r in both if r.value and r.bound is not None]
    consistent = len(ranges) < 2 or max(r[0] for r in ranges) <= min(r[1] for r in ranges) * 1.00001
    if any(result.status == "infeasible" for result in both):
        consistent = not any(result.solved for result in both)
    return {
        "search": search.value,
        "search_status": str(search.status),
        "milp": milp.value,
        "milp_status": str(milp.status),
        "milps": milps,
        "consistent": consistent,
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
