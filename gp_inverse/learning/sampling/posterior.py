"""Sampling a fit's posterior, roughly while the study is young and finely near its end."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.landscape import Landscape
from gp_inverse.numerics.randomness import derive_seed, make_generator, permutation
from gp_inverse.smc.evidence import Evidence
from gp_inverse.smc.sampler import Cloud, LogLikelihood, Sampler, SMCSettings


class Posterior(NamedTuple):
    """Shuffled draws of the reported posterior, and of the one that new runs come from."""

    points: Tensor
    search: Tensor
    evidence: Evidence
    autocorrelation: float


def default_settings(dim: int, fine: bool) -> SMCSettings:
    # Rough draws only choose the next runs, and are not worth gradients.
    return SMCSettings(
        chains=max(tuning.TEMPERING_CHAINS, tuning.CHAINS_PER_DIMENSION * dim),
        steps=7 if fine else 5,
        max_stretch=4 if fine else 3,
        max_sweeps=1,
        gradients=fine,
    )


def sample_posterior(
    fit: Fit, settings: SMCSettings | None, last: Tensor | None, *, fine: bool
) -> Posterior:
    """`settings` are the user's, if any. `last` is the posterior of the round before."""
    space, refine, is_rough = fit.space, fine and not settings, not (fine or settings)
    settings = settings or default_settings(space.joint.dim, fine)
    start = fit.acquisition.warm_start
    if start is not None and _is_near(fit, start := start if last is None else last):
        count = tuning.KEPT_POINTS if refine else tuning.KEPT_CANDIDATES
        return polish(fit, start, count, tuning.ROUND_THINNING)
    if start is not None:  # Its calls are dear, and gradients need fewer.
        settings = replace(settings, gradients=True)
    sampler = Sampler(space.joint, settings, derive_seed(fit.seed, "temper"))
    best = space.with_levels(fit.best_x(tuning.BEST_RUNS), fit.levels)
    # Rough draws only choose runs. Other modes are left to exploration, and to the fine rounds.
    may_leap = is_rough and fit.acquisition.residuals and space.dim >= tuning.WARM_START_DIMENSIONS

    def reach(cloud: Cloud, goal: LogLikelihood) -> Cloud:
        if may_leap:
            start = space.with_levels(fit.best_x(1), space.levels_of(sampler.points(cloud)))
            cloud = sampler.leap(cloud, goal, start)
        return sampler.temper(cloud, goal, best)

    cloud = sampler.from_prior()
    if (cheap := fit.acquisition.stand_in) is not None:
        cloud = reach(cloud, fit.masked(cheap, 1.0))
    if len(fit.levels):
        cloud = _at_settled_levels(fit, sampler, cloud, best)
    search = cloud = reach(cloud, fit.search)
    if fit.reported is not fit.search:
        if (
            fit.region
            and (fit.crossing(sampler.points(cloud)) < 0.5).double().mean() < tuning.LEAST_SURVIVORS
        ):
            cloud = sampler.from_prior()  # Nearly all of the cloud is about to be ruled out.
        cloud = reach(cloud, fit.reported)
    if refine:
        if fit.acquisition.residuals:
            cloud = _with_lost_modes(fit, sampler, cloud)
        chains = max(tuning.FINAL_CHAINS, settings.chains)
        cloud = sampler.refine(
            cloud,
            tuning.KEPT_POINTS,
            chains=chains,
            max_thinning=_patience(fit, tuning.ROUND_THINNING),
            memory=tuning.ROUND_MEMORY,
        )
    points = _shuffled(fit, sampler.points(cloud), tuning.KEPT_POINTS)
    search = cloud if fit.reported is fit.search else search
    candidates = _shuffled(fit, sampler.points(search), tuning.KEPT_CANDIDATES)
    evidence = sampler.bridged_evidence(cloud, tuning.ROUND_BRIDGE_DRAWS)
    return Posterior(points, candidates, evidence, cloud.autocorrelation)


