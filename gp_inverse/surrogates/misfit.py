"""Whether the best run fits the data as well as it should, and whether it is still improving."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import scipy.special
import scipy.stats
import torch
from torch import Tensor

from gp_inverse.surrogates.interface import TrainingData

_CHANCE = 1e-4  # that a sound fit is called poor
_DOUBTFUL, _DOUBTFUL_PATIENCE = 0.02, 3  # or doubtful, which must stall so many times as long
# The correlation between neighbouring residuals, less what it reaches with this chance, must exceed
# this floor. Below it, a pattern narrows the posterior by less than a sixth.
_PATTERN_CHANCE, _PATTERN_FLOOR = 1e-3, 0.15
_SMOOTH = 0.6  # a correlation that is worth a restart, even in a series too short to be sure
_ROUGHLY_RIGHT = 1.2  # times the noise
_SHORTEST_SERIES = 10
_INTERLEAVED = 4  # the most series that a flat list is searched for


class _BestFit(NamedTuple):
    """The best run's (k,) residuals. Group 0 has those in units of a noise that is known."""

    residuals: Tensor
    group: Tensor


def _best_fit(data: TrainingData) -> _BestFit | None:
    best = data.log_likelihood.argmax()
    if data.residuals is not None and data.noise_group is not None:
        return _BestFit(data.residuals[best], data.noise_group)
    if data.noise is None or data.outputs is None:
        return None
    scores = data.noise.normal_scores(data.outputs[best][data.is_observed], data.noise_levels)
    return _BestFit(scores, data.noise.group_of() + 1)


def relative_misfit(data: TrainingData, chance: float = _CHANCE) -> float | None:
    """The best run's residuals over the stated noise, if they are too large to be chance.

    An inferred Gaussian level cannot tell, since it grows to fit.
    """
    if (fit := _best_fit(data)) is None:
        return None
    known = fit.residuals[fit.group == 0] if data.noise is None else fit.residuals
    misfit = float(known @ known)
    if not len(known) or misfit < scipy.stats.chi2.isf(chance, len(known)):
        return None
    # Other noise is never quite its model, and among many observations that alone would show.
    size = math.sqrt(misfit / len(known))
    return size if data.noise is None or size > _ROUGHLY_RIGHT else None


def fits_poorly(data: TrainingData) -> bool:
    """The usual sign of a local optimum. With inferred noise: smooth residuals."""
    if (fit := _best_fit(data)) is None:
        return False
    if data.noise is not None:
        # A noise model of the user's choice is meant for real data, which are never quite white.
        return pattern(data) is not None or relative_misfit(data) is not None
    is_smooth = any(
        correlation > _SMOOTH and pairs >= _SHORTEST_SERIES - 1
        for group in fit.group.unique().tolist()
        if group
        for correlation, pairs in _correlations(data, fit, group)
    )
    return is_smooth or relative_misfit(data) is not None


def pattern(data: TrainingData) -> float | None:
    """The largest correlation between the best run's residuals that chance does not explain."""
    if (fit := _best_fit(data)) is None:
        return None
    found = [
        correlation
        for group in fit.group.unique().tolist()
        for correlation, pairs in _correlations(data, fit, group)
        if correlation > _telling_correlation(pairs)
    ]
    return max(found, default=None)


def _telling_correlation(pairs: int) -> float:
    """For white residuals, (1 + r) / (1 - r) follows the F distribution, however few they are."""
    by_chance = math.log(scipy.special.fdtri(pairs, pairs, 1 - _PATTERN_CHANCE)) / 2
    return math.tanh(_PATTERN_FLOOR + by_chance)


def _correlations(data: TrainingData, fit: _BestFit, group: int) -> Iterator[tuple[float, int]]:
    """About zero, with the number of pairs: between neighbours along each axis of the
    observations, and between those of series that a flat list interleaves."""
    best, members = fit.residuals, fit.group == group
    series = best[members]
    pairs = [(series[lag:], series[:-lag]) for lag in range(1, _INTERLEAVED + 1)]
    if len(data.observation_shape) > 1 and data.is_observed is not None:
        grid = best.new_full(data.is_observed.shape, math.nan)
        grid[data.is_observed] = best.masked_fill(~members, math.nan)
        grid = grid.view(data.observation_shape)
        pairs += [
            (along[1:], along[:-1]) for along in (grid.movedim(a, 0) for a in range(grid.ndim))
        ]
    for first, second in pairs:
        both = (first + second).isfinite()
        first, second = first[both], second[both]
        # Residuals far below the stated noise do no harm, whatever their shape.
        size = max(float(first @ first + second @ second) / 2, 0 if group else len(first) / 2)
        if size > 0:
            yield float(first @ second) / size, len(first)


def least_misfit(data: TrainingData) -> float | None:
    """The best run's sum of squared residuals, in units of the noise."""
    if (fit := _best_fit(data)) is None:
        return None
    scaled = fit.residuals
    if data.noise is None:
        scaled = scaled / torch.nn.functional.pad(data.noise_levels, (1, 0), value=1.0)[fit.group]
    return float(scaled @ scaled)


def has_stalled(data: TrainingData, patience: int) -> bool:
    """Whether the last `patience` runs took less than a tenth off the best misfit."""
    if len(data.x) <= patience or (least := least_misfit(data)) is None:
        return False
    misfit = least + 2 * (data.log_likelihood.max() - data.log_likelihood)
    return bool(misfit[-patience:].min() > 0.9 * misfit[:-patience].min())


def is_stuck(data: TrainingData) -> bool:
    """On a poor fit that has stopped improving, or on a doubtful one that has for so long that
    most studies would have converged."""
    patience = 3 * data.x.shape[1] + 8
    if fits_poorly(data):
        return has_stalled(data, patience)
    is_doubtful = relative_misfit(data, _DOUBTFUL) is not None
    return is_doubtful and has_stalled(data, _DOUBTFUL_PATIENCE * patience)
