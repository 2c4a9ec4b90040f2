"""Quantiles of an equal mixture of upper-truncated normals, by a batched root solve."""

from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.numerics.normal_tails import (
    LOG_SQRT_2PI,
    TAIL,
    TailSeries,
    normal_cdf,
    standardised_bound,
    truncated_quantile,
)

_MAX_ITERATIONS = 200
_LAST_MISS = 1e-7


class _Mixture(NamedTuple):
    """What the CDF needs of each component. All fields are (points, components)."""

    mean: Tensor
    precision: Tensor
    mass: Tensor
    z: Tensor

    @classmethod
    def of(cls, mean: Tensor, sd: Tensor, upper: Tensor | float) -> "_Mixture":
        z = standardised_bound(mean, sd, upper)
        return cls(mean, sd.reciprocal(), normal_cdf(z.clamp(min=-TAIL)), z)

    def cdf_and_density(self, value: Tensor, upper: Tensor | float) -> tuple[Tensor, Tensor]:
        u = ((value[:, None] - self.mean) * self.precision).clamp(-37, 37)
        cdf = normal_cdf(u) / self.mass
        density = (-0.5 * u.square() - LOG_SQRT_2PI).exp() / self.mass
        in_tail = (self.z < -TAIL).nonzero(as_tuple=True)
        if len(in_tail[0]):
            series = TailSeries.at(self.z[in_tail])
            depth = ((upper - value[in_tail[0]]) * self.precision[in_tail]).clamp(max=TAIL)
            tail_cdf = (-series.decay(depth)).exp()
            cdf = cdf.index_put(in_tail, tail_cdf)
            density = density.index_put(in_tail, tail_cdf * series.rate(depth))
        return cdf.mean(-1), (density * self.precision).mean(-1)


def mixture_quantile(mean: Tensor, sd: Tensor, upper: Tensor | float, q: float) -> Tensor:
    """(components, ...) -> (...), differentiable. `upper` is one number."""
    if len(mean) == 1:
        return truncated_quantile(mean[0], sd[0], upper, q)
    shape = mean.shape[1:]
    mean, sd = (part.reshape(len(part), -1).T.contiguous() for part in (mean, sd))
    mixture = _Mixture.of(mean, sd, upper)
    with torch.no_grad():
        root = _solve(mixture, truncated_quantile(mean, sd, upper, q), upper, q)
    if mixture.z.requires_grad:
        # The implicit function theorem, written as a step of length zero.
        cdf, density = mixture.cdf_and_density(root, upper)
        root = root - (cdf - cdf.detach()) / density.detach().clamp(min=1e-150)
    return root.reshape(shape)


def _solve(mixture: _Mixture, quantiles: Tensor, upper: Tensor | float, q: float) -> Tensor:
    """Newton's method inside the bracket of the components' own quantiles."""
    low, high = quantiles.aminmax(dim=-1)
    root = quantiles.mean(-1).clamp(low, high)
    value, last_step = root, high - low
    open_points = torch.arange(len(root), device=root.device)
    for _ in range(_MAX_ITERATIONS):
        cdf, density = mixture.cdf_and_density(value, upper)
        low, high = torch.where(cdf < q, value, low), torch.where(cdf < q, high, value)
        step = (q - cdf) / density
        # Bisect when Newton leaves the bracket or stops halving its steps.
        trusted = (value + step >= low) & (value + step <= high) & (2 * step.abs() <= last_step)
        miss = (cdf - q).abs()
        bisection = torch.where(miss < 1e-15, 0.0, (low + high) / 2 - value)
        step = torch.where(trusted, step, bisection)
        value, last_step = value + step, step.abs()
        root = root.index_put((open_points,), value)
        # Convergence is quadratic, so the step from a small miss lands within rounding.
        landed = trusted & (miss < _LAST_MISS * min(q, 1 - q))
        remaining = (~landed & (last_step > 4e-16 * value.abs())).nonzero()[:, 0]
        if not len(remaining):
            break
        if len(remaining) < len(value):
            mixture = _Mixture(*(field[remaining] for field in mixture))
            value, last_step, low, high, open_points = (
                part[remaining] for part in (value, last_step, low, high, open_points)
            )
    return root
