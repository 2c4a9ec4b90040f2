"""Where a failing region meets the posterior, and whether that is known well enough."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed, make_generator, uniform
from gp_inverse.runs.records import Purpose, Run


class Boundary(NamedTuple):
    """`probes` are (n, d + g) points that would place it better. There are none once it is."""

    probes: Tensor
    failures_unclear: bool


def examine_boundary(fit: Fit, posterior: Tensor, search: Tensor, runs: Sequence[Run]) -> Boundary:
    if not fit.failed.any():
        return Boundary(posterior[:0], failures_unclear=False)
    floor = fit.unmasked_log_posterior(posterior[:1000]).quantile(0.01)
    points = fit.space.with_levels(fit.all_x, fit.space.levels_of(posterior))
    near = fit.unmasked_log_posterior(points) > floor
    probes = posterior[:0]
    if fit.region:
        probes = _probes(fit, posterior, search, runs, near)
        probes = probes if len(probes) else _inland_probes(fit, posterior, float(floor), near)
    return Boundary(probes, _failures_unclear(fit, near))


def _probes(
    fit: Fit, posterior: Tensor, search: Tensor, runs: Sequence[Run], near: Tensor
) -> Tensor:
    """Only the `runs` that are `near` the posterior say anything about the edge there."""
    crossing = fit.crossing(search)
    band, depth = search[crossing > 0], crossing[crossing > 0]
    if len(band) > tuning.UNDECIDED_SHARE * len(search):
        # Each of these halves the mass between the last success and the first failure.
        return band[(depth - depth.median()).abs().argsort(stable=True)[: len(band) // 2]]
    across = points_across(fit, posterior)
    probed = sum(run.purpose == Purpose.BOUNDARY for run in compress(runs, near.tolist()))
    if not len(across) or probed < tuning.probes_per_edge(fit.space.dim):
        # The edge is sharp where it has been run, but its shape may be wrong elsewhere.
        return across
    # A failure by chance also makes a sharp edge. A true one has more of them just behind it.
    depth, run_depth = fit.crossing(across), fit.crossing(fit.all_x)
    behind = int((near & (run_depth > 0) & (run_depth <= depth.median())).sum())
    scattered = int(fit.region.scattered.sum())
    scatter_rate = (scattered + 0.5) / (scattered + len(fit.x) + 1)
    return (
        across[depth <= depth.median()] if scatter_rate**behind > tuning.BY_CHANCE else across[:0]
    )


def _inland_probes(fit: Fit, posterior: Tensor, floor: float, near: Tensor) -> Tensor:
    """A few failures can condemn much of the prior, part of which works and holds a better mode.
    So the part that might fit is tried, with runs in proportion to its share of the prior."""
    space = fit.space
    if fit.acquisition.optimistic is None:
        return posterior[:0]
    draws = space.parameters.sample(tuning.SEARCH_DRAWS, derive_seed(fit.seed, "inland"))
    draws = space.with_levels(draws, space.levels_of(posterior))
    hope = fit.acquisition.optimistic(draws) + space.joint.log_prob(draws)
    is_hidden = (fit.crossing(draws) > 1) & (fit.unmasked_log_posterior(draws) < floor)
    hidden = draws[is_hidden & (hope > floor - tuning.OPTIMISTS_SLACK)]
    tried = int((~near & (fit.crossing(fit.all_x) >= 1)).sum())
    return hidden[: max(0, int(tuning.INLAND_RUNS * len(hidden) / len(draws)) - tried)]


def points_across(fit: Fit, posterior: Tensor) -> Tensor:
    """Short Metropolis steps that would end in the failing region, if that were allowed.

    There are none unless the region cuts into the posterior.
    """
    start = posterior[:2000]
    moved = start + tuning.CROSSING_STEP / math.sqrt(fit.space.dim) * (
        start.roll(1, 0) - start.roll(2, 0)
    )
    crossed = (fit.crossing(moved) >= 0.5) & fit.space.joint.log_prob(moved).isfinite()
    count, start, moved = len(start), start[crossed], moved[crossed]
    gain = (
        fit.unmasked_log_posterior(moved) - fit.unmasked_log_posterior(start)
        if len(moved)
        else start[:, 0]
    )
    generator = make_generator(derive_seed(fit.seed, "boundary"), fit.space.device)
    accepted = moved[uniform(gain.shape, generator).log() < gain]
    return accepted if len(accepted) > tuning.CROSSING_SHARE * count else accepted[:0]


def _failures_unclear(fit: Fit, near: Tensor) -> bool:
    """A failing region inside the posterior looks like scatter until it has had enough runs."""
    inside = near & (fit.region.scattered | ~fit.failed)
    return bool((inside & fit.failed).any()) and int(inside.sum()) < tuning.runs_to_show_scatter(
        fit.space.dim
    )
