"""The record that ``embed`` leaves on a block, for ``solve`` to check and adapt it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.embedding.boxes import is_classification_tree
from orchestrator.embedding.domain import Domain
from orchestrator.embedding.formulations import Promise
from orchestrator.embedding.inputs import domain_of, present_range, present_value, refuse_unbounded
from orchestrator.embedding.linking import linked
from orchestrator.surrogates import Trees

_VALUE_TOLERANCE = 1e-6  # between `output` and `predict`, as a share of the output's range
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-9  # of the output's size, by the precision of its sum
_WIDE = 200  # times an input's size: the gap of a wider range is over 0.1 % of that size
_WINDOW = 10  # times that size, on each side of zero, to which such a range is narrowed


@dataclass(frozen=True, eq=False)
class Embedded:
    """What the solver needs to check a block's solution, and to adapt the block to new bounds."""

    promise: Promise
    inputs: tuple[Any, ...]
    domain: Domain
    floor: np.ndarray  # imposed by `bounds` and the trust region
    ceiling: np.ndarray
    hull: np.ndarray | None
    output_range: tuple[float, float]

    def agrees(self, block: Any) -> bool:
        point = np.array([present_value(entry) for entry in self.inputs])
        if self.promise.winner is not None:
            return self.promise.predicts_label(point)
        surrogate, (low, high) = self.promise.surrogate, self.output_range
        predicted = surrogate.predict(point)[0]
        single = isinstance(surrogate, Trees) and surrogate.float32_sums
        size = max(abs(low), abs(high), abs(predicted))
        rounding = (_SINGLE_ROUNDING if single else _DOUBLE_ROUNDING) * size
        return abs(block.output.value - predicted) <= _VALUE_TOLERANCE * (high - low) + rounding

    def settle(self, block: Any) -> None:
        encoding = block.encoding if block.encoding.active else block.interim
        if hasattr(encoding, "choice"):
            encoding.choice.settle(self.inputs)

    def outdated(self, limits: Mapping[int, tuple[float, float]]) -> bool:
        now, built = self._present(limits), self.domain
        rounding = 1e-9 * built.gap
        if np.any((now.low < built.low - rounding) | (now.high > built.high + rounding)):
            return True
        if np.any(built.integer & ~now.integer):
            return True
        narrowed = (now.low > built.low) | (now.high < built.high)
        if not narrowed.any():
            return False
        surrogate = self.promise.surrogate
        if not now.span.any() or not isinstance(surrogate, Trees):
            return not now.span.any()
        # A new bound, such as a fixed value, may lie in the gap beside a rule.
        splits = np.flatnonzero((surrogate.feature >= 0) & narrowed[surrogate.feature])
        feature, cuts = surrogate.feature[splits], surrogate.threshold[splits]
        moved = (
            self.promise.margin * self.promise.scale[feature] * is_classification_tree(surrogate)
        )
        return any(
            np.any(np.abs(np.abs(cuts - end[feature]) - moved) <= 2 * built.gap[feature])
            for end in (now.low, now.high)
        )

    def narrowed(self, solved: bool) -> "Embedded | None":
        """For ranges that suit the solution and the splits, if the present ones are far wider."""
        surrogate, domain = self.promise.surrogate, self._present({})
        size = np.abs([present_value(entry) if solved else 0.0 for entry in self.inputs])
        if isinstance(surrogate, Trees):
            splits = (surrogate.feature >= 0) & np.isfinite(surrogate.threshold)
            np.maximum.at(size, surrogate.feature[splits], np.abs(surrogate.threshold[splits]))
        size[size < 1e-30] = 0.0  # LightGBM's splits around zero
        wide = (size > 0) & (_WIDE * size < domain.span) & np.isfinite(domain.span)
        wide &= ~domain.integer | (not isinstance(surrogate, Trees))
        if not wide.any():
            return None
        if not isinstance(surrogate, Trees):  # an input at zero widens a score's range too
            share = (size[wide] / domain.span[wide]).max()
            size, wide = np.where(size > 0, size, share * domain.span), wide | (size == 0)
        reach = np.where(wide, _WINDOW * size, np.inf)
        floor, ceiling = np.maximum(self.floor, -reach), np.minimum(self.ceiling, reach)
        return replace(self, floor=floor, ceiling=ceiling)

    @contextmanager
    def rebuilt(
        self, block: Any, limits: Mapping[int, tuple[float, float]], caution: int
    ) -> Iterator[None]:
        domain = self._present(limits, caution)
        refuse_unbounded(self.inputs, domain.low, domain.high, self.promise.surrogate)
        block.interim, output_range = linked(self.promise, self.inputs, domain, self.hull, block)
        block.encoding.deactivate()
        declared = block.output.bounds if self.promise.winner is None else None
        if declared:  # a bound that the caller has changed stays
            ends = zip(declared, self.output_range, output_range, strict=True)
            block.output.bounds = tuple(new if end == old else end for end, old, new in ends)
        try:
            yield
        finally:
            block.del_component("interim")
            block.encoding.activate()
            if declared:
                block.output.bounds = declared

    def _present(self, limits: Mapping[int, tuple[float, float]], caution: int = 1) -> Domain:
        ranges = [present_range(entry, limits) for entry in self.inputs]
        return domain_of(ranges, self.floor, self.ceiling, caution)
