"""Telling a slip of the finger from another name."""

_LONGEST_UNIT = 4


def is_typo(name: str, meant: str) -> bool:
    """Strict, since the names of one grid are much alike: a number, a unit or a phase may differ.

    >>> [is_typo(name, "diesel_2_mw") for name in ("deisel_2_mw", "disel_2_mw", "Diesel2_MW")]
    [True, True, True]
    >>> [is_typo(name, "diesel_2_mw") for name in ("diesel_1_mw", "diesel_2_mwh", "slack_mw")]
    [False, False, False]
    """
    words, others = name.casefold().split("_"), meant.casefold().split("_")
    if "".join(words) == "".join(others):
        return True
    if len(words) != len(others):
        return False
    differing = [at for at, word in enumerate(words) if word != others[at]]
    if len(differing) != 1:
        return False
    (at,) = differing
    short, long = sorted((words[at], others[at]), key=len)
    same = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    a, b = short[same:], long[same:]
    if a[:1].isdigit() or b[:1].isdigit():
        return False
    swapped, dropped = a == b[1::-1] + b[2:], a == b[1:]
    if swapped or (dropped and long[:same].endswith(b[0])):
        return True
    if 0 < at == len(words) - 1 and len(long) <= _LONGEST_UNIT:
        return False
    return (dropped and len(long) > 2) or (a[1:] == b[1:] and len(long) > 3)
