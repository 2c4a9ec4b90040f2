"""The fit to the measurements, with a panel for each series."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gp_inverse.report.canvas import AS_TEXT, BLUE, GREY, label, panels, require
from gp_inverse.report.tables import series_of
from gp_inverse.result import Result

MOST_SERIES_DRAWN = 12
_MOST_OBSERVATIONS_DRAWN, _MOST_BARS, _MOST_NAMES = 10_000, 100, 40
_NOISE_WIDTHS = 1.645  # to the 5% and 95% points


def plot_predictive(result: Result) -> Figure:
    """The outputs under the posterior against the measurements, at no further runs.

    Each series has a panel, with its residuals under it. More than 12 are drawn as one.
    """
    require(result, result.predictive.size > 0, "posterior predictive")
    described, series = result.description, series_of(result)
    positions = described.positions
    if len(series) > MOST_SERIES_DRAWN:
        series, positions = [("", np.arange(len(result.observations)))], positions[:0]
    across = 1 if len(series) < 3 else 2
    down = -(-len(series) // across)
    figure, axes = panels(
        2 * down, across, 9.4 / across, 1.9 if across == 1 else 1.5, [2, 1] * down
    )
    for index, (name, places) in enumerate(series):
        row, column = divmod(index, across)
        fit, misfit = axes[2 * row : 2 * row + 2, column]
        shown = places[:: -(-len(places) // _MOST_OBSERVATIONS_DRAWN)]
        x = positions[shown] if len(positions) else shown
        _draw(result, shown, x, fit, misfit, is_an_axis=len(positions) > 0)
        fit.set_ylabel(label(described.with_unit(name)) or "output", **AS_TEXT)
        axis = described.with_unit(described.axis) or "position"
        misfit.set_xlabel(label(axis) if len(positions) else "observation", **AS_TEXT)
    for panel in axes[-2:, len(series) % across or across :].flat:
        panel.set_visible(False)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _draw(
    result: Result, shown: np.ndarray, x: np.ndarray, fit: Any, misfit: Any, *, is_an_axis: bool
) -> None:
    misfit.sharex(fit)
    if x.dtype.kind == "U":
        step = -(-len(x) // _MOST_NAMES)
        names = [label(name) for name in x[::step]]
        misfit.set_xticks(range(0, len(x), step), names, rotation=60, ha="right", **AS_TEXT)
        x, is_an_axis = np.arange(len(x)), False
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(result.observations[shown[order]])]
    shown, x = shown[order], x[order]
    measured, std = result.observations[shown], result.observation_std[shown]
    low, middle, high = result.predictive[:, shown]
    noise = _NOISE_WIDTHS * std
    with_noise = middle - np.hypot(middle - low, noise), middle + np.hypot(high - middle, noise)
    bands = {"90%, with noise": (*with_noise, 0.2), "90%, model alone": (low, high, 0.7)}
    for name, (bottom, top, alpha) in bands.items():
        if len(x) <= _MOST_BARS and not is_an_axis:
            fit.bar(x, top - bottom, 0.8, bottom, color=BLUE, alpha=alpha, label=name)
        else:
            fit.fill_between(x, bottom, top, color=BLUE, alpha=alpha, label=name)
    size = 5 if len(x) <= _MOST_BARS else 1.5
    dots = {"color": "black", "marker": ".", "linestyle": "none", "markersize": size}
    fit.use_sticky_edges = False
    fit.plot(x, measured, label="measured", **dots)
    fit.tick_params(labelbottom=False)
    misfit.axhspan(-2, 2, color=GREY, alpha=0.2, linewidth=0)
    misfit.plot(x, (measured - middle) / std, **dots)
    misfit.set_ylabel("residual\n/ noise", size=8)
    if x.dtype.kind == "M":
        misfit.xaxis.set_major_locator(locator := AutoDateLocator())
        misfit.xaxis.set_major_formatter(ConciseDateFormatter(locator))
