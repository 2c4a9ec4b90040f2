"""The search for modes apart from the known posterior.

Running the leads in turn is a multi-start descent on the simulator itself. The most promising of
many prior draws keep the search wide. Restarts take over when the best fit is poor.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.design import filling_the_gaps
from gp_inverse.learning.choosing.leads import Deflation, Leads, deflated_costs, find_leads
from gp_inverse.learning.choosing.restarts import restart_points
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.landscape import Landscape, promise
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
    space, nothing = fit.space, posterior[:0]
    if fit.acquisition.optimistic is None:
        return Survey.empty(posterior, is_open=False)
    land = Landscape(fit, posterior, space.levels_of(posterior))
    draws = space.parameters.sample(tuning.PRIOR_DRAWS, derive_seed(fit.seed, "gaps"))
    draws = space.with_levels(draws, land.levels)
    deflation, leads = Deflation(fit, land.known, draws), Leads(nothing, nothing)
    ranked = _ranked(fit, land, deflation, draws)
    promising = _first_worth_a_run(land, ranked)
    if len(promising) < tuning.PROMISING_DRAWS // 3:
        promising = nothing  # Only the prior's far tails are left.
    if fit.acquisition.residuals is not None:
        leads = Leads(*map(fit.worth_another_try, find_leads(fit, land, deflation, ranked)))
    optima = torch.cat(leads)
    has_somewhere_to_go = len(optima) > 0 or len(promising) > 0
    if has_somewhere_to_go and fit.is_stuck and surrogate.explores_throughout:
        restart = restart_points(fit, surrogate, posterior, runs)
        if restart is not None:
            return Survey(optima, promising, restart, True)
    explored = sum(run.purpose in (Purpose.EXPLORATION, Purpose.RESTART) for run in runs)
    is_open = has_somewhere_to_go and _is_open(fit, land, deflation, leads, explored)
    may_fill = not len(promising) and explored < tuning.most_exploration_runs(space.dim)
    if may_fill and len(gaps := _unseen_gaps(fit, land, draws)):
        return Survey(optima if is_open else nothing, gaps, nothing, True)
    return Survey(optima, promising, nothing, is_open)


def _ranked(fit: Fit, land: Landscape, deflation: Deflation, draws: Tensor) -> Tensor:
    def score(points: Tensor) -> Tensor:
        return -deflated_costs(fit, land, deflation, points)

    scores = fit.masked(score if fit.acquisition.residuals else partial(promise, fit), 0.5)(draws)
    return draws[scores.argsort(descending=True, stable=True)]


def _first_worth_a_run(land: Landscape, ranked: Tensor) -> Tensor:
    found = ranked[:0]
    for part in ranked.tensor_split([5 * tuning.PROMISING_DRAWS]):  # The first usually has enough.
        if len(found) < tuning.PROMISING_DRAWS:
            found = torch.cat([found, part[land.is_worth_a_run(part)]])
    return found[: tuning.PROMISING_DRAWS]


def _unseen_gaps(fit: Fit, land: Landscape, draws: Tensor) -> Tensor:
    """Where a few runs may have made a curved simulator look monotonic. A linear one has none."""
    space, draws = fit.space, draws[: tuning.TESTED_DRAWS]
    if not fit.acquisition.needs_wide_runs:
        return draws[:0]
    depth = (land.floor - fit.unmasked_log_posterior(draws)).clamp(min=tuning.NEGLIGIBLE_DENSITY)
    if (fit.acquisition.uncertainty(draws) / depth).quantile(0.95) <= tuning.KNOWN_EVERYWHERE:
        return draws[:0]
    x = filling_the_gaps(space.parameters, fit.all_x, land.known[0, : space.dim])
    return fit.likely_to_work(space.with_levels(x, land.levels))


def _is_open(fit: Fit, land: Landscape, deflation: Deflation, leads: Leads, explored: int) -> bool:
    space = fit.space
    most = tuning.most_exploration_runs(space.dim)
    if explored < (tuning.least_exploration_runs(space.dim) if fit.acquisition.residuals else most):
        return True
    apart = land.beyond_a_valley(space.with_levels(fit.x, land.levels))
    gaps = (fit.log_posterior.max() - fit.log_posterior).masked_fill(~apart, torch.inf)
    if explored < 2 * most and _gains(land.promised_gaps(leads.rivals), gaps):
        return True
    if explored < most and len(far := leads.far[:1]):
        promised = deflation.gaps(far, land.top_promise - promise(fit, far))
        if _gains(promised, deflation.of_runs):
            return True
    explorers = [i for i, run in enumerate(fit.successes) if run.purpose == Purpose.EXPLORATION]
    recent, gaps = (
        explorers[-tuning.PATIENCE :],
        deflation.of_runs if fit.acquisition.residuals else gaps,
    )
    return len(explorers) > len(recent) and _gains(gaps[recent], gaps[: recent[0]])


def _gains(gaps: Tensor, so_far: Tensor) -> bool:
    return len(gaps) > 0 and bool(gaps.min() + 1 < tuning.GAIN * so_far.min())
