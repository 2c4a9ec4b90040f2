"""Small additions to GPyTorch's modules, so that they work in float64 and follow `.to()`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor
from torch.distributions import Distribution


class LogScale(Positive):
    """value = unit * exp(raw). It has no floor, unlike GPyTorch's default for noise."""

    unit: Tensor

    def __init__(self) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)
        self.register_buffer("unit", torch.ones(()))

    def transform(self, tensor: Tensor) -> Tensor:
        return tensor.exp() * self.unit

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return (transformed_tensor / self.unit).log()


def _float64(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def exponential_prior(rate: float) -> GammaPrior:
    return GammaPrior(_float64(1.0), _float64(rate))


def normal_prior(loc: float, scale: float) -> NormalPrior:
    return NormalPrior(_float64(loc), _float64(scale))


class PooledLogNormalPrior(NormalPrior):
    """Positive values whose logs scatter by `spread` about a level, which is itself uncertain.

    The level's median is `median`, and the standard deviation of its log is `sigma`.
    """

    def __init__(self, median: float, sigma: float, spread: float) -> None:
        super().__init__(_float64(math.log(median)), _float64(sigma))
        self.spread = spread

    def log_prob(self, x: Tensor) -> Tensor:
        """Of all the values together, up to a constant."""
        logs = x.log()
        level = logs.mean()
        scatter = (logs - level).square().sum() / (2 * self.spread**2)
        return -0.5 * ((level - self.loc) / self.scale).square() - scatter - logs.sum()


def log_normal_prior(median: float, sigma: float) -> PooledLogNormalPrior:
    """For one positive value. Unlike GPyTorch's own, it is cheap to evaluate."""
    return PooledLogNormalPrior(median, sigma, spread=1.0)


def make_uniform(module: torch.nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    """Convert the parts that differ, such as the float32 layers that a subclass has added."""
    tensors = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
    if any((tensor.device, tensor.dtype) != (device, dtype) for tensor in tensors):
        with torch.inference_mode(False):
            module.to(device, dtype)


def convert_priors(module: torch.nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Apply `convert` to the tensors that GPyTorch's priors keep outside their buffers."""
    for child in module.modules():
        if isinstance(child, Distribution):
            _convert_attributes(child, convert)
            for name, buffer in child.named_buffers(recurse=False):
                # These mirror the base distribution's tensors, and are what a state dict loads.
                if name.startswith("_buffered_"):
                    vars(child.base_dist)[name.removeprefix("_buffered_")] = buffer


def _convert_attributes(distribution: Any, convert: Callable[[Tensor], Tensor]) -> None:
    attributes = vars(distribution)
    for name, value in attributes.items():
        if isinstance(value, Tensor):
            attributes[name] = convert(value)
        elif isinstance(value, Distribution):
            _convert_attributes(value, convert)
