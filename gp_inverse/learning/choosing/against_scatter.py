"""Where to run a simulator that may scatter: beside earlier runs, and wide of the posterior."""

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed, make_generator, uniform


def twin_points(fit: Fit, posterior: Tensor, count: int) -> Tensor:
    """(count, d + g) points, each a small part of the posterior's width from a run inside it."""
    if not count:
        return posterior[:0]
    space, prior, points = fit.space, fit.space.parameters, fit.space.with_levels(fit.x, fit.levels)
    heights = fit.unmasked_log_posterior(points)
    heights[[row for pair in fit.twins.pairs for row in pair]] = -torch.inf
    partners = points[heights.argsort(descending=True, stable=True)[:count]]
    free = prior.to_free(posterior[: 2 * len(partners), : space.dim])
    steps, starts = (
        tuning.TWIN_STEP * (free[::2] - free[1::2]),
        prior.to_free(partners[:, : space.dim]),
    )

    def at(steps: Tensor) -> Tensor:
        return space.with_levels(prior.from_free(starts + steps)[0], fit.levels)

    # The trend's own change must not pass for scatter.
    trend = fit.acquisition.residuals or (lambda x: fit.approximation.log_likelihood(x)[:, None])
    change = (trend(at(steps)) - trend(partners)).square().sum(-1, keepdim=True) / 2
    allowed = tuning.TREND_SHARE * max(
        fit.twins.variance / 2, tuning.HARMLESS_SCATTER * (space.dim + 1)
    )
    return at(steps * (allowed / change).sqrt().nan_to_num(1.0).clamp(tuning.LEAST_TWIN_STEP, 1))


def informative_points(fit: Fit, posterior: Tensor) -> Tensor:
    """(n, d + g) points, best first, by how much their runs would cut the error over the posterior.

    Under scatter those lie wide of it, where slopes show.
    """
    assert fit.scatter is not None
    space, prior = fit.space, fit.space.parameters
    generator = make_generator(derive_seed(fit.seed, "design"), space.device)
    free = prior.to_free(posterior[:, : space.dim])
    free = free[torch.arange(3 * tuning.DESIGN_CANDIDATES, device=space.device) % len(free)]
    centres, first, second = free.chunk(3)
    reach = tuning.WIDEST_DESIGN * uniform((len(centres), 1), generator) / 2**0.5
    x, log_prior = prior.from_free(centres + reach * (first - second))
    candidates = space.with_levels(x, fit.levels)
    candidates = candidates[(log_prior + fit.reported(candidates)).isfinite()]
    if not len(candidates):
        return candidates
    draws = space.with_levels(posterior[-tuning.DESIGN_DRAWS :, : space.dim], fit.levels)
    return candidates[fit.scatter.design(draws, candidates, tuning.DESIGN_POINTS)]
