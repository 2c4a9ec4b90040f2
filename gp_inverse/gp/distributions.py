"""The normal distribution truncated from above, and a joint normal that stays exact."""

import math
import sys
from typing import Any, ClassVar

import gpytorch
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from gp_inverse.numerics import normal_tails


def exactly() -> Any:
    """A scope in which GPyTorch solves by Cholesky. Past 800 points it is otherwise iterative."""
    return gpytorch.settings.max_cholesky_size(sys.maxsize)


class ExactMultivariateNormal(gpytorch.distributions.MultivariateNormal):
    """GPyTorch's, by Cholesky at any size. A likelihood's marginal keeps the class."""

    def log_prob(self, value: Tensor) -> Tensor:
        with exactly():
            return super().log_prob(value)

    def rsample(self, *arguments: Any, **options: Any) -> Tensor:
        with exactly():
            return super().rsample(*arguments, **options)


class UpperTruncatedNormal(Distribution):
    """Normal(loc, scale) given that the value is at most `upper`, which may be infinite.

    Values and gradients hold for (upper - loc) / scale from -1e8 to 1e8. The work is done in
    float64 and returned in the parameters' dtype (float64 if all are Python numbers).
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "upper": constraints.real,
    }
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        upper: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        given = (loc, scale, upper)
        like = next((part for part in given if isinstance(part, Tensor)), None)
        dtype = like.dtype if like is not None and like.is_floating_point() else torch.float64
        device = "cpu" if like is None else like.device
        self.loc, self.scale, self.upper = torch.broadcast_tensors(
            *(torch.as_tensor(part, dtype=dtype, device=device) for part in given)
        )
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "UpperTruncatedNormal":
        loc, scale, upper = (p.expand(batch_shape) for p in (self.loc, self.scale, self.upper))
        return UpperTruncatedNormal(loc, scale, upper, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(-math.inf, self.upper)

    @property
    def mean(self) -> Tensor:
        return normal_tails.truncated_mean(*self._in_float64()).to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        return normal_tails.truncated_variance(*self._in_float64()).to(self.loc.dtype)

    @property
    def mode(self) -> Tensor:
        return torch.minimum(self.loc, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, which is -inf above the bound."""
        density = normal_tails.truncated_log_density(self._cast(value), *self._in_float64())
        return density.to(self.loc.dtype)

    def cdf(self, value: Tensor) -> Tensor:
        log_cdf = normal_tails.truncated_log_cdf(self._cast(value), *self._in_float64())
        return log_cdf.exp().to(self.loc.dtype)

    def icdf(self, value: Tensor) -> Tensor:
        q = self._cast(value)
        quantile = normal_tails.truncated_quantile(*self._in_float64(), q)
        quantile = torch.where(q == 1, self.upper, quantile.masked_fill(q == 0, -math.inf))
        return quantile.to(self.loc.dtype)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        uniform = torch.rand(shape, dtype=torch.float64, device=self.loc.device)
        return self.icdf(uniform.clamp(min=1e-17))

    def _cast(self, value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64, device=self.loc.device)

    def _in_float64(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.loc.double(), self.scale.double(), self.upper.double()
