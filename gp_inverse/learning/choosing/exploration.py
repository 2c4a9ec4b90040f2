"""The search for modes apart from the known posterior.

The most promising of many prior draws keep the search wide. Running the other local optima of the
predicted misfit in turn is a multi-start descent. Restarts take over when the best fit is poor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.restarts import restart_points
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.least_squares import descend
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.surrogates.interface import Surrogate


class Survey(NamedTuple):
    """(n, d + g) points worth a run. Optima and restart points come best first."""

    optima: Tensor
    promising: Tensor
    restart: Tensor
    is_open: bool

    @classmethod
    def empty(cls, like: Tensor, *, is_open: bool) -> "Survey":
        return cls(like[:0], like[:0], like[:0], is_open)


def survey(fit: Fit, surrogate: Surrogate, posterior: Tensor, runs: Sequence[Run]) -> Survey:
    """Exploration is open while it has somewhere to go, until it has had its share of runs and
    has stopped finding better ones."""
    space, acquisition, nothing = fit.space, fit.acquisition, posterior[:0]
    if acquisition.optimistic is None:
        return Survey.empty(posterior, is_open=False)
    # The noise levels stay fixed: to an optimist a smaller one is always better.
    levels = space.levels_of(posterior)
    known = space.with_levels(posterior[:1000, : space.dim], levels)
    floor = float(fit.unmasked_log_posterior(known).quantile(0.01)) - tuning.NEGLIGIBLE_DENSITY

    draws = space.with_levels(
        space.parameters.sample(tuning.PRIOR_DRAWS, derive_seed(fit.seed, "gaps")), levels
    )
    promise = fit.masked(lambda points: _promise(fit, points), 0.5)(draws)
    ranked = draws[promise.argsort(descending=True, stable=True)]
    hopeful, promising = (
        ranked[: tuning.PROMISING_DRAWS],
        ranked[_is_worth_a_run(fit, ranked, floor)][: tuning.PROMISING_DRAWS],
    )
    if len(promising) < tuning.PROMISING_DRAWS // 3:
        promising = nothing  # Only the prior's far tails are left.
    optima = nothing if acquisition.residuals is None else _other_optima(fit, known, hopeful, floor)
    if not len(optima) and not len(promising):
        return Survey.empty(posterior, is_open=False)
    if fit.is_stuck and surrogate.explores_throughout:
        restart = restart_points(fit, surrogate, runs)
        if restart is not None:
            return Survey(optima, promising, restart, True)
    explored = sum(run.purpose in (Purpose.EXPLORATION, Purpose.RESTART) for run in runs)
    has_had_its_share = explored >= tuning.exploration_runs(space.dim)
    return Survey(optima, promising, nothing, not has_had_its_share or _is_gaining(fit, known))


def _promise(fit: Fit, points: Tensor) -> Tensor:
    """A log likelihood that is neither cautious nor wildly hopeful."""
    if fit.acquisition.residuals is not None:
        return -fit.acquisition.residuals(points).square().sum(-1) / 2
    assert fit.acquisition.optimistic is not None
    return fit.acquisition.optimistic(points)


def _is_worth_a_run(fit: Fit, points: Tensor, floor: float) -> Tensor:
    """Outside the posterior, where an optimist thinks that the simulator might still fit."""
    assert fit.acquisition.optimistic is not None
    hope = fit.masked(fit.acquisition.optimistic, 0.5)(points) + fit.space.joint.log_prob(points)
    below = fit.unmasked_log_posterior(points)
    # Where the surrogate is sure of itself, the optimist has nothing to add.
    return (
        (hope > floor - tuning.OPTIMISTS_SLACK)
        & (below < floor)
        & (hope > below + tuning.NEGLIGIBLE_DENSITY)
    )


def _other_optima(fit: Fit, known: Tensor, hopeful: Tensor, floor: float) -> Tensor:
    space, prior, guess = fit.space, fit.space.parameters, fit.acquisition.residuals
    assert guess is not None
    # For the descent, the prior is taken as normal in its free coordinates.
    shares = known.new_tensor([0.16, 0.5, 0.84])
    low, centre, high = prior.to_free(prior.reference_draws[:500]).quantile(shares, 0)
    scale, levels = (high - low) / 2, known[0, space.dim :]

    def points_at(standardised: Tensor) -> Tensor:
        return space.with_levels(prior.from_free(centre + scale * standardised)[0], levels)

    ranked = fit.log_posterior.argsort(descending=True, stable=True)
    outside = ranked[
        fit.log_posterior[ranked] < fit.log_posterior.max() - space.dim - tuning.NEGLIGIBLE_DENSITY
    ]
    starts = torch.cat([fit.x[outside[: tuning.DESCENTS * 2 // 3]], hopeful[:, : space.dim]])[
        : tuning.DESCENTS
    ]
    ends = points_at(
        descend(
            lambda z: guess(points_at(z)),
            (prior.to_free(starts) - centre) / scale,
            tuning.DESCENT_STEPS,
        )
    )
    ends = ends[_beyond_a_valley(fit, ends, known) & _is_worth_a_run(fit, ends, floor)]
    ends = ends[fit.unmasked_log_posterior(ends).argsort(descending=True, stable=True)]
    features = space.features(ends)
    return ends[~(torch.cdist(features, features) < tuning.SAME_OPTIMUM).tril(-1).any(-1)]


def _is_gaining(fit: Fit, known: Tensor) -> bool:
    """Whether a recent run beyond a valley was clearly better than all earlier ones there."""
    explorers = [i for i, run in enumerate(fit.successes) if run.purpose == Purpose.EXPLORATION]
    if len(explorers) <= tuning.PATIENCE:
        return False
    apart = _beyond_a_valley(fit, fit.space.with_levels(fit.x, known[0, fit.space.dim :]), known)
    gap = (fit.log_posterior.max() - fit.log_posterior).masked_fill(~apart, torch.inf)
    recent = explorers[-tuning.PATIENCE :]
    return bool(gap[recent].min() + 1 < tuning.GAIN * gap[: recent[0]].min())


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
    return heights[1:-1].amin(0) < torch.minimum(heights[0], heights[-1]) - tuning.VALLEY_DEPTH
