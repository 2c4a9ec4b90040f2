"""Fresh descents from the prior, for a study that has stalled on a poor fit.

A surrogate that has been tuned to one basin seldom finds its way out. So each restart has a
surrogate of its own, which sees only that restart's runs. The study's surrogate sees them all.
"""

from collections.abc import Sequence

from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed, make_generator, permutation
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.smc.sampler import Sampler, SMCSettings
from gp_inverse.surrogates.interface import Surrogate
from gp_inverse.surrogates.misfit import has_stalled
from gp_inverse.surrogates.released_hooks import acquisition_of


def restart_points(fit: Fit, surrogate: Surrogate, runs: Sequence[Run]) -> Tensor | None:
    """The next (n, d + g) points of the present restart, best first. None once all are over."""
    space, count = fit.space, max(8, fit.space.dim)
    initial = space.dim + 2
    if sum(run.purpose == Purpose.RESTART for run in runs) >= tuning.MOST_RESTART_RUNS:
        return None
    finished, current = 0, []
    for run in (run for run in fit.successes if run.purpose == Purpose.RESTART):
        current.append(run)
        if len(current) >= 2 * initial and has_stalled(
            space.training_data(current, fit.levels), 2 * initial
        ):
            finished, current = finished + 1, []
    if finished >= tuning.RESTARTS:
        return None
    seed = derive_seed(fit.seed, "restart")
    if len(current) < initial:
        draws = space.with_levels(space.parameters.sample(20 * count, seed), fit.levels)
        return (draws[fit.crossing(draws) < 0.5] if fit.region else draws)[:count]

    data = space.training_data(current, fit.levels)
    own = surrogate.fit(data, surrogate.fit(data, {}, seed).memory, seed)
    acquisition = acquisition_of(own)
    goal = fit.masked(acquisition.search or own.log_likelihood, 0.5)
    settings = SMCSettings(
        chains=max(200, 10 * space.dim), steps=4, max_stretch=2, max_sweeps=1, ess_fraction=0.3
    )
    sampler = Sampler(space.parameters, settings, seed)
    x = sampler.points(
        sampler.temper(sampler.from_prior(), lambda x: goal(space.with_levels(x, fit.levels)))
    )
    pool = space.with_levels(
        x[permutation(len(x), make_generator(seed, space.device))[: 2 * count]], fit.levels
    )
    return pool[list(acquisition.select(pool, count, x[:0]))]
