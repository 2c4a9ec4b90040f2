"""The error that the surrogate itself expects, and how much of it falls on one marginal."""

from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed, make_generator, normal


class ErrorOutlook(NamedTuple):
    """As in `Round`. Both are 0 if the surrogate has no opinion."""

    marginal_share: float = 0.0
    expected_error: float = 0.0


def error_outlook(fit: Fit, posterior: Tensor, limit: float) -> ErrorOutlook:
    """`limit` is the stop rule's, on the error."""
    if fit.scatter is not None:  # The error of a trend is already the expected one, with a margin.
        points = posterior[: 2 * tuning.TREND_DRAWS]
        share = _share(fit, points, fit.scatter.error_covariance(points))
        return ErrorOutlook(share / tuning.LEAST_SURPRISE)
    if fit.acquisition.error_covariance is None:
        return ErrorOutlook()
    points = posterior[: tuning.marginal_draws(posterior.shape[1])]
    errors = fit.acquisition.error_covariance(points)
    expected = _spread(errors, tuning.SCOUT * limit) if fit.acquisition.knows_its_error else 0.0
    return ErrorOutlook(_share(fit, points, errors), expected)


def _spread(errors: Tensor, reach: float) -> float:
    """About their mean, which moves only the evidence. No draw's counts for more than `reach`."""
    variances = errors.diagonal() - 2 * errors.mean(0) + errors.mean()
    return float(variances.nan_to_num(0.0).clamp(0, reach**2).mean().sqrt())


def _share(fit: Fit, points: Tensor, errors: Tensor) -> float:
    """The largest move of a marginal, in its standard deviations, per unit of the error's spread.

    It is the median over errors of this covariance. Reweighting draws by a small error moves each
    statistic by its covariance with that error.
    """
    count, dim = points.shape
    variance = errors.diagonal().mean() - errors.mean()
    scores = torch.special.ndtri((points.argsort(0).argsort(0) + 0.5).to(points) / count)
    # A change of width counts as the shift that gives the same divergence.
    statistics = torch.cat([scores, (scores.square() - 1) / 2], 1)
    statistics = (statistics - statistics.mean(0)) / count
    moves = statistics.T @ errors @ statistics / variance
    if not (variance > 0 and moves.isfinite().all()):
        return 0.0
    sizes, axes = torch.linalg.eigh(moves)
    generator = make_generator(derive_seed(fit.seed, "marginals"), points.device)
    drawn = (
        normal((tuning.PLAUSIBLE_ERRORS, 2 * dim), generator) * sizes.clamp(min=0).sqrt() @ axes.T
    )
    return float(torch.hypot(*drawn.chunk(2, 1)).amax(-1).median())
