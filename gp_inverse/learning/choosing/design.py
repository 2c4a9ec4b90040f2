"""Runs that span the range of each parameter's prior.

A few plain draws often all fall on one side of a kink or a turning point. The simulator then looks
linear, and nothing hints at a mode on the other side.
"""

from statistics import NormalDist

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.numerics.linalg import identity_like
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.prior.prior import Prior


def reaching_the_tails(prior: Prior, visited: Tensor, count: int, seed: int) -> Tensor:
    """(count, d) prior draws. The last few are picked for the tails that no other point is in."""
    points = prior.sample(count, seed)
    pool = prior.sample(tuning.SEARCH_DRAWS, derive_seed(seed, "tails"))
    # The very ends say little about the rest, and are where simulators blow up.
    offers = _tails(prior, pool, tuning.TAIL) & ~_tails(prior, pool, tuning.FARTHEST_TAIL)
    for kept in range(count, count // 2 - 1, -1):
        missed = ~_tails(prior, torch.cat([visited, points[:kept]]), tuning.TAIL).any(0)
        for row in range(kept, count):
            pick = (offers & missed).sum(-1).argmax()
            if (offers[pick] & missed).any():
                points[row], missed = pool[pick], missed & ~offers[pick]
        if not missed.any():
            break
    return points


def filling_the_gaps(prior: Prior, visited: Tensor, centre: Tensor) -> Tensor:
    """For each parameter in which `visited` leaves a wide gap, `centre` moved into its widest.

    Were several moved at once, a surprise could be blamed on the wrong one.
    """
    draws = prior.reference_draws[: tuning.SEARCH_DRAWS]
    places = _normal_scores(prior, draws)
    clearance = (places.abs() < -NormalDist().inv_cdf(tuning.TAIL)).to(places)
    for place in _normal_scores(prior, visited):
        clearance = torch.minimum(clearance, (places - place).abs())
    widest, rows = clearance.max(0)
    points = torch.where(identity_like(draws).bool(), draws[rows], centre)
    return points[(2 * widest > tuning.WIDEST_GAP) & prior.log_prob(points).isfinite()]


def _normal_scores(prior: Prior, x: Tensor) -> Tensor:
    ordered = prior.reference_draws.T.sort()[0].contiguous()
    ranks = torch.searchsorted(ordered, x.T.contiguous()).T.to(x)
    return torch.special.ndtri((ranks + 0.5) / (ordered.shape[1] + 1))


def _tails(prior: Prior, x: Tensor, share: float) -> Tensor:
    """(n, 2d): whether each coordinate is in the lowest `share` of its prior, then the highest."""
    low, high = prior.reference_draws.quantile(x.new_tensor([share, 1 - share]), 0)
    return torch.cat([x < low, x > high], -1)
