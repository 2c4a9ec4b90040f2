"""Where to run while the runs say nothing: most have failed, or most have given the same."""

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.space import Space
from gp_inverse.numerics.randomness import derive_seed, make_generator, normal


def search_points(
    space: Space,
    visited: Tensor,
    responsive: Tensor,
    count: int,
    seed: int,
    *,
    columns: Tensor | None = None,
    around: Tensor | None = None,
) -> Tensor:
    """(count, d) points. Every other one is near one of the `responsive` runs, if there are any.

    The rest fill the prior's widest gaps between the `visited` points, along `columns`. Their other
    columns come from the draws `around`.
    """
    draws = space.parameters.sample(max(tuning.SEARCH_DRAWS, 2 * count), seed)
    if columns is not None and around is not None:
        rows = torch.arange(len(draws), device=draws.device) % len(around)
        draws = torch.where(columns, draws, around[rows])
        draws = draws[space.parameters.log_prob(draws).isfinite()]
    points = draws[_farthest_first(space, draws, visited, count, columns)]
    if len(responsive):
        near = _nearby(space, responsive, visited, (count + 1) // 2, seed)
        allowed = space.parameters.log_prob(near).isfinite()[:, None]
        points[::2] = torch.where(allowed, near, points[::2])
    return points


def _farthest_first(
    space: Space, draws: Tensor, visited: Tensor, count: int, columns: Tensor | None
) -> list[int]:
    """Distances are in quantiles of the prior, so that equal gaps hold equal mass."""
    ordered = space.parameters.reference_draws.T.sort()[0].contiguous()
    weight = 1.0 if columns is None else columns.double()
    places, taken = (
        torch.searchsorted(ordered, x.T.contiguous()).T.double() * weight for x in (draws, visited)
    )
    # Distances from the faces count too, or the corners would take every run.
    walls = torch.minimum(places, ordered.shape[1] - places)
    walls = walls if columns is None else walls[:, columns]
    clearance = 2 * walls.norm(dim=-1)
    clearance = torch.minimum(clearance, torch.cdist(places, taken).amin(-1))
    picks = []
    for _ in range(count):
        picks.append(pick := int(clearance.argmax()))
        clearance = torch.minimum(clearance, (places - places[pick]).norm(dim=-1))
        clearance[pick] = -1.0
    return picks


def _nearby(space: Space, centres: Tensor, visited: Tensor, count: int, seed: int) -> Tensor:
    """Random steps from the centres in turn, about as long as the way to the nearest other run."""
    prior, generator = space.parameters, make_generator(derive_seed(seed, "near"), space.device)
    low, high = prior.to_free(prior.reference_draws).quantile(centres.new_tensor([0.16, 0.84]), 0)
    scale = (high - low) / 2
    starts = prior.to_free(centres)[
        (torch.arange(count, device=space.device) + seed) % len(centres)
    ]
    distances = torch.cdist(starts / scale, prior.to_free(visited) / scale)
    reach = distances.masked_fill(distances < 1e-6, torch.inf).amin(-1, keepdim=True).clamp(max=1)
    steps = normal(starts.shape, generator) * scale * reach / space.dim**0.5
    return prior.from_free(starts + steps)[0]
