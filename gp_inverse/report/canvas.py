"""What the plots share. Figures are made without pyplot, which has global state."""

from typing import Any

from matplotlib.figure import Figure

from gp_inverse.errors import InputError
from gp_inverse.result import Result

BLUE, ORANGE, RED, GREY = "#1f6fb2", "#e08a00", "#c62828", "#8a8f98"
# Users' names are shown as they are, and never read as TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 26


def panels(
    rows: int, columns: int, width: float, height: float, heights: list[int] | None = None
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, each of about this size in inches."""
    figure = Figure(figsize=(columns * width + 0.3, rows * height + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, height_ratios=heights)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.xaxis.get_offset_text().set_fontsize(8)
        panel.yaxis.get_offset_text().set_fontsize(8)
    return figure, axes


def label(name: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= _LONGEST_LABEL else f"{text[:15]}\u2026{text[-10:]}"


def require(result: Result, available: bool, what: str) -> None:
    if not available:
        raise InputError(
            f"This result has no {what} to plot ({result.calls} calls, {result.stop_reason})."
        )


def without_fixed(result: Result) -> Result:
    return result if result.is_free.all() else result.with_columns(result.is_free)
