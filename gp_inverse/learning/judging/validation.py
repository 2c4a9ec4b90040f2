"""The test on fresh runs: each was predicted by a fit that had not seen it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.result import Round
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.surrogates.interface import Surrogate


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
    predicted = fit.approximation.log_likelihood(space.with_levels(data.x, levels))
    rows = _rows(number, predicted, true)
    drawn = space.tensor([run.purpose == Purpose.POSTERIOR for run in fresh]).bool()
    checks = torch.cat([state.checks, rows[drawn]])

    best = space.training_data([fit.successes[int(fit.log_posterior.argmax())]], levels)
    height = best.log_likelihood + space.parameters.log_prob(best.x)
    rivals = true + space.parameters.log_prob(data.x) > height - space.dim - tuning.SURPRISE
    if (rivals & (true > predicted + tuning.SURPRISE)).any():
        return checks, None
    newest = recent_errors(checks, number, 3)
    borne_out = len(newest) >= 3 and spread(newest) < tuning.CLOSE * limit
    return checks, state.latest if borne_out and drawn.any() else state.confirmed


def recent_errors(checks: Tensor, number: int, at_least: int) -> Tensor:
    """Predicted less true: all that round `number` checked, and earlier ones to make the count."""
    checks = checks[checks[:, 0] <= number]
    window = checks[-max(at_least, int((checks[:, 0] == number).sum())) :]
    return window[:, 1] - window[:, 2]


def spread(errors: Tensor) -> float:
    return float(errors.std()) if len(errors) > 1 else math.nan


def are_stale(checks: Tensor, history: Sequence[Round], at_least: int) -> bool:
    """Whether the latest checks tested fits other than the latest and those just before it."""
    number = history[-1].number
    rounds = checks[-max(at_least, int((checks[:, 0] == number).sum())) :, 0]
    if not len(rounds):
        return False
    oldest = int(rounds[0])
    has_jumped = any(past.change > tuning.JUMP for past in history[oldest - 1 :])
    return bool(rounds[-1] < number) or oldest <= number - tuning.RECENT_ROUNDS or has_jumped


def check_held_out_runs(
    fit: Fit, surrogate: Surrogate, posterior: Tensor, number: int, count: int
) -> Tensor:
    """Checks of `fit` itself, at no further runs: the latest posterior draws that still lie in
    its posterior, each predicted by a fit to all runs but a few."""
    space, levels = fit.space, fit.levels
    known = space.with_levels(posterior[:1000, : space.dim], levels)
    floor = fit.unmasked_log_posterior(known).quantile(0.01) - tuning.NEGLIGIBLE_DENSITY
    inside = (fit.log_posterior > floor).tolist()
    drawn = [r for r in compress(fit.successes, inside) if r.purpose == Purpose.POSTERIOR][-count:]
    rows = [levels.new_empty(0, 3)]
    for fold in range(min(tuning.FOLDS, len(drawn))):
        held_out = drawn[fold :: tuning.FOLDS]
        others = space.training_data([run for run in fit.successes if run not in held_out], levels)
        others = replace(others, rejected=fit.rejected)
        seed = derive_seed(fit.seed, "fold", fold)
        without = surrogate.fit(others, fit.approximation.memory, seed)
        data = space.training_data(held_out, levels)
        predicted = without.log_likelihood(space.with_levels(data.x, levels))
        rows.append(_rows(number, predicted, data.log_likelihood))
    return torch.cat(rows)


def _rows(number: int, predicted: Tensor, true: Tensor) -> Tensor:
    return torch.stack([torch.full_like(true, number), predicted, true], 1)