def _with_lost_modes(fit: Fit, sampler: Sampler, cloud: Cloud) -> Cloud:
    """Tempering loses a narrow mode, even one that holds a run."""
    for _ in range(tuning.LOST_MODES):
        draws = _shuffled(fit, sampler.points(cloud), tuning.KNOWN_DRAWS)
        if not len(runs := Landscape(fit, draws, fit.levels).runs_in_other_modes()):
            break
        cloud = sampler.planted(cloud, runs[fit.unmasked_log_posterior(runs).argmax()][None])
    return cloud


def _is_near(fit: Fit, points: Tensor) -> bool:
    """Whether chains can start there. Over a normal posterior's own draws its log density has the
    variance d / 2, and over those of one that is k widths away, k^2 more."""
    points = points[: tuning.FINAL_CHAINS // 2]
    heights = fit.reported(points) + fit.space.joint.log_prob(points)
    return bool(heights.var() < tuning.WARM_VARIANCE * fit.space.joint.dim)


def _at_settled_levels(fit: Fit, sampler: Sampler, cloud: Cloud, best: Tensor) -> Cloud:
    """Temper with the noise levels held fixed, and move them by expectation maximisation.

    With free levels, tempering passes through a funnel that the particles cannot follow down.
    """
    levels = fit.levels
    for _ in range(tuning.LEVEL_STEPS):
        cloud = sampler.temper(cloud, partial(_at_levels, fit, levels), best)
        points = sampler.points(cloud)
        previous, levels = levels, _likeliest_levels(fit, points[:: len(points) // 30], levels)
        if (levels / previous).log().abs().max() < tuning.SETTLED_LEVEL:
            break
    return cloud


def _at_levels(fit: Fit, levels: Tensor, points: Tensor) -> Tensor:
    return fit.search(fit.space.with_levels(points[:, : fit.space.dim], levels))


def _likeliest_levels(fit: Fit, points: Tensor, levels: Tensor) -> Tensor:
    """On a grid about the present ones, one level at a time."""
    factors = fit.space.tensor(np.geomspace(0.03, 1 / 0.03, 71))
    levels, x = levels.clone(), points[:, : fit.space.dim]
    for index in range(len(levels)):
        grid = fit.space.with_levels(x, levels).repeat(len(factors), 1, 1)
        grid[..., len(x.T) + index] *= factors[:, None]
        grid = grid.flatten(0, 1)
        scores = (fit.search(grid) + fit.space.joint.log_prob(grid)).view(len(factors), -1)
        levels[index] *= factors[(scores.mean(-1) + factors.log()).argmax()]
    return levels


def polish(
    fit: Fit, points: Tensor, count: int, max_thinning: int = tuning.FINAL_THINNING
) -> Posterior:
    """`count` well-mixed draws of the reported posterior, from rough ones."""
    settings = default_settings(fit.space.joint.dim, fine=True)
    settings = replace(settings, chains=max(tuning.FINAL_CHAINS, settings.chains))
    sampler = Sampler(fit.space.joint, settings, derive_seed(fit.seed, "polish"))
    cloud = sampler.from_points(points, fit.reported)
    thinning = _patience(fit, max_thinning)
    cloud = sampler.refine(cloud, count, chains=settings.chains, max_thinning=thinning)
    draws = _shuffled(fit, sampler.points(cloud), count)
    return Posterior(draws, draws, sampler.bridged_evidence(cloud), cloud.autocorrelation)


def _shuffled(fit: Fit, draws: Tensor, count: int) -> Tensor:
    generator = make_generator(derive_seed(fit.seed, "shuffle"), fit.space.device)
    return draws[permutation(len(draws), generator)[:count]]


def _patience(fit: Fit, usual: int) -> int:
    """A likelihood that needs a cheap stand-in cannot afford long chains."""
    return usual if fit.acquisition.stand_in is None else max(2, usual // 4)
