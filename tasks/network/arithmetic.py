"""The arithmetic with which MATLAB case files convert their units, parsed and worked out here.

sum     = product {("+" | "-") product}
product = signed {("*" | "/" | ".*" | "./") signed}
signed  = {"+" | "-"} atom {("^" | ".^") {"+" | "-"} atom}
atom    = number | "(" sum ")" | function "(" sum ")" | name [places]
places  = "(" index "," index ")"
index   = ":" | "[" {number | name} "]" | sum [":" sum]
"""

import re
from collections.abc import Callable

import numpy as np

_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.?\S",
    re.ASCII,
)
_FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "true": 1.0, "false": 0.0}

Lookup = Callable[[str], np.ndarray | None]
"""A variable's value with two dimensions, or None if the file has not assigned the name."""


class NotArithmeticError(Exception):
    """The text is outside the subset. The message says where."""


def evaluate(text: str, lookup: Lookup) -> np.ndarray:
    parser = _Parser(text, lookup)
    return parser.whole(parser.sum)


def assigned(table: np.ndarray, places: str, value: np.ndarray, lookup: Lookup) -> np.ndarray:
    """The table after ``table(rows, columns) = value``."""
    parser = _Parser(places, lookup)
    chosen = parser.whole(lambda: parser.places(table))
    if value.size != 1 and value.shape != chosen.shape:
        raise NotArithmeticError("the two sides differ in size")
    changed = table.copy()
    changed.flat[chosen] = np.broadcast_to(value, chosen.shape)
    return changed


class _Parser:
    def __init__(self, text: str, lookup: Lookup) -> None:
        self._left, self._lookup = _TOKEN.findall(text)[::-1], lookup

    def whole(self, rule: Callable[[], np.ndarray]) -> np.ndarray:
        try:
            with np.errstate(invalid="raise", divide="ignore", over="ignore"):
                value = rule()
        except FloatingPointError:
            raise NotArithmeticError("the result is not a real number") from None
        except RecursionError:
            raise NotArithmeticError("it is nested too deeply") from None
        if self._left:
            raise self._unexpected()
        return value

    def sum(self) -> np.ndarray:
        value = self._product()
        while operator := self._take("+", "-"):
            value = _apply(operator, value, self._product())
        return value

    def places(self, table: np.ndarray) -> np.ndarray:
        """The chosen entries, as positions in the flattened table."""
        self._expect("(")
        rows = self._index(table.shape[0])
        self._expect(",")
        columns = self._index(table.shape[1])
        self._expect(")")
        return rows[:, None] * table.shape[1] + columns

    def _product(self) -> np.ndarray:
        value = self._signed()
        while operator := self._take("*", "/", ".*", "./"):
            value = _apply(operator, value, self._signed())
        return value

    def _signed(self) -> np.ndarray:
        sign, value = self._sign(), self._atom()
        while operator := self._take("^", ".^"):
            value = _apply(operator, value, self._sign() * self._atom())
        return sign * value

    def _sign(self) -> int:
        sign = 1
        while mark := self._take("+", "-"):
            sign *= -1 if mark == "-" else 1
        return sign

    def _atom(self) -> np.ndarray:
        if self._take("("):
            value = self.sum()
            self._expect(")")
            return value
        if not self._left or not re.match(r"\.?\d|[A-Za-z]", self._left[-1], re.ASCII):
            raise self._unexpected()
        word, called = self._left.pop(), self._left[-1:] == ["("]
        if not word[0].isalpha():
            return np.array([[float(word.lower().replace("d", "e"))]])
        if (known := self._lookup(word)) is not None:
            return known.ravel()[self.places(known)] if called else known
        if word in _FUNCTIONS and called:
            return _FUNCTIONS[word](self._atom())
        if word in _CONSTANTS:
            return np.array([[_CONSTANTS[word]]])
        raise NotArithmeticError(f"{word[:40]} is not known")

    def _index(self, size: int) -> np.ndarray:
        if self._take(":"):
            return np.arange(size)
        if self._take("["):
            chosen = []
            while not self._take("]"):
                chosen.append(_position(self._atom(), size))
                self._take(",")
            if not chosen or len(set(chosen)) < len(chosen):
                raise NotArithmeticError("a list of indices is empty or has one twice")
            return np.array(chosen)
        first = _position(self.sum(), size)
        return np.arange(first, 1 + (_position(self.sum(), size) if self._take(":") else first))

    def _take(self, *marks: str) -> str:
        return self._left.pop() if self._left and self._left[-1] in marks else ""

    def _expect(self, mark: str) -> None:
        if not self._take(mark):
            raise self._unexpected()

    def _unexpected(self) -> NotArithmeticError:
        found = f"`{self._left[-1][:40]}` is not expected" if self._left else "it ends too soon"
        return NotArithmeticError(found)


def _position(index: np.ndarray, size: int) -> int:
    if index.size != 1 or not (1 <= index.item() <= size and index.item().is_integer()):
        raise NotArithmeticError(f"an index is not a whole number from 1 to {size}")
    return int(index.item()) - 1


def _apply(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    one, other = left.size == 1, right.size == 1
    by_element = {"*": one or other, "/": other, "^": one and other}
    if not by_element.get(operator, one or other or left.shape == right.shape):
        raise NotArithmeticError(f"`{operator}` does not act element by element here")
    return _OPERATORS[operator[-1]](left, right)
