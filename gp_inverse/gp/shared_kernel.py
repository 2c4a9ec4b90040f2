"""A GP over many outputs that share one kernel, and so one factorisation."""

import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_inverse.gp.conditioning import ConditionedGP
from gp_inverse.gp.covariance import Covariance
from gp_inverse.gp.modules import convert_priors, normal_prior
from gp_inverse.numerics.linalg import gaussian_terms

_SMALLEST_NUGGET = 1e-14


def _log_nugget(model: "SharedKernelGP") -> Tensor:
    return model.log_nugget


def _log_discount(model: "SharedKernelGP") -> Tensor:
    return model.log_discount


class SharedKernelGP(gpytorch.Module):
    """A matrix-normal model of (N, p) `targets`, each of whose scales is profiled out.

    Run i has the noise variance nugget + discount * poorness[i]^2, relative to the kernel, so
    poor runs shape the fit only as far as they agree with the good ones.
    """

    inputs: Tensor
    targets: Tensor
    poorness: Tensor

    def __init__(self, kernel: Kernel, inputs: Tensor, targets: Tensor, poorness: Tensor) -> None:
        super().__init__()
        self.covar_module = kernel
        with torch.device("cpu"):
            self.log_nugget = torch.nn.Parameter(torch.tensor(math.log(1e-8)))
            self.log_discount = torch.nn.Parameter(torch.tensor(math.log(1e-6)))
            self.register_prior("nugget_prior", normal_prior(math.log(1e-10), 5.0), _log_nugget)
            self.register_prior("discount_prior", normal_prior(math.log(1e-8), 8.0), _log_discount)
        self.register_buffer("inputs", inputs)
        self.register_buffer("targets", targets)
        self.register_buffer("poorness", poorness)
        self.to(inputs.device, torch.float64)

    def noise(self, poorness: Tensor) -> Tensor:
        base = self.log_nugget.exp() + _SMALLEST_NUGGET
        return base + self.log_discount.exp() * poorness.square()

    def log_marginal_likelihood(self) -> Tensor:
        """At each target's most likely scale, and up to a constant."""
        matrix = Covariance(self.covar_module, self.inputs).matrix()
        log_determinant, gram = gaussian_terms(matrix, self.noise(self.poorness), self.targets)
        runs, outputs = self.targets.shape
        spread = gram.diagonal().log().sum()
        return -0.5 * (outputs * log_determinant + (runs - 1) * spread)

    @torch.no_grad()
    def conditioned(self, inputs: Tensor, poorness: Tensor, targets: Tensor) -> ConditionedGP:
        """The GP at the present hyperparameters, on any runs and (N, m) targets."""
        return ConditionedGP(Covariance(self.covar_module, inputs), self.noise(poorness), targets)

    @torch.no_grad()
    def prior_covariance(self, inputs: Tensor) -> Tensor:
        return Covariance(self.covar_module, inputs).matrix()

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Any:
        super()._apply(fn)
        convert_priors(self, fn)
        return self
