"""The test on fresh runs: each was predicted by a fit that had not seen it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.runs.records import Purpose, Run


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
    rows = torch.stack([torch.full_like(true, number), predicted, true], 1)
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
