"""Refusing a table that is too large, before any time is spent on its cells."""

import re

from gp_inverse.limits import MAX_OBSERVATIONS, check_limit

_ROW_OF_NUMBERS = re.compile(r"^(?![#%!/])[^\n]*?(?<![^\W_])\d", re.MULTILINE)
_NUMBER = re.compile(r"\d[^\s,;|]*")


def check_size(text: str, columns: int | None) -> None:
    """`columns` are read from each row. With None, every number is."""
    lines = text.count("\n") + 1
    if len(text) < 2 * MAX_OBSERVATIONS / (columns or 1):
        return
    if lines * (columns or 1) > MAX_OBSERVATIONS:
        rows = _count(_ROW_OF_NUMBERS, text)
        check_limit("values or more", rows * (columns or 1), MAX_OBSERVATIONS)
    if columns is None or lines < 5:  # A table may be one long row.
        check_limit("values or more", _count(_NUMBER, text), MAX_OBSERVATIONS)


def _count(pattern: re.Pattern[str], text: str) -> int:
    """Up to just past the limit."""
    return sum(1 for _ in zip(range(MAX_OBSERVATIONS + 1), pattern.finditer(text)))
