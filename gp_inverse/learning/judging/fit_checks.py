"""Warnings about a posterior that may be accurate, but of a problem that was stated wrongly."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.judging.flatness import idle_parameters

_ADVICE = "Check the outputs' units and order, and the prior"


def fit_warnings(fit: Fit, posterior: Tensor, *, converged: bool) -> Iterator[str]:
    """For a posterior that is accurate, or that has stopped improving."""
    so_far = "" if converged else " at any run so far"
    if fit.relative_misfit:
        yield (
            f"The model does not fit the data{so_far}: the best run's residuals are "
            f"{fit.relative_misfit:.3g} times the stated noise. The posterior is then too narrow, "
            f"or a better mode was missed. {_ADVICE}, or infer the noise level."
        )
    if signs := [*_patterns(fit), *_unexplained(fit)]:
        yield (
            f"The model does not fit the data well{so_far}: {'; '.join(signs)}. The posterior may "
            f"be misplaced or too narrow. {_ADVICE}."
        )
    if fit.fits_poorly and (idle := _named(fit, idle_parameters(fit, posterior))):
        yield (
            f"No run near the fit responded to {idle}. If there is a narrow range where the "
            "simulator does, the search has missed it: narrow the prior to that range."
        )
    yield from _levels_in_their_tails(fit, posterior)
    yield from _parameters_in_their_tails(fit, posterior)
    yield from _pressed_bounds(fit, posterior)


def shape_warnings(fit: Fit) -> Iterator[str]:
    """A flat list on either side is read in row order, and cannot be checked."""
    expected = tuple(size for size in fit.space.problem.observation_shape if size != 1)
    for shape in {run.shape for run in fit.successes if run.shape}:
        given = tuple(size for size in shape if size != 1)
        if len(given) > 1 and len(expected) > 1 and given != expected:
            yield (
                f"The simulator's outputs have the shape {shape}, and the observations "
                f"{fit.space.problem.observation_shape}. Both are read in row order, so they are "
                "probably paired wrongly. Transpose one of them."
            )


def _unknown(fit: Fit, key: object) -> str:
    if key == "noise":
        return "noise level"
    return f"noise level of {key!r}" if fit.space.noise is None else f"noise argument {key!r}"


def _named(fit: Fit, chosen: Tensor) -> str:
    return ", ".join(repr(name) for name, pick in zip(fit.space.parameters.names, chosen) if pick)


def _groups(fit: Fit) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each noise group's description, its observations, and whether its level is inferred."""
    problem = fit.space.problem
    group = np.full(problem.output_size, -1)
    if problem.noise_layout is None:
        if problem.has_outputs:
            yield "", ~np.isnan(problem.observed), bool(problem.level_priors)
        return
    group[~np.isnan(problem.observed)] = problem.noise_layout.group
    labels = ["", *("" if n == "noise" else f" of {n!r}" for n in problem.level_priors)]
    for index, label in enumerate(labels):
        if (members := group == index).any():
            yield label, members, index > 0


def _patterns(fit: Fit) -> Iterator[str]:
    if fit.pattern is not None:
        yield f"the residuals follow a pattern (neighbours correlate by {fit.pattern:.2f})"
    elif fit.fits_poorly and fit.is_stuck and not fit.relative_misfit:
        yield "the residuals are smooth, as they often are in a local optimum"


def _unexplained(fit: Fit) -> Iterator[str]:
    """An inferred level as large as the data's own spread."""
    observed = fit.space.problem.observed
    for label, members, is_inferred in _groups(fit):
        if not is_inferred or members.sum() < tuning.LEAST_FOR_A_SPREAD:
            continue
        best = np.asarray(fit.best_run.outputs)[members]
        misfit, spread = np.sqrt(np.mean((best - observed[members]) ** 2)), observed[members].std()
        # Repeated measurements of one quantity have no spread to explain.
        is_constant = all(np.ptp(np.asarray(run.outputs)[members]) == 0 for run in fit.successes)
        if misfit > spread * (1 / tuning.UNEXPLAINED if is_constant else tuning.UNEXPLAINED) > 0:
            yield f"the residuals{label} are {misfit / spread:.2g} times the data's own spread"


def _levels_in_their_tails(fit: Fit, posterior: Tensor) -> Iterator[str]:
    space = fit.space
    for column, label in enumerate(space.problem.level_priors, space.dim):
        draws, level = space.joint.reference_draws[:, column], posterior[:, column].median()
        below = float((draws < level).double().mean())
        # A vague prior has little mass at small levels, and yet does not speak against them.
        is_low = (
            below < tuning.FAR_TAIL
            and _density_ratio(fit, column, level, draws.median()) < tuning.THIN_TAIL
        )
        if is_low or below > 1 - tuning.FAR_TAIL:
            yield (
                f"The inferred {_unknown(fit, label)}, "
                f"{level:.3g}, is far {'below' if is_low else 'above'} what its prior expects "
                f"(about {draws.median():.3g}). {_ADVICE} of the level."
            )


def _parameters_in_their_tails(fit: Fit, posterior: Tensor) -> Iterator[str]:
    """Outputs in the wrong units can fit perfectly, if a parameter scales them."""
    for column, name in enumerate(fit.space.parameters.names):
        draws, value = fit.space.joint.reference_draws[:, column], posterior[:, column].median()
        is_beyond = not draws.min() <= value <= draws.max()
        if is_beyond and _density_ratio(fit, column, value, draws.median()) < tuning.THIN_TAIL:
            yield (
                f"The posterior of {name!r}, near {value:.3g}, is far out in its prior (about "
                f"{draws.median():.3g}). {_ADVICE}."
            )


def _pressed_bounds(fit: Fit, posterior: Tensor) -> Iterator[str]:
    """The draws pile up at an end of the support, and the prior's own do not."""
    joint, dim = fit.space.joint, fit.space.dim
    for column, name in enumerate(joint.names):
        for side, bound in (("lower", joint.lower[column]), ("upper", joint.upper[column])):
            if abs(float(bound)) in (math.inf, math.pi):  # An angle wraps around.
                continue
            ends = [_on_its_scale(fit, column, x) for x in (bound, posterior[:, column])]
            distance = (ends[1] - ends[0]).abs()
            usual = (_on_its_scale(fit, column, joint.reference_draws[:, column]) - ends[0]).abs()
            is_piled = (distance < 0.1 * distance.median()).double().mean() > tuning.PILED_SHARE
            is_steep = distance.mean() < tuning.HALF_NORMAL_MEAN * distance.std()
            if is_piled and is_steep and distance.median() < 0.5 * usual.median():
                what = repr(name) if column < dim else f"the {_unknown(fit, name)}"
                yield (
                    f"The posterior of {what} presses on the {side} bound of its prior, "
                    f"{bound:.6g}. Unless that is a physical limit, widen the prior."
                )


def _on_its_scale(fit: Fit, column: int, values: Tensor) -> Tensor:
    """In logs for a prior that spans decades between two positive ends."""
    joint = fit.space.joint
    is_logarithmic = column in joint.features.logarithmic.tolist()
    return (
        values.log()
        if is_logarithmic and 0 < joint.lower[column] < joint.upper[column] < math.inf
        else values
    )


def _density_ratio(fit: Fit, column: int, value: Tensor, other: Tensor) -> float:
    points = fit.space.joint.reference_draws[:1].repeat(2, 1)
    points[:, column] = torch.stack([value, other])
    return float((-fit.space.joint.log_prob(points).diff()).exp())
