"""The residual surrogate: one GP over the whole residual vector. See docs/residual-surrogate.md."""

import math

import torch
from gpytorch.kernels import Kernel, LinearKernel, RQKernel
from torch import Tensor

from gp_inverse.gp.fitting import fit_map
from gp_inverse.gp.hyperparameters import Hyperparameters
from gp_inverse.gp.modules import LogScale, PooledLogNormalPrior, log_normal_prior
from gp_inverse.gp.shared_kernel import SharedKernelGP
from gp_inverse.limits import check_fraction
from gp_inverse.numerics.linalg import identity_like
from gp_inverse.numerics.randomness import seeded_global_generator
from gp_inverse.surrogates.interface import Memory, Surrogate, TrainingData
from gp_inverse.surrogates.misfit import fits_poorly, is_stuck
from gp_inverse.surrogates.residual_approximation import ResidualApproximation, compress

_DIRECTIONS_PER_RUN = 0.3
_FRESH_START_EVERY = 3
_MAX_TEACHING_RUNS = 1000


def _alpha(kernel: RQKernel) -> Tensor:
    return kernel.alpha


class ResidualGP(Surrogate):
    """Models every output with one shared kernel, and needs far fewer runs than a scalar GP.

    New runs come from the `quantile` of the likelihood; the reported posterior is its median.
    Override `build_kernel` to change the model.
    """

    name = "residual GP"
    needs_outputs = True
    infers_noise = True
    explores_throughout = True

    def __init__(self, *, quantile: float = 0.9) -> None:
        self.quantile = check_fraction("quantile", quantile)

    def build_kernel(self, dim: int) -> Kernel:
        """Any GPyTorch kernel, with GPyTorch priors. It needs no overall scale.

        `dim` is twice the number of parameters: the inputs are the features, centred on the best
        run, and then the same along the directions in which the outputs change least to most.
        """
        typical = 2 * math.sqrt(dim)
        smooth = RQKernel(
            ard_num_dims=dim,
            lengthscale_constraint=LogScale(),
            lengthscale_prior=PooledLogNormalPrior(typical, sigma=1.5, spread=2.0),
            alpha_constraint=LogScale(),
        )
        smooth.register_prior("alpha_prior", log_normal_prior(2.0, 1.5), _alpha)
        trend = LinearKernel(
            variance_constraint=LogScale(), variance_prior=log_normal_prior(0.1, 5.0)
        )
        smooth.lengthscale, smooth.alpha, trend.variance = typical, 2.0, 0.1
        return smooth + trend

    def default_initial_calls(self, dim: int) -> int:
        return max(6, min(2 * dim + 2, dim + 10))

    def default_batch_size(self, dim: int) -> int:
        return max(4, dim // 3)

    def fit(self, data: TrainingData, memory: Memory, seed: int) -> ResidualApproximation:
        runs, dim = data.x.shape
        blocks, best = compress(data), int(data.log_likelihood.argmax())
        gap = data.log_likelihood[best] - data.log_likelihood
        poorness = (gap / (gap.kthvalue(min(2 * dim, runs))[0] + dim)).clamp(max=1e100)
        changes = torch.cat([block.rows - block.rows[best] for block in blocks], -1)
        centred = data.features(data.x) - data.features(data.x[best : best + 1])
        axes = identity_like(centred)
        frame = torch.cat([axes, memory.get("stiff_axes", axes)], 1) / math.sqrt(2)
        with seeded_global_generator(seed), torch.device("cpu"):
            kernel = self.build_kernel(2 * dim)
        inputs, taught = centred @ frame, _teaching_runs(gap)
        targets = _leading(changes[taught], poorness[taught])
        model = SharedKernelGP(kernel, inputs[taught], targets, poorness[taught])

        hyperparameters = Hyperparameters(model)
        fresh, other_starts = hyperparameters.vector(), []
        if "mode" in memory and memory["mode"].shape == fresh.shape:
            hyperparameters.assign(memory["mode"])
            # A warm start can sit in a poor optimum for good, such as calling everything noise.
            other_starts = [fresh] if seed % _FRESH_START_EVERY == 0 else []
        report = fit_map(model, other_starts=other_starts, max_evaluations=60, tolerance=0.3)

        gp = model.conditioned(inputs, poorness, data.log_likelihood[:, None])
        approximation = ResidualApproximation(model, gp, data, blocks, best, frame, self.quantile)
        if fits_poorly(data) and not is_stuck(data):
            excess = approximation.least_guessed_misfit() - sum(
                block.observations for block in blocks
            )
            approximation.temperature = max(1.0, excess / (3 * dim))
        stiff_axes = approximation.stiff_axes(centred[gap.argsort()[: 2 * dim]])
        approximation.memory = {"mode": hyperparameters.vector(), "stiff_axes": stiff_axes}
        approximation.diagnostics = report
        return approximation


def _teaching_runs(gap: Tensor) -> Tensor:
    """Those that the hyperparameters are fitted to. A step costs the cube of their number, so a
    long study takes the best runs and an even share of the rest."""
    if len(gap) <= _MAX_TEACHING_RUNS:
        return torch.arange(len(gap), device=gap.device)
    half, ranked = _MAX_TEACHING_RUNS // 2, gap.argsort(stable=True)
    others = torch.linspace(half, len(gap) - 1, half, dtype=gap.dtype, device=gap.device)
    return torch.cat([ranked[:half], ranked[others.long()]])


def _leading(changes: Tensor, poorness: Tensor) -> Tensor:
    """The (N, p) principal components, above the noise, that the hyperparameters are fitted to."""
    weighted = changes * (1 + poorness).rsqrt()[:, None]
    _, sizes, directions = torch.linalg.svd(weighted, full_matrices=False)
    if not sizes[0] > 0:
        return changes[:, :0]  # The outputs have never changed.
    above_noise = int((sizes > (sizes[0] * 1e-9).clamp(min=1)).sum())
    count = max(1, min(above_noise, int(_DIRECTIONS_PER_RUN * len(changes))))
    return changes @ directions[:count].T / sizes[:count]
