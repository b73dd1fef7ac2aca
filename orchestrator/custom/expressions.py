"""Linear costs and constraints, read from text. Nothing in the text is ever run."""

import ast
import math
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise, product
from typing import TypeAlias

from orchestrator.errors import suggestion
from orchestrator.simulators.acceptance import plain_operators

# The coefficient of each product of names; the empty product is the constant.
Terms: TypeAlias = dict[tuple[str, ...], float]

_ALLOWED = "use names, numbers, + - * / and brackets"


@dataclass(frozen=True)
class Row:
    """``terms == 0``, or else ``terms <= 0``."""

    terms: Terms
    equality: bool


@dataclass(frozen=True)
class Reader:
    """Linear means linear in decisions and outputs: an instance's value may be a coefficient."""

    decisions: Collection[str]
    instances: Collection[str]
    outputs: Collection[str] = ()

    def expression(self, text: str) -> Terms:
        """
        >>> Reader(["a", "b"], []).expression("2 * (a - b / 4) + 1")
        {('a',): 2.0, ('b',): -0.5, (): 1.0}
        """
        return self._terms(_parse(text))

    def constraint(self, text: str) -> list[Row]:
        """One row for each comparison, so two for ``0 <= a - b <= 5``."""
        node = _parse(text)
        if not isinstance(node, ast.Compare):
            raise ValueError("a constraint needs <=, >= or ==")
        sides = [self._terms(side) for side in (node.left, *node.comparators)]
        rows = []
        for operator, (left, right) in zip(node.ops, pairwise(sides), strict=True):
            if not isinstance(operator, ast.LtE | ast.GtE | ast.Eq):
                raise ValueError("a solver can only keep <=, >= and ==")
            sign = -1.0 if isinstance(operator, ast.GtE) else 1.0
            terms = _sum([(sign, left), (-sign, right)])
            if not any(name in self.decisions for names in terms for name in names):
                raise ValueError("this constraint involves no decision")
            rows.append(Row(terms, isinstance(operator, ast.Eq)))
        return rows

    def _terms(self, node: ast.expr) -> Terms:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _sum([(float(str(value)), {(): 1.0})])
            case ast.Name(id=name):
                return {(self._known(name),): 1.0}
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return _sum([(-1 if isinstance(sign, ast.USub) else 1, self._terms(node.operand))])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                parts = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    parts.append((-1 if isinstance(node.op, ast.Sub) else 1, node.right))
                    node = node.left
                return _sum([(sign, self._terms(part)) for sign, part in [(1, node), *parts[::-1]]])
            case ast.BinOp(op=ast.Mult()):
                return self._product(node)
            case ast.BinOp(op=ast.Div()):
                divisor = self._terms(node.right)
                if list(divisor) != [()]:
                    raise ValueError(f"in {ast.unparse(node)}, divide by a number other than 0")
                return _sum([(1 / divisor[()], self._terms(node.left))])
            case ast.Tuple():
                raise ValueError("write numbers with a decimal point and no commas")
        raise ValueError(f"{ast.unparse(node)[:60]} is not a linear term: {_ALLOWED}")

    def _product(self, node: ast.BinOp) -> Terms:
        parts = []
        for (one, a), (other, b) in product(
            self._terms(node.left).items(), self._terms(node.right).items()
        ):
            names = tuple(sorted(one + other))
            if len(names) > 2 or sum(name not in self.instances for name in names) > 1:
                raise ValueError(f"{' * '.join(names)} is not linear")
            parts.append((a, {names: b}))
        return _sum(parts)

    def _known(self, name: str) -> str:
        known = [*self.decisions, *self.instances, *self.outputs]
        if name not in known:
            hint = suggestion(name, known)
            raise ValueError(f"{name!r} is neither a decision nor an instance. {hint}")
        return name


def names_in(text: str) -> list[str]:
    """
    >>> names_in("a + 2 * (b - a) + c")
    ['a', 'b', 'c']
    """
    found = [node for node in ast.walk(_parse(text)) if isinstance(node, ast.Name)]
    return list(dict.fromkeys(node.id for node in sorted(found, key=lambda node: node.col_offset)))


def _parse(text: str) -> ast.expr:
    try:
        return ast.parse(plain_operators(text), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        bare = re.search(r"(?<![\w.])([\d.]+) ?(?![eE][-+]?\d)([^\W\d]\w*)", text)
        hint = f"write {bare[1]} * {bare[2]}" if bare else _ALLOWED
        raise ValueError(f"cannot read {text[:60]!r}: {hint}") from None


def _sum(parts: list[tuple[float, Terms]]) -> Terms:
    total: Terms = defaultdict(float)
    for factor, terms in parts:
        for names, coefficient in terms.items():
            total[names] += factor * coefficient
    if not all(map(math.isfinite, total.values())):
        raise ValueError("a number is too large")
    return {names: coefficient for names, coefficient in total.items() if coefficient}
