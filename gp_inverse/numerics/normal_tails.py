"""The upper-truncated normal distribution, accurate however far the bound lies below the mean.

With z = (upper - mean) / sd, erfc is exact down to z = -37, where it underflows. Below -TAIL we
use the asymptotic series of the hazard phi(z) / Phi(z) instead, and work with the depth below the
bound, because mean + sd * u cancels there. Both branches always run on clamped arguments, so
gradients stay finite and the host never waits for the device.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

TAIL = 30.0
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SQRT_HALF = math.sqrt(0.5)


def normal_cdf(z: Tensor) -> Tensor:
    """Phi(z). Unlike `torch.special.ndtr`, it keeps its relative accuracy for negative z."""
    return 0.5 * torch.special.erfc(z * -_SQRT_HALF)


def standardised_bound(mean: Tensor, sd: Tensor, upper: Tensor | float) -> Tensor:
    """z, capped where truncation has no effect in float64. `upper` may be infinite."""
    return torch.minimum(upper - mean, TAIL * sd) / sd


def _hazard_excess(x: Tensor) -> Tensor:
    """hazard(-x) - x, for x >= TAIL."""
    w = x.pow(-2)
    return (1 + w * (-2 + w * (10 + w * (-74 + w * 706)))) / x


@dataclass(frozen=True)
class TailSeries:
    """-log(Phi(z - t) / Phi(z)) as a cubic in the depth t, for z <= -TAIL."""

    hazard: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def at(cls, z: Tensor) -> "TailSeries":
        x = (-z).clamp(min=TAIL)
        w = x.pow(-2)
        slope = 1 + w * (-1 + w * (6 - 50 * w))
        return cls(x + _hazard_excess(x), slope, w * (2 - 24 * w) / x)

    def decay(self, depth: Tensor) -> Tensor:
        return depth * (self.hazard + depth * (self.slope / 2 + depth * self.curvature / 6))

    def rate(self, depth: Tensor) -> Tensor:
        """The derivative of `decay`."""
        return self.hazard + depth * (self.slope + depth * self.curvature / 2)

    def depth(self, decay: Tensor | float) -> Tensor:
        """The inverse of `decay`: the quadratic's root, then one Newton step for the cubic."""
        linear = decay / self.hazard
        root = 2 * linear / (1 + (1 + 2 * linear * self.slope / self.hazard).sqrt())
        return root - self.curvature * root.pow(3) / (6 * (self.hazard + self.slope * root))


def truncated_quantile(
    mean: Tensor, sd: Tensor, upper: Tensor | float, q: Tensor | float
) -> Tensor:
    """The q-quantile of Normal(mean, sd) given that it is at most `upper`. Broadcasts."""
    z = standardised_bound(mean, sd, upper)
    central = mean + sd * torch.special.ndtri(q * normal_cdf(z.clamp(min=-TAIL)))
    decay = -q.log() if isinstance(q, Tensor) else -math.log(q)
    tail = upper - sd * TailSeries.at(z).depth(decay)
    return torch.where(z < -TAIL, tail, central).clamp(max=upper)


def mildly_truncated_quantile(mean: Tensor, sd: Tensor, upper: Tensor | float, q: float) -> Tensor:
    """The same in a quarter of the time, for a bound that is never below the mean."""
    level = q * normal_cdf(standardised_bound(mean, sd, upper))
    return torch.addcmul(mean, sd, torch.special.ndtri(level)).clamp(max=upper)


def _central_hazard(z: Tensor) -> Tensor:
    z = z.clamp(min=-TAIL)
    return math.sqrt(2 / math.pi) / torch.special.erfcx(z * -_SQRT_HALF).clamp(max=1e300)


def _log_mills(z: Tensor) -> Tensor:
    """log(Phi(z) / phi(z)) for z <= 0."""
    return -torch.where(z < -TAIL, TailSeries.at(z).hazard, _central_hazard(z)).log()


def _log_mass(z: Tensor) -> Tensor:
    """log Phi(z), with a gradient that holds in the far tail."""
    below = z.clamp(max=0)
    lower = _log_mills(below) - below.square() / 2 - LOG_SQRT_2PI
    return torch.where(z < 0, lower, torch.log1p(-normal_cdf(-z.clamp(min=0))))


def _log_density_drop(value: Tensor, z: Tensor, sd: Tensor, upper: Tensor) -> Tensor:
    """log(phi(u) / phi(z)) where z < 0, from the depth, which does not cancel."""
    depth = torch.where(z < 0, upper - value, 0.0) / sd
    return depth * (z - depth / 2)


def truncated_log_density(value: Tensor, mean: Tensor, sd: Tensor, upper: Tensor) -> Tensor:
    z, u = standardised_bound(mean, sd, upper), (value - mean) / sd
    below = _log_density_drop(value, z, sd, upper) - _log_mills(z.clamp(max=0))
    above = -u.square() / 2 - LOG_SQRT_2PI - _log_mass(z)
    return (torch.where(z < 0, below, above) - sd.log()).masked_fill(value > upper, -math.inf)


def truncated_log_cdf(value: Tensor, mean: Tensor, sd: Tensor, upper: Tensor) -> Tensor:
    value = torch.minimum(value, upper)
    z, u = standardised_bound(mean, sd, upper), (value - mean) / sd
    mills = _log_mills(u.clamp(max=0)) - _log_mills(z.clamp(max=0))
    below = _log_density_drop(value, z, sd, upper) + mills
    log_cdf = torch.where(z < 0, below, _log_mass(u) - _log_mass(z)).clamp(max=0)
    return log_cdf.masked_fill(value == -math.inf, -math.inf)


def truncated_mean(mean: Tensor, sd: Tensor, upper: Tensor) -> Tensor:
    z = standardised_bound(mean, sd, upper)
    tail = upper - sd * _hazard_excess((-z).clamp(min=TAIL))
    return torch.where(z < -TAIL, tail, mean - sd * _central_hazard(z))


def truncated_variance(mean: Tensor, sd: Tensor, upper: Tensor) -> Tensor:
    z = standardised_bound(mean, sd, upper)
    hazard = _central_hazard(z)
    w = (-z).clamp(min=TAIL).pow(-2)
    tail = w * (1 + w * (-6 + w * (50 + w * (-518 + w * 6354))))
    return sd.square() * torch.where(z < -TAIL, tail, 1 - hazard * (hazard + z))
