"""Whether the runs have seen the simulator respond. Runs that never differed are no evidence."""

from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.numerics.randomness import derive_seed


class Flatness(NamedTuple):
    """Where the search must go on.

    Attributes:
        columns: (d,): the parameters to spread new runs over. None of them, if it need not.
        responsive: The (k, d) runs that lie off a plateau, and are worth looking around.
    """

    columns: Tensor
    responsive: Tensor


def flatness(fit: Fit, posterior: Tensor) -> Flatness:
    everywhere, none = torch.ones_like(fit.x[0], dtype=torch.bool), fit.x[:0]
    if fit.never_differed:
        return Flatness(everywhere, none)
    if fit.fits_known_noise:  # No place that was missed can fit much better.
        return Flatness(~everywhere, none)
    responsive = fit.x[~_on_a_high_plateau(fit)]
    if len(responsive) < min(len(fit.x), tuning.responsive_runs(fit.space.dim)):
        return Flatness(everywhere, responsive)
    wanted = tuning.POOR_FIT_SEARCH_RUNS if fit.fits_poorly else tuning.UNJUDGED_SEARCH_RUNS
    idle = idle_parameters(fit, posterior) if len(fit.x) < wanted else ~everywhere
    return Flatness(idle, _responding_to(fit, idle) if idle.any() else none)


def idle_parameters(fit: Fit, posterior: Tensor) -> Tensor:
    """(d,): those that can be drawn afresh from the prior with no effect on the likelihood."""
    space, points = fit.space, posterior[: tuning.IDLE_DRAWS]
    others = space.parameters.sample(len(points), derive_seed(fit.seed, "idle"))
    varied = points.repeat(space.dim, 1, 1)
    for column in range(space.dim):
        varied[column, :, column] = others[:, column]
    log_likelihood = fit.approximation.log_likelihood
    change = log_likelihood(varied.flatten(0, 1)).view(space.dim, -1) - log_likelihood(points)
    return (change.abs() < tuning.IDLE_CHANGE).double().mean(-1) > tuning.IDLE_SHARE


def _responding_to(fit: Fit, idle: Tensor) -> Tensor:
    """The best runs that would have given something else with the best run's `idle` parameters.
    They may be so few, and fit so badly, that the surrogate has passed them over."""
    x = torch.where(idle, fit.x[fit.values.argmax()], fit.x)
    points = fit.space.with_levels(x, fit.levels)
    surprise = (fit.values - fit.approximation.log_likelihood(points)).abs()
    responds = surprise > tuning.SURPRISE + tuning.HOPE * fit.acquisition.uncertainty(points)
    best_first = fit.values[responds].argsort(descending=True, stable=True)
    return fit.x[responds][best_first[: tuning.BEST_RUNS]]


def _on_a_high_plateau(fit: Fit) -> Tensor:
    """The largest set of runs that tie, among those that are about as good as the best."""
    values = fit.values
    ordered = values[values >= values.max() - fit.space.dim - tuning.NEGLIGIBLE_DENSITY].sort()[0]
    ties = torch.searchsorted(ordered, ordered + tuning.TIE, right=True)
    ties = ties - torch.arange(len(ordered), device=ties.device)
    level = ordered[ties.argmax()]
    is_plateau = ties.max() >= min(tuning.PLATEAU_RUNS, len(values))
    return (values >= level) & (values <= level + tuning.TIE) & is_plateau
