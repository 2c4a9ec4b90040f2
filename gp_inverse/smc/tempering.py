"""The choice of the next exponent."""

import math

import scipy.optimize
from torch import Tensor

from gp_inverse.errors import NumericalError


def next_increment(log_gain: Tensor, remaining: float, ess_fraction: float) -> float:
    """The largest step, up to `remaining`, that keeps this share of the effective sample size.

    Particles of zero likelihood are lost at any step, so the share is of the others.
    """
    finite = log_gain[log_gain > -math.inf]
    if not len(finite):
        raise NumericalError(
            f"The log likelihood is -inf or NaN at all {len(log_gain)} particles. Check it on "
            "draws from the prior, or narrow the prior to where it is finite."
        )
    if float(finite.max()) == math.inf:
        raise NumericalError("The log likelihood is +inf at some particles; it must be finite.")
    gaps = finite - finite.max()

    def surplus(log_increment: float) -> float:
        weights = (gaps * math.exp(log_increment)).clamp(min=-100).exp()
        return float(weights.sum().square() / (weights @ weights)) / len(gaps) - ess_fraction

    if surplus(math.log(remaining)) >= 0:
        return remaining
    # At the lower end no weight is below the share asked for.
    lowest = math.log(-math.log(ess_fraction)) - math.log(min(-float(gaps.min()), 1e308))
    root = scipy.optimize.brentq(surplus, lowest - 1, math.log(remaining), xtol=0.01)
    return min(math.exp(root), remaining)
