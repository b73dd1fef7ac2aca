"""Text that a spreadsheet would run as a formula is stored behind an apostrophe."""

import pyarrow as pa
import pyarrow.compute as pc

# Text that already starts with apostrophes gets one more, so that reading can undo it exactly.
_FORMULA = r"('*\s*[=+\-@＝＋－＠])"


def defuse(texts: pa.Array) -> pa.Array:
    """Put the apostrophe before each text that needs it.

    >>> defuse(pa.array(["=1+1", "a=b"])).to_pylist()
    ["'=1+1", 'a=b']
    """
    return pc.replace_substring_regex(texts, f"^{_FORMULA}", r"'\1", max_replacements=1)


def restore(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, f"^'{_FORMULA}", r"\1", max_replacements=1)
