"""A likelihood's noise: stated in scaled units, and read in the caller's."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gp_inverse.gp.modules import LogScale


class InUnits(Interval):
    """value = unit * inner(raw), so that any constraint's bounds hold in scaled units."""

    unit: Tensor

    def __init__(self, inner: Interval) -> None:
        super().__init__(-math.inf, math.inf)
        self.inner = inner
        self.register_buffer("unit", torch.ones(()))
        self.register_load_state_dict_pre_hook(_accept_bare_constraint)

    def transform(self, tensor: Tensor) -> Tensor:
        return self.inner.transform(tensor) * self.unit

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return self.inner.inverse_transform(transformed_tensor / self.unit)

    def check_raw(self, tensor: Tensor) -> bool:
        return self.inner.check_raw(tensor)


def _accept_bare_constraint(module: InUnits, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Version 0.1 saved the inner constraint alone, and its values were in the caller's units."""
    if prefix + "unit" not in state and prefix + "lower_bound" in state:
        state[prefix + "unit"] = torch.ones_like(module.unit)
        for name in ("lower_bound", "upper_bound"):
            state[f"{prefix}inner.{name}"] = state.pop(prefix + name)


class _UnitlessClosure:
    """A prior's closure, evaluated while `constraint` has the unit 1."""

    def __init__(self, closure: Callable[[Any], Tensor], constraint: LogScale | InUnits) -> None:
        self.closure, self.constraint = closure, constraint

    def __call__(self, module: Any) -> Tensor:
        unit, self.constraint.unit = self.constraint.unit, torch.ones_like(self.constraint.unit)
        try:
            return self.closure(module)
        finally:
            self.constraint.unit = unit


def use_scaled_units(likelihood: Any) -> None:
    """Give the noise a unit, which its start, its bounds and its priors are all relative to."""
    constraint = getattr(likelihood.noise_covar, "raw_noise_constraint", None)
    if constraint is None:
        return
    if not isinstance(constraint, LogScale):
        constraint = InUnits(constraint)
        likelihood.noise_covar.register_constraint("raw_noise", constraint)
    for name, module, prior, closure, setter in list(likelihood.named_priors()):
        unitless = _UnitlessClosure(closure, constraint)
        module.register_prior(name.rpartition(".")[2], prior, unitless, setter)


def set_noise_unit(likelihood: Any, unit: Tensor) -> None:
    constraint = getattr(likelihood.noise_covar, "raw_noise_constraint", None)
    if isinstance(constraint, LogScale | InUnits):
        constraint.unit = unit


def noise_at(likelihood: Any, x: Tensor) -> Tensor:
    """The (N,) variances that any Gaussian likelihood adds at the (N, d) training inputs."""
    zeros = x.new_zeros(len(x))
    marginal = likelihood(MultivariateNormal(zeros, DiagLinearOperator(zeros)), x)
    return marginal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
