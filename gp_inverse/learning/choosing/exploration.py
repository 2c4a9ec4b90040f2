"""The search for modes apart from the known posterior.

The most promising of many prior draws keep the search wide. Running the other local optima of the
predicted misfit in turn is a multi-start descent. Restarts take over when the best fit is poor.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.design import filling_the_gaps
from gp_inverse.learning.choosing.restarts import restart_points
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.landscape import beyond_a_valley, floor_of, height, promise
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
    """Exploration is open while it has somewhere to go, until it has had its share of runs, has
    stopped finding better ones, and has no lead that promises one."""
    space, acquisition, nothing = fit.space, fit.acquisition, posterior[:0]
    if acquisition.optimistic is None:
        return Survey.empty(posterior, is_open=False)
    # The noise levels stay fixed: to an optimist a smaller one is always better.
    levels = space.levels_of(posterior)
    known, floor = floor_of(fit, posterior, levels)

    draws = space.with_levels(
        space.parameters.sample(tuning.PRIOR_DRAWS, derive_seed(fit.seed, "gaps")), levels
    )
    promises = fit.masked(partial(promise, fit), 0.5)(draws)
    ranked = draws[promises.argsort(descending=True, stable=True)]
    hopeful, promising = ranked[: tuning.PROMISING_DRAWS], _first_worth_a_run(fit, ranked, floor)
    if len(promising) < tuning.PROMISING_DRAWS // 3:
        promising = nothing  # Only the prior's far tails are left.
    optima = nothing if acquisition.residuals is None else _other_optima(fit, known, hopeful, floor)
    has_somewhere_to_go = len(optima) > 0 or len(promising) > 0
    if has_somewhere_to_go and fit.is_stuck and surrogate.explores_throughout:
        restart = restart_points(fit, surrogate, posterior, runs)
        if restart is not None:
            return Survey(optima, promising, restart, True)
    explored = sum(run.purpose in (Purpose.EXPLORATION, Purpose.RESTART) for run in runs)
    is_open = has_somewhere_to_go and _is_open(fit, optima, known, explored)
    may_fill = not len(promising) and explored < tuning.most_exploration_runs(space.dim)
    if may_fill and len(gaps := _unseen_gaps(fit, draws, known[0], floor)):
        return Survey(optima if is_open else nothing, gaps, nothing, True)
    return Survey(optima, promising, nothing, is_open)


def _unseen_gaps(fit: Fit, draws: Tensor, centre: Tensor, floor: float) -> Tensor:
    """Where a few runs may have made a curved simulator look monotonic. A linear one has none."""
    space, draws = fit.space, draws[: tuning.TESTED_DRAWS]
    if not fit.acquisition.needs_wide_runs:
        return draws[:0]
    depth = (floor - fit.unmasked_log_posterior(draws)).clamp(min=tuning.NEGLIGIBLE_DENSITY)
    if (fit.acquisition.uncertainty(draws) / depth).quantile(0.95) <= tuning.KNOWN_EVERYWHERE:
        return draws[:0]
    x = filling_the_gaps(space.parameters, fit.all_x, centre[: space.dim])
    gaps = space.with_levels(x, centre[space.dim :])
    return gaps[fit.crossing(gaps) < 0.5] if fit.region else gaps


def _is_open(fit: Fit, optima: Tensor, known: Tensor, explored: int) -> bool:
    space = fit.space
    most = tuning.most_exploration_runs(space.dim)
    has_leads = fit.acquisition.residuals is not None
    if explored < (tuning.least_exploration_runs(space.dim) if has_leads else most):
        return True
    apart = beyond_a_valley(fit, space.with_levels(fit.x, known[0, space.dim :]), known)
    gaps = (fit.log_posterior.max() - fit.log_posterior).masked_fill(~apart, torch.inf)
    if explored < most and len(optima):
        promised = height(fit, known).max() - height(fit, optima).max()
        if _gains(promised, gaps.min()):
            return True
    explorers = [i for i, run in enumerate(fit.successes) if run.purpose == Purpose.EXPLORATION]
    recent = explorers[-tuning.PATIENCE :]
    return len(explorers) > len(recent) and _gains(gaps[recent].min(), gaps[: recent[0]].min())


def _gains(gap: Tensor, least_so_far: Tensor) -> bool:
    """Of gaps to the best log posterior, from places beyond a valley."""
    return bool(gap + 1 < tuning.GAIN * least_so_far)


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


def _first_worth_a_run(fit: Fit, ranked: Tensor, floor: float) -> Tensor:
    found = ranked[:0]
    for part in ranked.tensor_split([5 * tuning.PROMISING_DRAWS]):  # The first usually has enough.
        if len(found) < tuning.PROMISING_DRAWS:
            found = torch.cat([found, part[_is_worth_a_run(fit, part, floor)]])
    return found[: tuning.PROMISING_DRAWS]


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
    # A cautious surrogate can put a mode above the floor, and still too low for any draw.
    may_matter = _is_worth_a_run(fit, ends, floor) | (
        fit.masked(fit.unmasked_log_posterior, 0.5)(ends) >= floor
    )
    ends = ends[beyond_a_valley(fit, ends, known) & may_matter]
    ends = ends[fit.unmasked_log_posterior(ends).argsort(descending=True, stable=True)]
    features = space.features(ends)
    return ends[~(torch.cdist(features, features) < tuning.SAME_OPTIMUM).tril(-1).any(-1)]
