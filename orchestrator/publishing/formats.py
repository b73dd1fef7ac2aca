"""A MILP as the text of an LP or a free-format MPS file, with every digit of its numbers."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from orchestrator.errors import InputError
from orchestrator.solver.milp import Milp

_KEYWORDS = (
    "min|max|minimi[sz]e|maximi[sz]e|minimum|maximum|st|subject|such|bounds?|free|end"
    "|gen|generals?|integers?|bin|binary|binaries|semis?|sos"
)
# A reader takes a name that starts with inf or nan for a number.
_LP_NAME = re.compile(rf"(?!inf|nan|({_KEYWORDS})$)[a-z_][\w.]*", re.ASCII | re.IGNORECASE)
_SIGNS = {"E": "=", "G": ">=", "L": "<="}


def lp_lines(milp: Milp, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        if not _LP_NAME.fullmatch(name):
            raise InputError(
                f"an LP file cannot hold a variable named {name!r}; write an .mps file"
            )

    def terms(columns: Sequence[int], weights: np.ndarray) -> Iterator[str]:
        pairs = zip(columns, weights.tolist(), strict=True)
        return (f"  {weight + 0.0:+} {names[column]}" for column, weight in pairs)

    # Every variable stands in the objective, since a reader may drop one that it has not met.
    yield from ("minimize", " objective:", *terms(range(len(names)), milp.cost), "subject to")
    matrix = milp.matrix
    for label, row, kind, side in _rows(milp):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        yield f" {label}:"
        yield from list(terms(matrix.indices[span].tolist(), matrix.data[span])) or [
            f"  0 {names[0]}"
        ]
        yield f"  {_SIGNS[kind]} {side}"
    yield "bounds"
    for name, low, high in zip(names, milp.low.tolist(), milp.high.tolist(), strict=True):
        yield f" {low} <= {name} <= {high:+}"
    if milp.integer.any():
        yield from ("general", *(f" {name}" for name in compress(names, milp.integer)))
    yield "end"


def mps_lines(milp: Milp, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        if len(name.split()) != 1:
            raise InputError(f"neither an MPS nor an LP file can hold a variable named {name!r}")
    rows = list(_rows(milp))
    yield from ("NAME policy", "ROWS", " N objective")
    yield from (f" {kind} {label}" for label, _, kind, _ in rows)
    yield "COLUMNS"
    matrix = milp.matrix[[row for _, row, _, _ in rows]].tocsc()
    for column, name in enumerate(names):
        span = slice(matrix.indptr[column], matrix.indptr[column + 1])
        entries = zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
        lines = [f"    {name} objective {float(milp.cost[column])}"]
        lines += [f"    {name} {rows[row][0]} {weight}" for row, weight in entries]
        if milp.integer[column]:
            lines = ["    MARKER 'MARKER' 'INTORG'", *lines, "    MARKER 'MARKER' 'INTEND'"]
        yield from lines
    yield from ("RHS", *(f"    RHS {label} {side}" for label, _, _, side in rows), "BOUNDS")
    for name, low, high in zip(names, milp.low.tolist(), milp.high.tolist(), strict=True):
        yield f" LO BOUND {name} {low}" if np.isfinite(low) else f" MI BOUND {name}"
        yield f" UP BOUND {name} {high}" if np.isfinite(high) else f" PL BOUND {name}"
    yield "ENDATA"


def _rows(milp: Milp) -> Iterator[tuple[str, int, str, float]]:
    """A label, the row, its kind and its side. Not all readers know a row with two sides."""
    for row, (low, high) in enumerate(zip(milp.row_low, milp.row_high, strict=True)):
        for kind, side in (("E", low),) if low == high else (("G", low), ("L", high)):
            if np.isfinite(side):
                yield f"row_{row}_{kind}", row, kind, float(side) + 0.0
