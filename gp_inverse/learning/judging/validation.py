"""The test on fresh runs: each was predicted by a fit that had not seen it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.landscape import Landscape
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.result import Round
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.surrogates.interface import Approximation, Surrogate
from gp_inverse.surrogates.released_hooks import acquisition_of
from gp_inverse.surrogates.scatter import scatter_of


class Accuracy(NamedTuple):
    """The spread of the log likelihood's error, and how many fresh runs that stands on."""

    error: float
    fresh_runs: int


def check_fresh_runs(
    state: State, fit: Fit, runs: Sequence[Run], levels: Tensor, limit: float
) -> tuple[Tensor, Snapshot | None]:
    """`state.checks` with the new runs added, and the posterior that now stands confirmed."""
    space, seen, number = fit.space, set(state.latest.runs), state.latest.number + 1
    fresh = [run for run in runs if run.index not in seen and space.succeeded(run)]
    if not fresh:
        return state.checks, state.confirmed
    data = space.training_data(fresh, levels)
    true = data.log_likelihood
    rows = _rows(number, fit.approximation, space.with_levels(data.x, levels), true, limit)
    predicted = rows[:, 1]
    drawn = space.tensor([run.purpose == Purpose.POSTERIOR for run in fresh]).bool()
    checks = torch.cat([state.checks, rows[drawn]])

    best = space.training_data([fit.successes[int(fit.log_posterior.argmax())]], levels)
    height = best.log_likelihood + space.parameters.log_prob(best.x)
    rivals = true + space.parameters.log_prob(data.x) > height - space.dim - tuning.SURPRISE
    if (rivals & (true > predicted + tuning.SURPRISE + 3 * rows[:, 4])).any():
        return checks, None
    newest = recent_errors(checks, number, 3)
    borne_out = len(newest) >= 3 and spread(newest) < tuning.CLOSE * limit
    return checks, state.latest if borne_out and drawn.any() else state.confirmed


def is_borne_out(state: State) -> bool:
    """Whether the latest posterior draws agreed with their fit. Rounds that only explored may
    have come since, if they left the posterior where it was."""
    if state.confirmed is None:
        return False
    tested_in = state.confirmed.number + 1
    has_stayed = all(past.change < tuning.SETTLED_CHANGE for past in state.history[tested_in:])
    return has_stayed and not (state.checks[:, 0] > tested_in).any()


def recent_errors(checks: Tensor, number: int, at_least: int) -> Tensor:
    """Predicted less true: all that round `number` checked, and earlier ones to make the count."""
    window = _window(checks, number, at_least)
    return window[:, 1] - window[:, 2]


def believable_error(errors: Tensor, checks: Tensor, number: int) -> float:
    """The spread of round `number`'s `errors`. A steep fall in one round is often the luck of a
    few runs, so the round before sets a floor."""
    count = max(3, int((checks[:, 0] == number - 1).sum()))
    floor = spread(recent_errors(checks, number - 1, count)) / tuning.CLOSE
    error = spread(errors)
    return floor if floor > error else error  # Either may be NaN.


def surprises(checks: Tensor, count: int) -> Tensor:
    """The latest errors of fits that allowed for scatter, each over the size that was expected."""
    _, predicted, true, _, sd = checks[checks[:, 4] > 0][-count:].T
    return (predicted - true) / sd


def spread(errors: Tensor) -> float:
    return float(errors.std()) if len(errors) > 1 else math.nan


def doubt(uncertainty: Tensor, limit: float) -> float:
    """The spread of the surrogate's uncertainty, in which no draw counts for more than a few
    limits: however wrong a small part of the posterior is, only that part can move."""
    reach = tuning.WORST_DOUBT * limit
    return spread((uncertainty - uncertainty.median()).clamp(-reach, reach))


def are_stale(checks: Tensor, history: Sequence[Round], at_least: int) -> bool:
    """Whether the latest checks tested fits other than the latest and those just before it."""
    number = history[-1].number
    rounds = _window(checks, number, at_least)[:, 0]
    if not len(rounds):
        return False
    oldest = int(rounds[0])
    has_jumped = any(past.change > tuning.JUMP for past in history[oldest - 1 :])
    return bool(rounds[-1] < number) or oldest <= number - tuning.RECENT_ROUNDS or has_jumped


def check_held_out_runs(
    fit: Fit, surrogate: Surrogate, posterior: Tensor, number: int, count: int, limit: float
) -> Tensor:
    """Checks of `fit` itself, at no further runs: the latest posterior draws that still lie in
    its posterior, each predicted by a fit to all runs but a few."""
    space, levels = fit.space, fit.levels
    inside = (fit.log_posterior > Landscape(fit, posterior, levels).floor).tolist()
    drawn = [r for r in compress(fit.successes, inside) if r.purpose == Purpose.POSTERIOR]
    drawn, rows = drawn[-int(tuning.HELD_OUT * count) :], [no_checks(levels)]
    for fold in range(min(tuning.FOLDS, len(drawn))):
        held_out = drawn[fold :: tuning.FOLDS]
        others = space.training_data([run for run in fit.successes if run not in held_out], levels)
        others = replace(others, rejected=fit.rejected, scatter=fit.measured_scatter)
        seed = derive_seed(fit.seed, "fold", fold)
        without = surrogate.fit(others, fit.approximation.memory, seed)
        data = space.training_data(held_out, levels)
        points = space.with_levels(data.x, levels)
        rows.append(_rows(number, without, points, data.log_likelihood, limit))
    return torch.cat(rows)


def no_checks(like: Tensor) -> Tensor:
    return like.new_empty(0, 5)


def _rows(
    number: int, approximation: Approximation, points: Tensor, true: Tensor, limit: float
) -> Tensor:
    predicted = approximation.log_likelihood(points)
    uncertainty = acquisition_of(approximation).uncertainty(points)
    is_scout = (uncertainty > tuning.SCOUT * limit) & (true < predicted + tuning.HOPE * uncertainty)
    shift = sd = torch.zeros_like(true)
    if (scatter := scatter_of(approximation)) is not None:
        shift, sd = scatter.of_a_run(points)
    return torch.stack(
        [torch.full_like(true, number), predicted + shift, true, is_scout.double(), sd], 1
    )


def _window(checks: Tensor, number: int, at_least: int) -> Tensor:
    """The latest checks, less a few scouts.

    Runs are picked for their uncertainty, so some land in the small part of the posterior that the
    surrogate knew it did not know. `doubt` bounds that part, and the other runs test the rest.
    """
    checks = checks[checks[:, 0] <= number]
    count = max(at_least, int((checks[:, 0] == number).sum()))
    spare = min(_spare(count), max(0, len(checks) - at_least))
    plain, checks = checks[-count:], checks[-count - spare :]
    scouts_since = checks[:, 3].flip(0).cumsum(0).flip(0)
    checks = checks[(checks[:, 3] == 0) | (scouts_since > spare)]
    checks = checks[-max(at_least, int((checks[:, 0] == number).sum())) :]
    # Scouts that agreed are better witnesses than the older runs that would take their place.
    return min(plain, checks, key=lambda window: spread(window[:, 1] - window[:, 2]))


def _spare(count: int) -> int:
    return tuning.SCOUTS_PER_TEST * count
