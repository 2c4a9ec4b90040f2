"""One torch, Pyro or SciPy distribution, seen as a block of columns of the prior."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.stats
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, constraints
from torch.distributions.transforms import Transform

from gp_inverse.errors import InputError
from gp_inverse.numerics.randomness import CPU, seeded_global_generator

_BATCHABLE: dict[type, tuple[str, str]] = {
    torch.distributions.Normal: ("loc", "scale"),
    torch.distributions.LogNormal: ("loc", "scale"),
    torch.distributions.Uniform: ("low", "high"),
}


class Block(Protocol):
    size: int
    lower: Tensor
    upper: Tensor

    def sample(self, count: int, seed: int) -> Tensor:
        """(count, size) draws, on the CPU."""

    def log_prob(self, x: Tensor) -> Tensor:
        """(n, size) within the bounds -> (n,). Never raises; may be NaN outside the support."""


def is_distribution(value: object) -> bool:
    frozen = isinstance(getattr(value, "dist", None), scipy.stats.rv_continuous)
    discrete = isinstance(getattr(value, "dist", None), scipy.stats.rv_discrete)
    return isinstance(value, Distribution) or frozen or discrete


def make_block(distribution: Any, label: str, device: torch.device) -> Block:
    if not is_distribution(distribution):
        raise InputError(
            f"{label} must be a torch, Pyro or frozen scipy.stats distribution, such as "
            f"Normal(0.0, 1.0) or scipy.stats.norm(0, 1), not a {type(distribution).__name__}."
        )
    if isinstance(distribution, Distribution):
        return _TorchBlock(distribution, label, device)
    return _ScipyBlock(distribution, label)


def as_one_batch(blocks: Sequence[Block]) -> Distribution | None:
    """Scalar priors that are all of one common family, whose densities then take a single call."""
    parts = [getattr(block, "_on_device", None) for block in blocks]
    family: type = type(parts[0])
    if family not in _BATCHABLE or any(type(part) is not family for part in parts):
        return None
    arguments = [
        torch.cat([getattr(part, name).flatten() for part in parts]) for name in _BATCHABLE[family]
    ]
    return family(*arguments, validate_args=False)


def _discrete_error(label: str) -> InputError:
    return InputError(
        f"{label} is discrete. Use a continuous distribution, or solve once for each value and "
        "compare the log evidence."
    )


class _ScipyBlock:
    def __init__(self, frozen: Any, label: str) -> None:
        if isinstance(frozen.dist, scipy.stats.rv_discrete):
            raise _discrete_error(label)
        self._frozen = frozen
        ends = np.array(np.broadcast_arrays(*frozen.support()), dtype=float).reshape(2, -1)
        self.lower, self.upper = torch.from_numpy(ends)
        self.size = len(self.lower)
        if np.isnan(ends).any():
            raise InputError(f"{label} has invalid arguments: SciPy gives it no support.")

    def sample(self, count: int, seed: int) -> Tensor:
        generator = np.random.default_rng(seed)
        return torch.from_numpy(self._frozen.rvs((count, self.size), random_state=generator))

    def log_prob(self, x: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return x.new_tensor(self._frozen.logpdf(x.detach().cpu().numpy()).sum(-1))


class _TorchBlock:
    def __init__(self, distribution: Distribution, label: str, device: torch.device) -> None:
        self._shape = distribution.batch_shape + distribution.event_shape
        if len(self._shape) > 1:
            raise InputError(f"{label} must be scalar or of shape (d,), not {tuple(self._shape)}.")
        self.size = self._shape.numel()
        self._on_cpu = _in_float64(distribution, CPU)
        self._on_device = _in_float64(distribution, device)
        self.lower, self.upper = _bounds(self._on_cpu.support, self.size, label)

    def sample(self, count: int, seed: int) -> Tensor:
        with seeded_global_generator(seed), torch.device(CPU):
            return self._on_cpu.sample((count,)).reshape(count, self.size).double()

    def log_prob(self, x: Tensor) -> Tensor:
        value = x.reshape(len(x), *self._shape)
        density = self._on_device.log_prob(value)
        density = density.sum(-1) if density.ndim > 1 else density
        inside = _inside_base_support(self._on_device, value)
        return density if inside is None else density.masked_fill(~inside, -math.inf)


def _in_float64(value: Any, device: torch.device) -> Any:
    """A copy of a distribution that does not validate, with its tensors in float64 on `device`."""
    if isinstance(value, Tensor):
        return value.detach().to(device, torch.float64 if value.is_floating_point() else None)
    if type(value) in (list, tuple):
        return type(value)(_in_float64(item, device) for item in value)
    if not isinstance(value, Distribution | Transform | constraints.Constraint):
        return value
    if isinstance(value, torch.nn.Module):
        value = copy.deepcopy(value).to(device, torch.float64).requires_grad_(False)
    clone = object.__new__(type(value))
    for name, attribute in vars(value).items():
        # A transform and its inverse refer to each other; only the inverse needs the link.
        is_back_link = name == "_inv" and type(value).__name__ != "_InverseTransform"
        vars(clone)[name] = None if is_back_link else _in_float64(attribute, device)
    vars(clone)["_validate_args"] = False
    return clone


def _bounds(support: Any, size: int, label: str) -> tuple[Tensor, Tensor]:
    if support.is_discrete:
        raise _discrete_error(label)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not bounded and not isinstance(support, type(constraints.real)):
        raise InputError(
            f"{label} has the support {support}. Each parameter must range over an interval: "
            "state the prior on free parameters and transform them in the simulator."
        )
    lower, upper = (
        torch.as_tensor(getattr(support, name, default), dtype=torch.float64, device=CPU)
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    if lower.numel() not in (1, size) or lower.ndim > 1 or upper.numel() not in (1, size):
        # A mixture has bounds per component, on the last axis.
        lower, upper = lower.amin(-1), upper.amax(-1)
    return lower.flatten().expand(size), upper.flatten().expand(size)


def _inside_base_support(distribution: Any, value: Tensor) -> Tensor | None:
    """A plain `TransformedDistribution` reports its last transform's range, which can be wider."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if type(distribution).support is not TransformedDistribution.support:
        return None
    for transform in reversed(distribution.transforms):
        value = transform.inv(value)
    inside = distribution.base_dist.support.check(value).reshape(len(value), -1).all(-1)
    deeper = _inside_base_support(distribution.base_dist, value)
    return inside if deeper is None else inside & deeper
