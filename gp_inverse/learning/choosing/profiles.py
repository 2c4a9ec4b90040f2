"""Valleys that lead out of the posterior, followed as a profile likelihood follows them.

Each parameter in turn is held at steps away from the best run, while the others descend on the
predicted residuals. A narrow valley has too little volume for any draw to land in it.
"""

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.leads import centre_and_scale
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.landscape import promise
from gp_inverse.numerics.least_squares import descend
from gp_inverse.numerics.linalg import identity_like


def profile_ends(fit: Fit, posterior: Tensor) -> Tensor:
    """For each parameter and side, the farthest step that is predicted to double the best misfit
    at most. A side on which the posterior reaches the prior's tail has none."""
    space, prior, guess = fit.space, fit.space.parameters, fit.acquisition.residuals
    if guess is None:
        return posterior[:0]
    centre, scale = centre_and_scale(prior)
    shares = posterior.new_tensor([tuning.TAIL, 1 - tuning.TAIL])
    tails = prior.to_free(prior.reference_draws[:500]).quantile(shares, 0)
    best = fit.x[fit.values.argmax()][None]
    cloud = prior.to_free(posterior[: tuning.KNOWN_DRAWS, : space.dim])
    edges, sides = cloud.quantile(cloud.new_tensor([0.01, 0.99]), 0), cloud.new_tensor([[-1], [1]])
    room, shortest = (tails - edges) * sides, cloud.std(0)
    powers = torch.linspace(0, 1, tuning.PROFILE_STEPS).to(cloud)[:, None, None]
    held_at = edges + sides * room * (shortest / room.abs()).clamp(max=1) ** (1 - powers)
    is_held = identity_like(cloud).bool().repeat(2 * tuning.PROFILE_STEPS, 1)
    held_at = (held_at.reshape(-1, 1) - centre) / scale

    def points_at(standardised: Tensor, copies: int) -> Tensor:
        held, values = (rows.repeat_interleave(copies, 0) for rows in (is_held, held_at))
        x = prior.from_free(centre + scale * torch.where(held, values, standardised))[0]
        return space.with_levels(x, fit.levels)

    starts = (prior.to_free(best) - centre) / scale * ~is_held
    ends = descend(lambda z: guess(points_at(z, 1 + space.dim)), starts, tuning.DESCENT_STEPS)
    ends = points_at(ends, 1)
    excess = 2 * (promise(fit, space.with_levels(best, fit.levels)) - promise(fit, ends))
    is_near = (excess <= fit.misfit).view(tuning.PROFILE_STEPS, -1) & (room > 0).flatten()
    is_farthest = is_near & (is_near.cumsum(0) == is_near.sum(0))
    return ends[is_farthest.flatten()]
