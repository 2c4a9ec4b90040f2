"""The paper's constrained GP over the log likelihood."""

import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean, ZeroMean
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.gp.conditioning import DEFAULT_MAX_MEMORY
from gp_inverse.gp.covariance import Covariance
from gp_inverse.gp.likelihood import TruncatedLogNormalLikelihood
from gp_inverse.gp.modules import LogScale, convert_priors, exponential_prior
from gp_inverse.gp.predictor import Predictor
from gp_inverse.limits import MAX_RUNS, check_limit
from gp_inverse.numerics.linalg import gaussian_terms


def _signal_sd(kernel: ScaleKernel) -> Tensor:
    return kernel.outputscale.sqrt()


def _scaled_noise(noise_model: Any) -> Tensor:
    return noise_model.noise / getattr(noise_model.raw_noise_constraint, "unit", 1.0)


class _SignalPrior(gpytorch.priors.GammaPrior):
    """An exponential prior on the signal's standard deviation, as a density of its variance."""

    def log_prob(self, x: Tensor) -> Tensor:
        return super().log_prob(x) - (2 * x).log()


class ConstrainedGP(gpytorch.models.ExactGP):
    """An exact GP of log likelihood values that cannot exceed `upper_bound`.

    Override `build_kernel`, `build_mean` or `build_likelihood` to change it. They work in scaled
    units: inputs are standardised, and targets run from 0 (the worst) to 1 (the bound). Everything
    that goes in or comes out of the model, `model(x)` included, is in the caller's units.

    Args:
        train_x: (N, d) inputs. The model is float64, on their device.
        train_y: (N,) log likelihood values.
        upper_bound: It is raised to the best of `train_y` if need be. None truncates nothing.
        max_memory: The bytes that a prediction's temporaries may take.
    """

    input_centre: Tensor
    input_scale: Tensor
    target_floor: Tensor
    target_scale: Tensor
    hyperparameter_draws: Tensor
    nuts_step_size: Tensor

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        upper_bound: float | None = None,
        *,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> None:
        train_x, train_y = _checked(train_x, train_y)
        with torch.device("cpu"):
            super().__init__(train_x, train_y, self.build_likelihood(upper_bound))
            dim = train_x.shape[-1]
            self.mean_module = self.build_mean(dim)
            self.covar_module = self.build_kernel(dim)
            self.register_buffer("input_centre", torch.zeros(dim))
            self.register_buffer("input_scale", torch.ones(dim))
            self.register_buffer("target_floor", torch.zeros(()))
            self.register_buffer("target_scale", torch.ones(()))
            self.register_buffer("hyperparameter_draws", torch.zeros(0, 0))
            self.register_buffer("nuts_step_size", torch.zeros(()))
        self.max_memory = max_memory
        self.to(train_x.device, torch.float64)
        self._adopt_units()

    def build_kernel(self, dim: int) -> Kernel:
        """The paper's: squared exponential, with a lengthscale per input."""
        shape = RBFKernel(
            ard_num_dims=dim,
            lengthscale_constraint=LogScale(),
            lengthscale_prior=exponential_prior(0.1),
        )
        kernel = ScaleKernel(shape, outputscale_constraint=LogScale())
        kernel.register_prior("signal_prior", _SignalPrior(1.0, 10.0), _signal_sd)
        shape.lengthscale, kernel.outputscale = math.sqrt(dim), 0.25
        return kernel

    def build_mean(self, dim: int) -> Mean:
        """The paper's: zero, so that far from all runs the GP expects the worst value seen."""
        return ZeroMean()

    def build_likelihood(self, upper_bound: float | None) -> TruncatedLogNormalLikelihood:
        """The paper's: a tiny learnt noise variance, as the simulator is deterministic."""
        likelihood = TruncatedLogNormalLikelihood(upper_bound, noise_constraint=LogScale())
        likelihood.noise_covar.register_prior("noise_prior", exponential_prior(1e8), _scaled_noise)
        likelihood.noise = 1e-8
        return likelihood

    def log_quantile(self, x: Tensor, q: float = 0.9) -> Tensor:
        """The log of the likelihood's q-quantile: (..., d) -> (...), differentiable in x.

        After `fit_nuts` it is the quantile of the mixture over the hyperparameter draws.
        """
        return self.predictor().log_quantile(x, q).to(self.train_targets.dtype)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance before truncation: (..., d) -> two of (draws, ...).

        There is one draw unless `fit_nuts` was the last fit.
        """
        mean, variance = self.predictor().moments(x).to(self.train_targets.dtype)
        return mean, variance

    def predictor(self) -> Predictor:
        """The factorised model as it is now. It is reused until the data or a value changes."""
        self._drop_stale_caches()
        if self._predictor is None:
            self._predictor: Predictor | None = Predictor(self)
        return self._predictor

    def log_marginal_likelihood(self) -> Tensor:
        """log p(scaled targets | hyperparameters), with no prior terms and not divided by N."""
        covariance, noise, targets = self.scaled_system()
        log_determinant, gram = gaussian_terms(covariance.matrix(), noise, targets)
        return -0.5 * (log_determinant + gram.sum() + len(targets) * math.log(2 * math.pi))

    def scaled_system(self) -> tuple[Covariance, Tensor, Tensor]:
        """The covariance, the noise variance, and the (..., N, 1) targets less the mean."""
        inputs = (self.train_inputs[0].double() - self.input_centre) / self.input_scale
        targets = (self.train_targets.double() - self.target_floor) / self.target_scale
        noise = self.likelihood.noise.double() / self.target_scale.square()
        centred = targets - self.mean_module(inputs)
        return Covariance(self.covar_module, inputs), noise, centred[..., None]

    def forward(self, x: Tensor) -> MultivariateNormal:
        inputs = (x - self.input_centre) / self.input_scale
        mean = self.target_floor + self.target_scale * self.mean_module(inputs)
        return MultivariateNormal(mean, self.covar_module(inputs) * self.target_scale.square())

    def __call__(self, x: Tensor, **options: Any) -> MultivariateNormal:
        """GPyTorch's joint prediction at the point estimate, by Cholesky at any size."""
        self._drop_stale_caches()
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(x.to(self.train_targets.dtype), **options)

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = False
    ) -> None:
        """Replace the data, of any length. Hyperparameters stay, as the next fit's start."""
        if isinstance(inputs, tuple | list):
            (inputs,) = inputs
        x, y = _checked(
            self.train_inputs[0] if inputs is None else inputs,
            self.train_targets if targets is None else targets,
        )
        if x.shape[-1] != len(self.input_centre):
            raise InputError(
                f"Expected inputs (N, {len(self.input_centre)}), got {tuple(x.shape)}."
            )
        super().set_train_data(x.to(self.train_targets), y.to(self.train_targets), strict=strict)
        self._adopt_units()

    def _adopt_units(self) -> None:
        x, y = self.train_inputs[0], self.train_targets
        spread = x.std(0, correction=0)
        self.input_centre, self.input_scale = x.mean(0), torch.where(spread > 0, spread, 1.0)
        bound = self.likelihood.upper_bound = torch.maximum(self.likelihood.upper_bound, y.max())
        span = torch.where(bound.isfinite(), bound, y.max()) - y.min()
        self.target_floor, self.target_scale = y.min(), torch.where(span > 0, span, 1.0)
        constraint = self.likelihood.noise_covar.raw_noise_constraint
        if isinstance(constraint, LogScale):
            constraint.unit = self.target_scale.square()
        self._clear_cache()

    def _drop_stale_caches(self) -> None:
        # By value: GPyTorch's setters write through `.data`, which leaves no other trace.
        tensors = [*self.parameters(), *self.buffers(), *self.train_inputs, self.train_targets]
        state = torch.cat([tensor.detach().flatten().double() for tensor in tensors])
        if self._cached_state is None or not state.equal(self._cached_state):
            self._clear_cache()
            self._cached_state: Tensor | None = state

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._predictor = self._cached_state = None

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Any:
        super()._apply(fn)
        convert_priors(self, fn)
        self._clear_cache()
        return self

    def __getstate__(self) -> dict[str, Any]:
        caches = dict.fromkeys(["prediction_strategy", "_predictor", "_cached_state"])
        return {**super().__getstate__(), **caches}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The units are those of the data, so the two are saved together.
        destination[prefix + "train_x"] = self.train_inputs[0]
        destination[prefix + "train_y"] = self.train_targets

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if prefix + "train_x" in state_dict:
            self.set_train_data(*(state_dict.pop(prefix + key) for key in ("train_x", "train_y")))
        if (draws := state_dict.get(prefix + "hyperparameter_draws")) is not None:
            self.hyperparameter_draws = self.hyperparameter_draws.new_empty(draws.shape)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _checked(train_x: Any, train_y: Any) -> tuple[Tensor, Tensor]:
    device = train_x.device if isinstance(train_x, Tensor) else "cpu"
    x, y = (
        torch.as_tensor(part, dtype=torch.float64, device=device).detach().clone()
        for part in (train_x, train_y)
    )
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.numel():
        raise InputError(
            f"Expected train_x (N, d) and train_y (N,), got {tuple(x.shape)} and {tuple(y.shape)}."
        )
    check_limit("training points", len(x), MAX_RUNS)
    if not (x.isfinite().all() and y.isfinite().all()):
        raise InputError("The training data hold NaN or infinity. Leave failed runs out.")
    return x, y
