"""Whether what the surrogate smooths over is scatter, and how accurate its trend then is."""

import math
from typing import NamedTuple

from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.judging.validation import Accuracy, surprises


class ScatterFinding(NamedTuple):
    """What a round makes of the scatter.

    Attributes:
        share: The scatter over the measurement noise, or 0 if none is known that matters.
        is_confirmed: Whether twins show as much as the surrogate smooths over. If they show less,
            the rest is roughness, which more runs would resolve.
        twins_wanted: How many to run next.
    """

    share: float = 0.0
    is_confirmed: bool = False
    twins_wanted: int = 0


def examine_scatter(fit: Fit, *, is_accurate: bool) -> ScatterFinding:
    """`is_accurate` is by the plain test on fresh runs, which counts any scatter as error."""
    twins, runs, dim = fit.twins, len(fit.successes), fit.space.dim
    if fit.scatter is None:
        is_due = twins.is_suspect or runs >= tuning.runs_before_a_twin(dim) * 2 ** len(twins.pairs)
        return ScatterFinding(twins_wanted=int(is_due and not is_accurate))
    variances = fit.scatter.variances
    learnt = float(variances.sum())
    if learnt < tuning.HARMLESS_SCATTER * (dim + 1) and learnt < twins.variance * tuning.CONFIRMING:
        return ScatterFinding()  # The trend has explained what the twins showed.
    directions = learnt**2 / float(variances.square().sum().clamp(min=1e-300))
    enough = max(tuning.LEAST_TWINS, math.ceil(tuning.TWIN_FREEDOM / max(1.0, directions)))
    shows_as_much = twins.variance > tuning.CONFIRMING * learnt
    is_confirmed = shows_as_much and (twins.is_rounding or len(twins.pairs) >= enough)
    period = tuning.CONFIRMED_TWIN_PERIOD if is_confirmed else tuning.DOUBTED_TWIN_PERIOD
    wanted = enough + (runs - twins.pairs[0][0]) // period - len(twins.pairs)
    share = math.sqrt((learnt if is_confirmed else twins.variance) / fit.observations)
    return ScatterFinding(share, is_confirmed, 0 if twins.is_rounding else max(0, wanted))


def accuracy_of_the_trend(fit: Fit, posterior: Tensor, checks: Tensor, at_least: int) -> Accuracy:
    """Scatter swamps the error on any few fresh runs. So that error is the surrogate's own
    estimate, raised by as much as fresh runs surprise it."""
    assert fit.scatter is not None
    found = surprises(checks, tuning.SURPRISES_PER_TEST * at_least)
    if not len(found):
        return Accuracy(math.nan, 0)
    factor = max(tuning.LEAST_SURPRISE, float(found.square().mean().sqrt()))
    return Accuracy(factor * fit.scatter.error(posterior[: tuning.TREND_DRAWS]).spread, len(found))
