"""Joins a formulation, which works in shares of each range, to the caller's variables."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from orchestrator.embedding.domain import Domain
from orchestrator.embedding.encoding import Encoding, Score, linear
from orchestrator.embedding.formulations import Promise
from orchestrator.embedding.options import solver_options
from orchestrator.embedding.settling import Choice
from orchestrator.embedding.trust import within_hull
from orchestrator.solver.hints import Hints, Partition
from orchestrator.solver.translation import affine


def linked(
    promise: Promise, entries: tuple[Any, ...], domain: Domain, hull: np.ndarray | None, outer: Any
) -> tuple[Any, tuple[float, float]]:
    """The formulation as a block tied to the inputs and ``outer.output``, and that one's range."""
    encoding = Encoding(len(entries))
    if np.any(domain.span < 0):
        encoding.forbid()
        return encoding.to_block()[0], (0.0, 0.0)
    score = promise.encode(encoding, domain)
    if hull is not None:
        within_hull(encoding, hull, domain)
    block, variables = encoding.to_block()
    partitions = _partitions(encoding, variables, entries, domain)
    block.hints = Hints(partitions, encoding.binaries, solver_options(promise, encoding.binaries))
    if encoding.choice is not None:
        boxes, columns = encoding.choice
        block.choice = Choice(boxes, [variables[column] for column in columns])

    # Each link is in the units of its larger side, so that a tolerance is small in both.
    block.links = pyo.ConstraintList()
    for entry, z, low, span in zip(entries, variables, domain.low, domain.span, strict=False):
        if not span:
            z.upper = 0.0  # it stays in the row, which then has a variable whatever is fixed
        if not isinstance(entry, float):
            unit = float(min(span, 1.0) or 1.0)
            block.links.add((1 / unit) * entry - float(max(span, 1.0)) * z == float(low) / unit)
    if score is None:
        return block, (0.0, 0.0)
    block.links.add(_defines(outer.output, score, variables))
    slack = 1e-9 * (score.high - score.low) + 1e-12 * max(abs(score.low), abs(score.high))
    return block, (float(score.low - slack), float(score.high + slack))


def _defines(output: Any, score: Score, variables: list[Any]) -> Any:
    width = float(score.high - score.low)
    unit = width if 1e-12 < width < 1 else 1.0
    terms = [output, *(variables[column] for column in score.columns)]
    weights = [1 / unit, *(-score.weights / unit).tolist()]
    return linear(terms, weights) == float(score.constant) / unit


def _partitions(
    encoding: Encoding, variables: list[Any], entries: tuple[Any, ...], domain: Domain
) -> list[Partition]:
    """The formulation's intervals, for each input that is a multiple of one variable."""
    inputs, found = [affine(entry) for entry in entries], []
    for feature, start, end, columns, cumulative in encoding.intervals:
        terms = inputs[feature]
        if terms and terms.lasting and len(terms.variables) == 1 and terms.coefficients[0]:
            values = domain.low[feature] + domain.span[feature] * np.array([start, end])
            start, end = (values - terms.constant) / terms.coefficients[0]
            chosen = [variables[column] for column in columns]
            found.append(Partition(terms.variables[0], start, end, chosen, cumulative))
    return found
