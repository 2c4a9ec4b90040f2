"""How much of the surrogate's error falls on the marginal that it moves the most."""

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed, make_generator, normal


def marginal_share(fit: Fit, posterior: Tensor) -> float:
    """The largest move of a marginal, in its standard deviations, per unit of the error's spread.

    It is the median over errors that the surrogate finds plausible, and 0 if it has no opinion.
    Reweighting draws by a small error moves each statistic by its covariance with that error.
    """
    if fit.scatter is not None:  # The error of a trend already has a margin.
        points = posterior[: 2 * tuning.TREND_DRAWS]
        return _share(fit, points, fit.scatter.error_covariance(points)) / tuning.LEAST_SURPRISE
    if fit.acquisition.error_covariance is None:
        return 0.0
    points = posterior[: tuning.marginal_draws(posterior.shape[1])]
    return max(tuning.LEAST_SHARE, _share(fit, points, fit.acquisition.error_covariance(points)))


def _share(fit: Fit, points: Tensor, errors: Tensor) -> float:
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
