"""What the commands print."""

import sys
from collections.abc import Iterator, Sequence

import numpy as np

from gp_inverse.tables.table import Skipped

_FEW_LINES = 12


def say(text: str) -> None:
    """Names and paths may hold characters that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def glimpse(values: np.ndarray) -> str:
    if len(values) > 8:
        return f"{glimpse(values[:5])}, ..., {glimpse(values[-2:])}"
    return ", ".join(f"{value:.6g}" for value in values)


def list_skipped(file: str, skipped: Sequence[Skipped]) -> None:
    """Each with its line. Many that have one reason share an entry."""
    by_reason: dict[str, list[Skipped]] = {}
    for entry in skipped:
        by_reason.setdefault(entry.reason, []).append(entry)
    entries: list[list[Skipped]] = []
    for alike in by_reason.values():
        entries += [alike] if len(alike) > _FEW_LINES else [[entry] for entry in alike]
    for alike in sorted(entries):
        first, lines = alike[0], ", ".join(_stretches([entry.line for entry in alike]))
        where, example = ("lines", " such as") if len(alike) > 1 else ("line", "")
        say(f"Skipped in {file}, {where} {lines} ({first.reason}):{example} {first.text[:70]!r}")


def _stretches(lines: list[int]) -> Iterator[str]:
    for stretch in np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1):
        yield str(stretch[0]) if len(stretch) == 1 else f"{stretch[0]}-{stretch[-1]}"
