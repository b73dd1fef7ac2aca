"""Which sums of terms a linear program can hold, by the rules of disciplined convex programming."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components

from orchestrator.custom.terms import Atom, Interval, Terms, weighted_sum

_FLAT = 1e-10  # of the largest: a smaller eigenvalue of a quadratic form is rounding


@dataclass
class Symbols:
    """The names of one problem: its inputs and outputs, and the atoms that its text has made."""

    ranges: Mapping[str, Interval]
    """Of every decision and instance."""
    decisions: Collection[str]
    atoms: dict[str, Atom] = field(default_factory=dict)

    def varies(self, name: str) -> bool:
        """Whether the solver chooses it, directly or not."""
        if atom := self.atoms.get(name):
            return any(self.varies(n) for terms in atom.arguments for names in terms for n in names)
        return name in self.decisions or name not in self.ranges

    def reach(self, terms: Terms) -> Interval:
        """By interval arithmetic, so it may be too wide."""
        low = high = 0.0
        for names, coefficient in terms.items():
            ends = [self.atoms[n].values if n in self.atoms else self.ranges[n] for n in names]
            corners = [coefficient * float(np.prod(corner)) for corner in product(*ends)]
            low, high = low + min(corners), high + max(corners)
        return low, high

    def atom(self, kind: str, arguments: list[Terms], text: str) -> Terms:
        for name in {name for terms in arguments for names in terms for name in names}:
            if name not in self.ranges and name not in self.atoms:
                raise ValueError(f"{text} is not linear in the output {name}: return it as one")
        ends = [self.reach(terms) for terms in arguments]
        reach = max(low for low, _ in ends), max(high for _, high in ends)
        if kind == "-log" and reach[0] <= 0:
            raise ValueError(f"the argument of {text} can be {reach[0]:g}: keep it above 0")
        # A maximum rises with its arguments, minus a logarithm falls, and a square does both.
        signs = {"max": [1], "-log": [-1], "square": [1, -1]}[kind]
        for terms, sign in product(arguments, signs):
            if any(sum(map(self.varies, names)) > 1 for names in terms):
                raise ValueError(f"{text} holds a product of decisions: write a square as (a) ** 2")
            self._require_signs(terms, sign)
        self.atoms[name := f"#{len(self.atoms)}"] = Atom(kind, tuple(arguments), reach, text)  # type: ignore[arg-type]
        return {(name,): 1.0}

    def convex(self, terms: Terms, sign: int) -> Terms:
        """The terms without products of decisions, if ``sign`` times their sum is convex."""
        if any(sum(map(self.varies, names)) > 1 for names in terms):
            terms = self._as_squares(terms, sign)
        self._require_signs(terms, sign)
        return terms

    def _require_signs(self, terms: Terms, sign: int) -> None:
        for names, coefficient in terms.items():
            for name in (name for name in names if name in self.atoms and self.varies(name)):
                others = tuple(other for other in names if other != name)
                if self.reach({others: sign * coefficient})[0] < 0:
                    raise ValueError(
                        f"{self.atoms[name].text} is not convex where it stands. A cost, or the "
                        "smaller side of a constraint, may add max, abs and squares, and subtract "
                        "min and log. A gain, or the larger side, may do the reverse"
                    )

    def _as_squares(self, terms: Terms, sign: int) -> Terms:
        """A quadratic form is a sum of squares along its eigenvectors."""
        terms = weighted_sum(self._expanded(names, factor) for names, factor in terms.items())
        pairs = {names: c for names, c in terms.items() if sum(map(self.varies, names)) > 1}
        for names in pairs:
            if len(names) > 2 or any(name not in self.decisions for name in names):
                shown = (self.atoms[name].text if name in self.atoms else name for name in names)
                raise ValueError(f"{' * '.join(shown)} is not linear")
        order = list(dict.fromkeys(name for names in pairs for name in names))
        form, place = np.zeros((len(order), len(order))), {name: i for i, name in enumerate(order)}
        for (one, other), coefficient in pairs.items():
            form[place[one], place[other]] += sign * coefficient / 2
        form += form.T
        parts = [(1.0, {names: c for names, c in terms.items() if names not in pairs})]
        count, blocks = connected_components(form != 0)
        for block in (np.flatnonzero(blocks == number) for number in range(count)):
            sizes, axes = np.linalg.eigh(form[np.ix_(block, block)])
            names = tuple(order[i] for i in block)
            text = " * ".join(next((p for p in pairs if p[0] in names and p[0] != p[1]), names * 2))
            if sizes[0] < -_FLAT * np.abs(sizes).max():
                raise ValueError(f"{text} is not linear, nor part of a convex quadratic")
            for size, axis in zip(sizes.tolist(), axes.T.tolist(), strict=True):
                if size > _FLAT * sizes[-1]:
                    along: Terms = {
                        (name,): weight for name, weight in zip(names, axis, strict=True)
                    }
                    parts.append((sign * size, self.atom("square", [along], text)))
        return weighted_sum(parts)

    def _expanded(self, names: tuple[str, ...], factor: float) -> tuple[float, Terms]:
        """A square multiplied out, since a product beside it may be convex only with its help."""
        atom = self.atoms.get(names[0]) if len(names) == 1 else None
        if atom and atom.kind == "square" and all(len(part) <= 1 for part in atom.arguments[0]):
            return factor, multiplied(atom.arguments[0], atom.arguments[0])
        return factor, {names: 1.0}


def multiplied(left: Terms, right: Terms) -> Terms:
    pairs = product(left.items(), right.items())
    return weighted_sum((a, {tuple(sorted(one + other)): b}) for (one, a), (other, b) in pairs)
