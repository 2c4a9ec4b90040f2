"""Subclasses of `ConstrainedGP`, as users write them."""

import gpytorch
import linear_operator
import torch
from gpytorch import constraints, kernels, priors

import gp_inverse as gi


class SumGP(gi.ConstrainedGP):
    """Stock kernels, constraints and priors, and a mean."""

    def build_kernel(self, dim):
        matern = kernels.MaternKernel(
            ard_num_dims=dim, lengthscale_prior=priors.LogNormalPrior(0.5, 1.0)
        )
        smooth = kernels.RBFKernel(
            lengthscale_prior=priors.UniformPrior(0.1, 5.0),
            lengthscale_constraint=constraints.Interval(0.1, 5.0),
        )
        return kernels.ScaleKernel(matern + smooth, outputscale_prior=priors.HalfCauchyPrior(1.0))

    def build_mean(self, dim):
        return gpytorch.means.ConstantMean(constant_prior=priors.NormalPrior(0.0, 1.0))


class ProductGP(gi.ConstrainedGP):
    """A kernel that has no fast path."""

    def build_kernel(self, dim):
        first, second = (
            kernels.MaternKernel(nu=nu, lengthscale_prior=priors.GammaPrior(2.0, 0.5))
            for nu in (1.5, 2.5)
        )
        return kernels.ScaleKernel(first * second)


class DeepGP(gi.ConstrainedGP):
    """A float32 network in front of a Matérn kernel."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.layer = torch.nn.Linear(self.train_inputs[0].shape[-1], 3)
        with torch.no_grad():
            self.layer.weight.copy_(torch.arange(self.layer.weight.numel()).sin().view(3, -1) / 2)
            self.layer.bias.zero_()

    def build_kernel(self, dim):
        shape = kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(4.0, 4.0))
        return kernels.ScaleKernel(shape)

    def forward(self, x):
        return self.prior_at(self.layer(self.scaled_inputs(x)).tanh())


class PlainForwardGP(gi.ConstrainedGP):
    """A `forward` that owes nothing to the base class, with a covariance that is no kernel."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.slope = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        covariance = 30 * self.covar_module(x).to_dense() + 0.1 * x @ x.mT
        operator = linear_operator.to_linear_operator(covariance)
        return gpytorch.distributions.MultivariateNormal(self.slope * x[..., 0] - 5, operator)
