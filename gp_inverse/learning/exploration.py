"""The search for modes apart from the known posterior.

*Gaps* are the most promising of many prior draws, and keep the search wide. *Leads* are the other
local optima of the surrogate's best guess: running them in turn is a multi-start descent.
*Restarts* take over when the best fit so far is poor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning.fit import Fit
from gp_inverse.learning.restarts import restart_points
from gp_inverse.numerics.least_squares import descend
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.surrogates.interface import Surrogate

_PRIOR_DRAWS, _HOPEFUL = 4000, 60
_STARTS = 36
_MARGIN = 5.0  # nats below the posterior's least likely draws
_SLACK = 30.0  # for the optimist, since the surrogate errs most where it has seen least
_VALLEY_DEPTH = 2.0
_PATIENCE = 8
_SAME_PLACE = 0.15  # in prior standard deviations


class Survey(NamedTuple):
    """(n, d + g) points worth a run. Leads and restart points come best first."""

    leads: Tensor
    gaps: Tensor
    restart: Tensor
    is_open: bool

    @classmethod
    def empty(cls, like: Tensor, *, is_open: bool) -> "Survey":
        return cls(like[:0], like[:0], like[:0], is_open)


def survey(fit: Fit, surrogate: Surrogate, posterior: Tensor, runs: Sequence[Run]) -> Survey:
    """Exploration is open while it has somewhere to go, until it has had its share of runs and
    has stopped finding better ones."""
    space, approximation, nothing = fit.space, fit.approximation, posterior[:0]
    if approximation.exploration is None:
        return Survey.empty(posterior, is_open=False)
    # The noise levels stay fixed: to an optimist a smaller one is always better.
    levels = space.levels_of(posterior)
    known = space.with_levels(posterior[:1000, : space.dim], levels)
    floor = float(fit.unmasked_log_posterior(known).quantile(0.01)) - _MARGIN

    draws = space.with_levels(
        space.parameters.sample(_PRIOR_DRAWS, derive_seed(fit.seed, "gaps")), levels
    )
    promise = fit.masked(lambda points: _promise(fit, points), 0.5)(draws)
    ranked = draws[promise.argsort(descending=True, stable=True)]
    hopeful, gaps = ranked[:_HOPEFUL], ranked[_is_worth_a_run(fit, ranked, floor)][:_HOPEFUL]
    if len(gaps) < _HOPEFUL // 3:
        gaps = nothing  # Only the prior's far tails are left.
    leads = nothing if approximation.best_guess is None else _leads(fit, known, hopeful, floor)
    if not len(leads) and not len(gaps):
        return Survey.empty(posterior, is_open=False)
    if fit.is_stuck and surrogate.explores_throughout:
        restart = restart_points(fit, surrogate, runs)
        if restart is not None:
            return Survey(leads, gaps, restart, True)
    explored = sum(run.purpose in (Purpose.EXPLORATION, Purpose.RESTART) for run in runs)
    has_had_its_share = explored >= min(12 + 4 * space.dim, 32)
    return Survey(leads, gaps, nothing, not has_had_its_share or _is_gaining(fit, known))


def _promise(fit: Fit, points: Tensor) -> Tensor:
    """A log likelihood that is neither cautious nor wildly hopeful."""
    if fit.approximation.best_guess is not None:
        return -fit.approximation.best_guess(points).square().sum(-1) / 2
    assert fit.approximation.exploration is not None
    return fit.approximation.exploration(points)


def _is_worth_a_run(fit: Fit, points: Tensor, floor: float) -> Tensor:
    """Outside the posterior, where an optimist thinks that the simulator might still fit."""
    assert fit.approximation.exploration is not None
    hope = fit.masked(fit.approximation.exploration, 0.5)(points) + fit.space.joint.log_prob(points)
    below = fit.unmasked_log_posterior(points)
    # Where the surrogate is sure of itself, the optimist has nothing to add.
    return (hope > floor - _SLACK) & (below < floor) & (hope > below + _MARGIN)


def _leads(fit: Fit, known: Tensor, hopeful: Tensor, floor: float) -> Tensor:
    space, prior, guess = fit.space, fit.space.parameters, fit.approximation.best_guess
    assert guess is not None
    # For the descent, the prior is taken as normal in its free coordinates.
    shares = known.new_tensor([0.16, 0.5, 0.84])
    low, centre, high = prior.to_free(prior.reference_draws[:500]).quantile(shares, 0)
    scale, levels = (high - low) / 2, known[0, space.dim :]

    def points_at(standardised: Tensor) -> Tensor:
        return space.with_levels(prior.from_free(centre + scale * standardised)[0], levels)

    ranked = fit.log_posterior.argsort(descending=True, stable=True)
    outside = ranked[fit.log_posterior[ranked] < fit.log_posterior.max() - space.dim - _MARGIN]
    starts = torch.cat([fit.x[outside[: _STARTS * 2 // 3]], hopeful[:, : space.dim]])[:_STARTS]
    ends = points_at(
        descend(lambda z: guess(points_at(z)), (prior.to_free(starts) - centre) / scale, 12)
    )
    ends = ends[_beyond_a_valley(fit, ends, known) & _is_worth_a_run(fit, ends, floor)]
    ends = ends[fit.unmasked_log_posterior(ends).argsort(descending=True, stable=True)]
    features = space.features(ends)
    return ends[~(torch.cdist(features, features) < _SAME_PLACE).tril(-1).any(-1)]


def _is_gaining(fit: Fit, known: Tensor) -> bool:
    """Whether a recent run beyond a valley was clearly better than all earlier ones there."""
    explorers = [i for i, run in enumerate(fit.successes) if run.purpose == Purpose.EXPLORATION]
    if len(explorers) <= _PATIENCE:
        return False
    apart = _beyond_a_valley(fit, fit.space.with_levels(fit.x, known[0, fit.space.dim :]), known)
    gap = (fit.log_posterior.max() - fit.log_posterior).masked_fill(~apart, torch.inf)
    recent = explorers[-_PATIENCE:]
    return bool(gap[recent].min() + 1 < 0.7 * gap[: recent[0]].min())


def _beyond_a_valley(fit: Fit, points: Tensor, known: Tensor) -> Tensor:
    """Whether the promise dips on the way from each point to the nearest posterior draw."""
    space = fit.space
    nearest = known[torch.cdist(space.features(points), space.features(known)).argmin(-1)]
    start, end = (space.parameters.to_free(ends[:, : space.dim]) for ends in (points, nearest))
    shares = points.new_tensor([0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0])[:, None, None]
    x = space.parameters.from_free(torch.lerp(start, end, shares).flatten(0, 1))[0]
    heights = _promise(
        fit, space.with_levels(x, known[0, space.dim :])
    ) + space.parameters.log_prob(x)
    heights = heights.view(len(shares), -1)
    return heights[1:-1].amin(0) < torch.minimum(heights[0], heights[-1]) - _VALLEY_DEPTH
