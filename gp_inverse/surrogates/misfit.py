"""Whether the best run fits the data as well as it should, and whether it is still improving."""

import math

import scipy.stats
import torch

from gp_inverse.surrogates.interface import TrainingData

_CHANCE = 1e-4
_SMOOTH = 0.6  # a correlation between neighbouring residuals that noise does not explain


def relative_misfit(data: TrainingData) -> float | None:
    """The best run's residuals over the stated noise, if they are too large to be chance.

    Only observations of known noise can tell: an inferred level grows to fit.
    """
    if data.residuals is None or data.noise_group is None:
        return None
    known = data.residuals[data.log_likelihood.argmax(), data.noise_group == 0]
    misfit = float(known @ known)
    if not len(known) or misfit < scipy.stats.chi2.isf(_CHANCE, len(known)):
        return None
    return math.sqrt(misfit / len(known))


def fits_poorly(data: TrainingData) -> bool:
    """The usual sign of a local optimum. With inferred noise: a pattern in the residuals."""
    if data.residuals is None or data.noise_group is None:
        return False
    best = data.residuals[data.log_likelihood.argmax()]
    for group in range(1, len(data.noise_levels) + 1):
        series = best[data.noise_group == group]
        if len(series) > 9 and series[1:] @ series[:-1] > _SMOOTH * (series @ series):
            return True
    return relative_misfit(data) is not None


def has_stalled(data: TrainingData, patience: int) -> bool:
    """Whether the last `patience` runs took less than a tenth off the best misfit."""
    if data.residuals is None or data.noise_group is None or len(data.x) <= patience:
        return False
    std = torch.nn.functional.pad(data.noise_levels, (1, 0), value=1.0)[data.noise_group]
    misfit = data.residuals.square() @ std.pow(-2)
    return bool(misfit[-patience:].min() > 0.9 * misfit[:-patience].min())


def is_stuck(data: TrainingData) -> bool:
    """On a poor fit that has stopped improving."""
    return fits_poorly(data) and has_stalled(data, 3 * data.x.shape[1] + 8)
