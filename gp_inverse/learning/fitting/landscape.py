"""Where points lie in a fit's landscape, as seen from draws of its posterior."""

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit


def floor_of(fit: Fit, posterior: Tensor, levels: Tensor) -> tuple[Tensor, float]:
    """Some of the draws at these noise levels, and the log posterior that carries no mass."""
    known = fit.space.with_levels(posterior[: tuning.KNOWN_DRAWS, : fit.space.dim], levels)
    lowest = float(fit.unmasked_log_posterior(known).quantile(0.01))
    return known, lowest - tuning.NEGLIGIBLE_DENSITY


def runs_in_other_modes(fit: Fit, posterior: Tensor) -> Tensor:
    """The runs that are good enough to lie in the posterior, but apart from all its draws."""
    known, floor = floor_of(fit, posterior, fit.levels)
    good = fit.space.with_levels(fit.x[fit.log_posterior > floor], fit.levels)
    return good[beyond_a_valley(fit, good, known)] if len(good) else good


def height(fit: Fit, points: Tensor) -> Tensor:
    return promise(fit, points) + fit.space.parameters.log_prob(points[:, : fit.space.dim])


def promise(fit: Fit, points: Tensor) -> Tensor:
    """A log likelihood that is neither cautious nor wildly hopeful."""
    if fit.acquisition.residuals is not None:
        return -fit.acquisition.residuals(points).square().sum(-1) / 2
    assert fit.acquisition.optimistic is not None
    return fit.acquisition.optimistic(points)


def beyond_a_valley(fit: Fit, points: Tensor, known: Tensor) -> Tensor:
    """Whether the promise dips on the way from each point to the nearest posterior draw."""
    space = fit.space
    nearest = known[torch.cdist(space.features(points), space.features(known)).argmin(-1)]
    start, end = (space.parameters.to_free(ends[:, : space.dim]) for ends in (points, nearest))
    shares = points.new_tensor([0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0])[:, None, None]
    x = space.parameters.from_free(torch.lerp(start, end, shares).flatten(0, 1))[0]
    heights = height(fit, space.with_levels(x, known[0, space.dim :])).view(len(shares), -1)
    return heights[1:-1].amin(0) < torch.minimum(heights[0], heights[-1]) - tuning.VALLEY_DEPTH
