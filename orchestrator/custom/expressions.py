"""Costs and constraints, read from text. Nothing in the text is ever run."""

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from orchestrator.contract.calls import Input
from orchestrator.custom.convexity import Symbols, multiplied
from orchestrator.custom.terms import Row, Terms, scaled, weighted_sum
from orchestrator.errors import suggestion
from orchestrator.simulators.acceptance import plain_operators

MOST_TERMS = 2500  # written out in one text; Python's parser gives up at about 3,000
_MOST_PRODUCTS = 250_000  # that multiplying out may give: a full quadratic form of 500 decisions
_MOST_FACTORS = 3  # names in a product, as in price * share * gas_mw
_FUNCTIONS = ("sum", "min", "max", "abs", "log")
_ALLOWED = f"use names, numbers, + - * /, ** 2, brackets and {', '.join(_FUNCTIONS)}"
_TOO_LONG = f"the text is too long or too deeply nested; the most is {MOST_TERMS:,} terms. Use sum"


@dataclass(frozen=True)
class Value:
    """A single number or a vector."""

    items: Sequence[Terms]
    keys: tuple[str, ...] | None = None
    """The elements' names, or None for a single number."""

    def each(self, function: Callable[[Terms], Terms]) -> "Value":
        return Value([function(item) for item in self.items], self.keys)


def positions(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


class Reader:
    """Linear means linear in decisions and outputs: an instance's value may be a coefficient."""

    def __init__(
        self,
        inputs: Collection[Input],
        coefficients: Mapping[str, float | list[float] | dict[str, float]] | None = None,
        outputs: Collection[str] = (),
    ) -> None:
        known = [item for item in inputs if item.role != "unknown"]
        decisions = {item.name for item in known if item.role == "decision"}
        self.symbols = Symbols({item.name: (item.low, item.high) for item in known}, decisions)
        self._unknowns = {item.vector or item.name for item in inputs if item.role == "unknown"}
        self._values = {name: Value([{(name,): 1.0}]) for name in outputs}
        for name in dict.fromkeys(item.vector or item.name for item in known):
            own = [item for item in known if name in (item.vector, item.name)]
            keys = tuple(str(item.key) for item in own) if own[0].vector else None
            self._values[name] = Value([{(item.name,): 1.0} for item in own], keys)
        for name, given in (coefficients or {}).items():
            if isinstance(given, dict):
                self._values[name] = Value([_number(n) for n in given.values()], tuple(given))
            elif isinstance(given, list):
                self._values[name] = Value([_number(n) for n in given], positions(len(given)))
            else:
                self._values[name] = Value([_number(given)])

    def expression(self, text: str, sign: int = 1) -> Terms:
        """A cost, or with the ``sign`` -1 a gain.

        >>> reader = Reader([Input("a", "decision"), Input("b", "decision")])
        >>> reader.expression("2 * (a - b / 4) + 1")
        {('a',): 2.0, ('b',): -0.5, (): 1.0}
        """
        value = self._read(_parse(text))
        if value.keys is not None:
            raise ValueError(f"this is a vector of {len(value.keys)}, and no one number: use sum")
        return self.symbols.convex(value.items[0], sign)

    def constraint(self, text: str) -> list[Row]:
        """A row for each comparison and element, so two for ``0 <= a - b <= 5``."""
        node = _parse(text)
        if not isinstance(node, ast.Compare):
            raise ValueError("a constraint needs <=, >= or ==")
        sides, rows = [self._read(side) for side in (node.left, *node.comparators)], []
        for operator, pair in zip(node.ops, pairwise(sides), strict=True):
            if not isinstance(operator, ast.LtE | ast.GtE | ast.Eq):
                raise ValueError("a solver can only keep <=, >= and ==")
            signs = (-1.0, 1.0) if isinstance(operator, ast.GtE) else (1.0, -1.0)
            found = [t for t in _added(signs, pair, node).items if self._has_decision(t)]
            if not found:
                raise ValueError("this constraint involves no decision")
            for terms in (self.symbols.convex(terms, 1) for terms in found):
                equality = isinstance(operator, ast.Eq)
                rows.append(Row(self.symbols.convex(terms, -1) if equality else terms, equality))
        return rows

    def _has_decision(self, terms: Terms) -> bool:
        return any(self.symbols.varies(name) for names in terms for name in names)

    def _read(self, node: ast.expr) -> Value:
        try:
            return self._value(node)
        except RecursionError:
            raise ValueError(_TOO_LONG) from None

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return Value([_number(float(str(value)))])
            case ast.Name(id=name):
                return self._named(name)
            case ast.List(elts=[_, *_] as parts):
                items = [item for part in parts for item in self._value(part).items]
                return Value(items, positions(len(items)))
            case ast.Subscript():
                return _picked(self._value(node.value), node)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                factor = -1 if isinstance(sign, ast.USub) else 1
                return self._value(node.operand).each(lambda terms: scaled(factor, terms))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                whole, signs, parts = node, [], []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    signs.append(-1.0 if isinstance(node.op, ast.Sub) else 1.0)
                    parts.append(node.right)
                    node = node.left
                values = [self._value(part) for part in [node, *parts[::-1]]]
                return _added([1.0, *signs[::-1]], values, whole)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                keys, pairs = _aligned([self._value(node.left), self._value(node.right)], node)
                return Value([_product(left, right, node) for left, right in pairs], keys)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)):
                return self._value(node.left).each(lambda terms: self._square(terms, node))
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS and node.args:
                return self._called(name, [self._value(part) for part in node.args], node)
            case ast.Tuple():
                raise ValueError("write numbers with a decimal point and no commas")
        raise ValueError(f"{_shown(node)} is not a linear term: {_ALLOWED}")

    def _named(self, name: str) -> Value:
        if name in self._unknowns:
            raise ValueError(
                f"{name!r} is an unknown, which no decision can depend on. Let the simulator "
                "return what matters of it as an output, for `accept` or for the cost"
            )
        if name not in self._values:
            hint = suggestion(name, self._values)
            raise ValueError(f"{name!r} is neither a decision nor an instance. {hint}")
        return self._values[name]

    def _square(self, terms: Terms, node: ast.expr) -> Terms:
        if set(terms) <= {()}:
            return multiplied(terms, terms)
        return self.symbols.atom("square", [terms], _shown(node))

    def _called(self, name: str, values: list[Value], node: ast.expr) -> Value:
        atom, text = self.symbols.atom, _shown(node)
        if name in ("min", "max"):
            sign = 1 if name == "max" else -1
            # Of one vector it is the extreme element, and of several values it is element-wise.
            keys, groups = _aligned(values, node) if len(values) > 1 else (None, [values[0].items])
            largest = [
                atom("max", [scaled(sign, terms) for terms in group], text) for group in groups
            ]
            return Value([scaled(sign, terms) for terms in largest], keys)
        if len(values) > 1:
            raise ValueError(f"in {text}, {name} takes one argument")
        if name == "sum":
            return Value([weighted_sum((1.0, terms) for terms in values[0].items)])
        if name == "abs":
            return values[0].each(lambda terms: atom("max", [terms, scaled(-1, terms)], text))
        return values[0].each(lambda terms: scaled(-1, atom("-log", [terms], text)))


