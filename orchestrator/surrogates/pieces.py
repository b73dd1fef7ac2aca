"""Limits on measured quantities as planes, in one convex piece or in several."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from orchestrator.surrogates.probes import Basis, Probes

ON_EDGE = 1e-7  # a scaled point so far outside a box lies in it, to a solver's tolerance

# Corrections after a failed check. They aim to pass the next one, at little more than the error.
_SPARE, _MORE_SPARE = 0.1, 0.4  # of the old margin, beyond the error: always, and after a wide miss
_MOST_UNEVEN = 2.0  # the factor by which one plane may rise more, or less, than its quantity
_NEAR_MARGINS, _NEAR_LOGIT = 3, 0.3  # the verdict explains a rejection within both of its boundary
_PAST_THE_POINT, _LOGIT_STEP = 1.5, 0.1  # its boundary then moves by this factor and these scales
_BLIND_STEP = 0.03  # scales, on top of doubling every margin, where nothing explains a failure


@dataclass(frozen=True)
class Quantity:
    """One side of one measured number, as its excess ``sign · (value − bound) / scale``.

    A limit holds where the excess is at most 0. A cost is an output that the objective names, and
    its bound is only a centre. The verdict's value is the logit of a rejection by a yes or no.
    """

    column: str
    sign: int
    bound: float
    kind: Literal["limit", "cost", "verdict"] = "limit"
    scale: float = 1.0
    scenario: int = 0
    case: str = ""
    """Where the column is the worst of many cases, the one that counts: "after the loss of 2-3"."""

    @property
    def name(self) -> str:
        if self.kind == "limit":
            relation = "<=" if self.sign > 0 else ">="
            return f"{self.column} {relation} {self.bound:.10g} {self.case}".rstrip()
        return f"{'-' * (self.sign < 0)}{self.column}"

    def excess(self, values: np.ndarray) -> np.ndarray:
        return self.sign * (values - self.bound) / self.scale

    def value(self, excess: np.ndarray) -> np.ndarray:
        return self.bound + self.sign * self.scale * excess


@dataclass(frozen=True)
class Inputs:
    """The simulator's inputs, and the ranges that are scaled to ±1."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> np.ndarray:
        return np.where(self.high > self.low, (self.high - self.low) / 2, 1.0)

    def scaled(self, rows: pd.DataFrame) -> np.ndarray:
        """With shape (rows, inputs)."""
        return (rows[list(self.names)].to_numpy(dtype=float) - self.centre) / self.radius

    def unscaled(self, points: np.ndarray) -> pd.DataFrame:
        values = np.clip(self.centre + self.radius * points, self.low, self.high)
        return pd.DataFrame(values, columns=list(self.names))


@dataclass(frozen=True)
class Planes:
    """Each quantity's excess is the largest of its planes, over the scaled inputs."""

    slopes: np.ndarray
    offsets: np.ndarray
    owners: np.ndarray
    """The number of each plane's quantity."""

    @classmethod
    def none(cls, dimensions: int) -> Self:
        return cls(np.empty((0, dimensions)), np.empty(0), np.empty(0, dtype=int))

    def __len__(self) -> int:
        return len(self.owners)

    def join(self, other: "Planes") -> "Planes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Planes(*(np.concatenate(pair) for pair in pairs))

    def take(self, rows: np.ndarray | slice) -> "Planes":
        return Planes(self.slopes[rows], self.offsets[rows], self.owners[rows])

    def raised(self, margins: np.ndarray) -> "Planes":
        return replace(self, offsets=self.offsets + margins[self.owners])

    def evened(self, rises: np.ndarray, points: np.ndarray) -> "Planes":
        """Planes that each quantity's rise moves by one distance: that of its highest at its point.

        Otherwise the flattest plane overtakes the rest, and decisions slide along it out of bounds.
        """
        steepness, offsets = np.linalg.norm(self.slopes, axis=1), self.offsets.copy()
        for quantity in np.flatnonzero(rises > 0):
            if len(own := np.flatnonzero(self.owners == quantity)):
                highest = own[np.argmax(self.slopes[own] @ points[quantity] + self.offsets[own])]
                ratios = (steepness[own] + 1e-12) / (steepness[highest] + 1e-12)
                offsets[own] += rises[quantity] * (
                    np.clip(ratios, 1 / _MOST_UNEVEN, _MOST_UNEVEN) - 1
                )
        return replace(self, offsets=offsets)

    def excess(self, points: np.ndarray, quantities: int) -> np.ndarray:
        """A row for each point; −∞ for a quantity without planes."""
        found = np.full((len(points), quantities), -np.inf)
        if len(self):
            order = np.argsort(self.owners, kind="stable")
            present, starts = np.unique(self.owners[order], return_index=True)
            heights = points @ self.slopes[order].T + self.offsets[order]
            found[:, present] = np.maximum.reduceat(heights, starts, axis=1)
        return found


