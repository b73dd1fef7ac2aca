"""A MILP as the text of an LP or a free-format MPS file, with every digit of its numbers.

A reader that stumbles over a name often solves another model without a word, so such a name is
changed. The rules come from trying HiGHS, CPLEX, Gurobi, SCIP, CBC and GLPK.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from orchestrator.embedding.naming import LONGEST_NAME, distinct, plain_name
from orchestrator.solver.milp import Milp

_LP_WORDS = (
    r"min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|st\.?|s\.t\.|subject|such|bounds?|free|end"
    "|gen|generals?|int|integers?|bin|binary|binaries|semis?|sos|gencons|pwlobj"
)
_MPS_WORDS = "name|objsense|qsection|qcmatrix|csection|(?-i:BOUND|MARKER)"
# In an LP file, inf… and nan… are numbers, and e, e1… and ee… continue the coefficient before them.
LP_NAME = re.compile(
    rf"(?!inf|nan|e($|[\de])|({_LP_WORDS})$)[a-z_][\w.()]*", re.ASCII | re.IGNORECASE
)
MPS_NAME = re.compile(rf"(?![$'\"]|({_MPS_WORDS})$)\S+", re.IGNORECASE)
_OBJECTIVE = "objective"
_SIGNS = {"E": "=", "G": ">=", "L": "<="}


class _Row(NamedTuple):
    label: str
    number: int
    kind: str
    side: float


def legal_names(names: Sequence[str], rule: re.Pattern[str]) -> list[str]:
    """Distinct names as a file holds them. One that keeps the format's rule stays as it is.

    >>> legal_names(["export_kw[3]", "e1", "_e1", "name"], LP_NAME)
    ['export_kw(3)', '_e1_1', '_e1', 'name']
    """
    kept = {
        name
        for name in names
        if rule.fullmatch(name) and name.isprintable() and len(name.encode()) <= LONGEST_NAME
    }
    changed = iter(distinct((_fitted(name, rule) for name in names if name not in kept), kept))
    return [name if name in kept else next(changed) for name in names]


def lp_lines(
    milp: Milp, names: Sequence[str], row_names: Sequence[str] = (), maximise: bool = False
) -> Iterator[str]:
    """With ``maximise``, the file maximises the negative of the cost."""
    given, names = names, legal_names(names, LP_NAME)

    def terms(columns: Sequence[int], weights: np.ndarray) -> Iterator[str]:
        pairs = zip(columns, weights.tolist(), strict=True)
        return (f"  {weight + 0.0:+} {names[column]}" for column, weight in pairs)

    yield from _comments("\\", given, names)
    yield from ("maximize" if maximise else "minimize", f" {_OBJECTIVE}:")
    # Every variable stands in the objective, since a reader may drop one that it has not met.
    yield from terms(range(len(names)), -milp.cost if maximise else milp.cost)
    yield "subject to"
    matrix = milp.matrix
    for row in _rows(milp, row_names):
        span = slice(matrix.indptr[row.number], matrix.indptr[row.number + 1])
        yield f" {row.label}:"
        yield from list(terms(matrix.indices[span].tolist(), matrix.data[span])) or [
            f"  0 {names[0]}"
        ]
        yield f"  {_SIGNS[row.kind]} {row.side}"
    yield "bounds"
    for name, low, high in zip(names, milp.low.tolist(), milp.high.tolist(), strict=True):
        yield f" {low} <= {name} <= {high:+}"
    if milp.integer.any():
        yield from ("general", *(f" {name}" for name in compress(names, milp.integer)))
    yield "end"


def mps_lines(
    milp: Milp, names: Sequence[str], row_names: Sequence[str] = (), maximise: bool = False
) -> Iterator[str]:
    """With ``maximise``, the file maximises the negative of the cost."""
    given, names, rows = names, legal_names(names, MPS_NAME), _rows(milp, row_names)
    yield from _comments("*", given, names)
    yield "NAME policy"
    if maximise:  # CBC skips OBJSENSE and minimises, but stops at OBJNAME
        yield from ("OBJSENSE", "    MAX", "OBJNAME", f"    {_OBJECTIVE}")
    yield from ("ROWS", f" N {_OBJECTIVE}", *(f" {row.kind} {row.label}" for row in rows))
    yield "COLUMNS"
    matrix = milp.matrix[[row.number for row in rows]].tocsc()
    cost = (-milp.cost if maximise else milp.cost) + 0.0
    for column, name in enumerate(names):
        span = slice(matrix.indptr[column], matrix.indptr[column + 1])
        entries = zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
        lines = [f"    {name} {_OBJECTIVE} {float(cost[column])}"]
        lines += [f"    {name} {rows[row].label} {weight}" for row, weight in entries]
        if milp.integer[column]:
            lines = ["    MARKER 'MARKER' 'INTORG'", *lines, "    MARKER 'MARKER' 'INTEND'"]
        yield from lines
    yield from ("RHS", *(f"    RHS {row.label} {row.side}" for row in rows), "BOUNDS")
    for name, low, high in zip(names, milp.low.tolist(), milp.high.tolist(), strict=True):
        yield f" LO BOUND {name} {low}" if np.isfinite(low) else f" MI BOUND {name}"
        yield f" UP BOUND {name} {high}" if np.isfinite(high) else f" PL BOUND {name}"
    yield "ENDATA"


def _fitted(name: str, *rules: re.Pattern[str]) -> str:
    plain = plain_name(name)
    return plain if all(rule.fullmatch(plain) for rule in rules) else f"_{plain}"


def _comments(mark: str, given: Sequence[str], names: Sequence[str]) -> Iterator[str]:
    for old, new in zip(given, names, strict=True):
        if old != new:
            yield f"{mark} {new} is {ascii(old)[:LONGEST_NAME]}"


def _rows(milp: Milp, names: Sequence[str]) -> list[_Row]:
    """Labelled alike in both formats. Not all readers know a row with two sides."""
    found = [
        (row, kind, float(side) + 0.0)
        for row, (low, high) in enumerate(zip(milp.row_low, milp.row_high, strict=True))
        for kind, side in ((("E", low),) if low == high else (("G", low), ("L", high)))
        if np.isfinite(side)
    ]
    fitted = {name: _fitted(name, LP_NAME, MPS_NAME) for name in set(names)}
    labels = [fitted[names[row]] if names else "row" for row, _, _ in found]
    labels = distinct(labels, taken=[_OBJECTIVE, "RHS"])
    return [_Row(label, *row) for label, row in zip(labels, found, strict=True)]
