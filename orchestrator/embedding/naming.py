"""Names for variables and rows that any solver's file can hold."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

LONGEST_NAME = 100  # characters, beyond which CBC drops the names of an LP file
_STEM = LONGEST_NAME - 12  # which leaves room for a prefix and a number
_WORDS = {"<=": " le ", ">=": " ge ", "==": " eq ", "!=": " ne ", "<": " lt ", ">": " gt "}
_COMPARISON = re.compile("|".join(_WORDS))
_MINUS = re.compile(r"(?<![\w\])])-")  # a sign, not a hyphen


def plain_name(text: str) -> str:
    """In ASCII letters, digits, underscores, points and round brackets.

    >>> plain_name("voltage_pu[Süd 2] >= -0.95")
    'voltage_pu(Sud_2)_ge_minus_0.95'
    """
    text = _MINUS.sub(" minus ", _COMPARISON.sub(lambda found: _WORDS[found[0]], text))
    letters = unicodedata.normalize("NFKD", text.replace("[", "(").replace("]", ")"))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[\w.()]+", bare, re.ASCII))[:_STEM] or "unnamed"


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """A name that stands twice, or is taken, gets a number behind it.

    >>> distinct(["a", "b", "a", "a_1", "c"], taken=["c"])
    ['a_2', 'b', 'a_3', 'a_1', 'c_1']
    """
    names, taken = list(names), set(taken)
    counts, last, found = Counter(names), Counter[str](), []
    used = taken | set(names)
    for name in names:
        own = name
        while own in used and (counts[name] > 1 or name in taken):
            last[name] += 1
            own = f"{name}_{last[name]}"
        used.add(own)
        found.append(own)
    return found