@dataclass(frozen=True)
class Piece:
    """Planes that hold within a box of the scaled inputs, whose outer sides are infinite."""

    low: np.ndarray
    high: np.ndarray
    planes: Planes
    centre: np.ndarray
    """A typical decision. The solver starts with the planes that are highest there."""


@dataclass(frozen=True)
class LearnedLimits:
    """Accepts a point if, in a piece that holds it, each limit's planes leave its margin."""

    inputs: Inputs
    quantities: tuple[Quantity, ...]
    pieces: tuple[Piece, ...]
    margins: np.ndarray
    """For each quantity, as a share of its scale; 0 for a cost."""
    probes: Probes | None = None
    """With envelopes or unknowns: the planes speak of each limit at these uses and outcomes."""
    equations: np.ndarray | None = None
    """Of a policy of a few equations, with shape (equations, inputs + 1): each one's coefficients
    and its right-hand side, in the user's units. They are the first planes of the one piece, with
    their margins, and all its other planes are costs."""

    @property
    def is_limit(self) -> np.ndarray:
        return np.array([quantity.kind != "cost" for quantity in self.quantities], dtype=bool)

    def tightened(self, margin: float = 1.0) -> list[Piece]:
        """The pieces, with this multiple of the margins in their planes."""
        return [replace(p, planes=p.planes.raised(margin * self.margins)) for p in self.pieces]

    def by_equation(self) -> "LearnedLimits":
        """The same policy, in which quantity k is the limit of equation k alone. Costs follow."""
        if self.equations is None:
            return self
        (piece,), count, costs = self.pieces, len(self.equations), np.flatnonzero(~self.is_limit)
        old = np.append(piece.planes.owners[:count], costs)
        owners = np.append(
            np.arange(count), count + costs.searchsorted(piece.planes.owners[count:])
        )
        return replace(
            self,
            quantities=tuple(self.quantities[j] for j in old),
            pieces=(replace(piece, planes=replace(piece.planes, owners=owners)),),
            margins=self.margins[old],
            probes=None,
        )

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Of each quantity at scaled points. Where pieces touch, the more lenient one counts."""
        found = np.full((len(points), len(self.quantities)), np.inf)
        limits, worst = self.is_limit, np.full(len(points), np.inf)
        for piece in self.pieces:
            inside = (points >= piece.low - ON_EDGE) & (points <= piece.high + ON_EDGE)
            rows = np.flatnonzero(inside.all(axis=1))
            excess = piece.planes.excess(points[rows], len(self.quantities))
            here = (excess + self.margins)[:, limits].max(axis=1, initial=-np.inf)
            better = here < worst[rows]
            found[rows[better]], worst[rows[better]] = excess[better], here[better]
        return found

    def rescaled(self, quantities: tuple[Quantity, ...]) -> "LearnedLimits":
        """The same limits, for the same quantities with other scales and centres."""
        pairs = list(zip(self.quantities, quantities, strict=True))
        factors = np.array([old.scale / new.scale for old, new in pairs])
        shifts = np.array([new.excess(np.array(old.bound)) for old, new in pairs])
        pieces = []
        for piece in self.pieces:
            planes, factor = piece.planes, factors[piece.planes.owners]
            planes = Planes(planes.slopes * factor[:, None], planes.offsets * factor, planes.owners)
            pieces.append(replace(piece, planes=planes.raised(shifts)))
        return replace(
            self, quantities=quantities, pieces=tuple(pieces), margins=self.margins * factors
        )

    def corrected(self, rows: pd.DataFrame, rejected: bool | np.ndarray) -> "LearnedLimits":
        """Margins that make up for what failed decisions showed the planes to be wrong by.

        A rejection by a yes or no measures nothing. It moves the verdict's boundary past the point,
        or widens every margin if no such rejection was ever learnt.
        """
        each = enumerate(np.broadcast_to(rejected, len(rows)))
        margins = [self._margins_after(rows.iloc[[row]], bool(no)) for row, no in each]
        wider = np.max(margins, axis=0)
        at = self.inputs.scaled(rows)[np.argmax(margins, axis=0)]
        pieces = (replace(p, planes=p.planes.evened(wider - self.margins, at)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces), margins=wider)

    def _margins_after(self, row: pd.DataFrame, rejected: bool) -> np.ndarray:
        planes, margins = self.excess(self.inputs.scaled(row))[0], self.margins.copy()
        values = row.reindex(columns=[q.column for q in self.quantities])
        explained = False
        for j, value in enumerate(values.to_numpy(float, na_value=np.nan)[0]):
            quantity = self.quantities[j]
            excess = float(quantity.excess(value)) if quantity.kind == "limit" else np.nan
            if (
                rejected
                and quantity.kind == "verdict"
                and planes[j] > -_NEAR_MARGINS * margins[j] - _NEAR_LOGIT
            ):
                margins[j], explained = (
                    _PAST_THE_POINT * max(margins[j], -planes[j]) + _LOGIT_STEP,
                    True,
                )
            elif np.isfinite(excess - planes[j]) and excess > -margins[j]:
                # After one correction the margin is mostly that, and a near miss needs little more.
                spare = _SPARE * margins[j] + min(_MORE_SPARE * margins[j], 2 * abs(excess))
                margins[j] = max(excess - planes[j], 0) + spare + _SPARE * max(excess, 0)
                explained |= bool(excess > 0)
        if not explained:
            margins = np.where(self.margins > 0, 2 * self.margins + _BLIND_STEP, 0.0)
        return margins

    def metrics(self) -> dict[str, float]:
        size: dict[str, float] = {}
        if self.equations is not None:
            terms = np.count_nonzero(self.equations[:, :-1], axis=1)
            size = {"equations": len(terms), "terms": int(terms.max(initial=0))}
        return size | {
            "limits": sum(quantity.kind != "cost" for quantity in self.quantities),
            "pieces": len(self.pieces),
            "planes": sum(len(piece.planes) for piece in self.pieces),
            "binaries": len(self.pieces) if len(self.pieces) > 1 else 0,
        }


def save_limits(limits: LearnedLimits, path: Path) -> dict[str, Any]:
    """Write the arrays, and return the rest as JSON values."""
    arrays = {"low": limits.inputs.low, "high": limits.inputs.high, "margins": limits.margins}
    for number, piece in enumerate(limits.pieces):
        parts = {"low": piece.low, "high": piece.high, "centre": piece.centre, **vars(piece.planes)}
        arrays |= {f"{name}_{number}": values for name, values in parts.items()}
    if limits.equations is not None:
        arrays["equations"] = limits.equations
    if limits.probes:
        parts = {**vars(limits.probes), **vars(limits.probes.basis)}
        arrays |= {f"probes_{name}": values for name, values in parts.items() if name != "basis"}
    np.savez_compressed(path, allow_pickle=False, **arrays)
    return {
        "columns": limits.inputs.names,
        "quantities": [asdict(quantity) for quantity in limits.quantities],
        "pieces": len(limits.pieces),
    }


def load_limits(entry: Mapping[str, Any], path: Path) -> LearnedLimits:
    with np.load(path, allow_pickle=False) as arrays:
        pieces = []
        for n in range(entry["pieces"]):
            planes = Planes(arrays[f"slopes_{n}"], arrays[f"offsets_{n}"], arrays[f"owners_{n}"])
            pieces.append(
                Piece(arrays[f"low_{n}"], arrays[f"high_{n}"], planes, arrays[f"centre_{n}"])
            )
        inputs = Inputs(tuple(entry["columns"]), arrays["low"], arrays["high"])
        quantities = tuple(Quantity(**each) for each in entry["quantities"])
        probes = None
        if "probes_owners" in arrays:
            basis = Basis(*(arrays[f"probes_{field.name}"] for field in fields(Basis)))
            names = [field.name for field in fields(Probes) if field.name != "basis"]
            probes = Probes(basis=basis, **{name: arrays[f"probes_{name}"] for name in names})
        return LearnedLimits(
            inputs, quantities, tuple(pieces), arrays["margins"], probes, arrays.get("equations")
        )