def names_in(text: str) -> list[str]:
    """Those of values, and not of functions or of a vector's elements.

    >>> names_in("a + 2 * sum(b - a) + c[north]")
    ['a', 'b', 'c']
    """
    nodes = list(ast.walk(_parse(text)))
    others = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    others |= {id(node.slice) for node in nodes if isinstance(node, ast.Subscript)}
    found = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in others]
    return list(dict.fromkeys(node.id for node in sorted(found, key=lambda node: node.col_offset)))


@lru_cache(maxsize=64)
def _parse(text: str) -> ast.expr:
    if len(re.findall(r"(?<![\d.][eE])[-+]", text)) >= MOST_TERMS:
        raise ValueError(_TOO_LONG)
    try:
        return ast.parse(plain_operators(text).replace("^", "**"), mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_LONG) from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise ValueError(_TOO_LONG) from None
        bare = re.search(r"(?<![\w.])([\d.]+) ?(?![eE][-+]?\d)([^\W\d]\w*)", text)
        hint = f"write {bare[1]} * {bare[2]}" if bare else _ALLOWED
        raise ValueError(f"cannot read {text[:60]!r}: {hint}") from None


def _shown(node: ast.expr) -> str:
    return ast.unparse(node)[:60]


def _number(value: float) -> Terms:
    return scaled(value, {(): 1.0})


def _aligned(
    values: Sequence[Value], node: ast.expr
) -> tuple[tuple[str, ...] | None, list[Sequence[Terms]]]:
    """The elements that belong together: by name where both have names, and else by position."""
    vectors = [value.keys for value in values if value.keys is not None]
    if not vectors:
        return None, [[value.items[0] for value in values]]
    if len(sizes := sorted({len(keys) for keys in vectors})) > 1:
        raise ValueError(f"{_shown(node)} mixes vectors of {sizes[0]} and {sizes[-1]} elements")
    numbered = positions(sizes[0])
    keys, columns = next((keys for keys in vectors if keys != numbered), numbered), []
    for value in values:
        if value.keys is None or value.keys == numbered:
            columns.append(list(value.items) * (len(keys) // len(value.items)))
        elif odd := sorted(set(keys) ^ set(value.keys)):
            raise ValueError(f"in {_shown(node)}, only one of the vectors has {odd[0]!r}")
        else:
            by_key = dict(zip(value.keys, value.items, strict=True))
            columns.append([by_key[key] for key in keys])
    return keys, list(zip(*columns, strict=True))


def _added(signs: Sequence[float], values: Sequence[Value], node: ast.expr) -> Value:
    keys, groups = _aligned(values, node)
    return Value([weighted_sum(zip(signs, group, strict=True)) for group in groups], keys)


def _product(left: Terms, right: Terms, node: ast.BinOp) -> Terms:
    if isinstance(node.op, ast.Div):
        if list(right) != [()]:
            raise ValueError(f"in {_shown(node)}, divide by a number other than 0")
        return scaled(1 / right[()], left)
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise ValueError(f"{_shown(node)} has too many terms; the most is {_MOST_PRODUCTS:,}")
    terms = multiplied(left, right)
    for names in terms:
        if len(names) > _MOST_FACTORS:
            raise ValueError(f"{_shown(node)} is not linear")
    return terms


def _picked(value: Value, node: ast.Subscript) -> Value:
    """An element by its name or its position, or a run of elements such as ``[0:5]``."""
    if value.keys is None:
        raise ValueError(f"in {_shown(node)}, {_shown(node.value)} is no vector")
    written = ast.unparse(node.slice).strip("'")
    if written in value.keys:
        return Value([value.items[value.keys.index(written)]])
    if ends := re.fullmatch(r"(\d*):(\d*)", written):
        first, last = int(ends[1] or 0), int(ends[2] or len(value.keys))
        if first < last <= len(value.keys):
            named = value.keys != positions(len(value.keys))
            keys = value.keys[first:last] if named else positions(last - first)
            return Value(value.items[first:last], keys)
    hint = suggestion(written, value.keys, "It has")
    raise ValueError(f"{_shown(node.value)} has no element {written!r}. {hint}")
