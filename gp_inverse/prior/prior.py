"""The prior as the library uses it: draws, densities, and two changes of coordinates."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gp_inverse.errors import InputError
from gp_inverse.limits import MAX_PARAMETERS, check_limit
from gp_inverse.numerics.randomness import CPU, derive_seed
from gp_inverse.prior.blocks import Block, as_one_batch, make_block
from gp_inverse.prior.features import Features

_REFERENCE_DRAWS = 4001


class Prior:
    """Independent blocks of parameters, with names. Points are (n, d) float64 on `device`.

    The sampler moves in *free* coordinates, which have no bounds. Surrogates see *features*,
    which are standardised, and logarithmic where that makes the prior more symmetric.
    """

    def __init__(self, blocks: Sequence[Block], names: Sequence[str], device: torch.device) -> None:
        self.blocks, self.names, self.device = tuple(blocks), tuple(names), device
        self.dim = len(self.names)
        self._batch = as_one_batch(blocks) if len(blocks) == self.dim > 1 else None
        self.lower = torch.cat([block.lower for block in blocks]).to(device)
        self.upper = torch.cat([block.upper for block in blocks]).to(device)
        self._inner_lower = self.lower.nextafter(self.upper)
        self._inner_upper = self.upper.nextafter(self.lower)
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        self._two_sided = (has_lower & has_upper).nonzero()[:, 0]
        self._one_sided = (has_lower ^ has_upper).nonzero()[:, 0]
        self._edge = torch.where(has_lower, self.lower, self.upper)[self._one_sided]
        self._inward = (2 * has_lower.double() - 1)[self._one_sided]
        self._start = self.lower[self._two_sided]
        self._width = (self.upper - self.lower)[self._two_sided]

        self.reference_draws = self.sample(_REFERENCE_DRAWS, seed=0)
        for name, scale in zip(self.names, self.features.scale.tolist()):
            if not 0 < scale < math.inf:
                raise InputError(
                    f"The prior of {name!r} has no spread, or gives draws that are not finite. "
                    "Keep a known value inside the simulator instead."
                )

    @classmethod
    def of(cls, stated: Any, device: torch.device = CPU) -> "Prior":
        """From one distribution of shape (d,) or (), or a dict of name to scalar distribution."""
        if isinstance(stated, list | tuple):
            raise InputError('Give several priors as a dict, such as {"rate": Normal(0.0, 1.0)}.')
        if not isinstance(stated, Mapping):
            block = make_block(stated, "The prior", device)
            check_limit("parameters", block.size, MAX_PARAMETERS)
            return cls([block], [f"x{index}" for index in range(block.size)], device)
        if not stated or not all(isinstance(name, str) and name for name in stated):
            raise InputError("A dict prior needs at least one entry, and text for each name.")
        check_limit("parameters", len(stated), MAX_PARAMETERS)
        blocks = [scalar_block(stated[name], f"The prior of {name!r}", device) for name in stated]
        return cls(blocks, list(stated), device)

    def sample(self, count: int, seed: int) -> Tensor:
        draws = [
            block.sample(count, derive_seed(seed, index)) for index, block in enumerate(self.blocks)
        ]
        return self._clamped(torch.cat(draws, -1).to(self.device))

    def log_prob(self, x: Tensor) -> Tensor:
        """(n, d) -> (n,), and -inf outside the support."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(-1)
        return self._log_density(self._clamped(x)).masked_fill(~inside, -math.inf)

    def to_free(self, x: Tensor) -> Tensor:
        x = self._clamped(x)
        free, inner = x.clone(), x[:, self._two_sided]
        free[:, self._one_sided] = ((x[:, self._one_sided] - self._edge) * self._inward).log()
        to_upper = self.upper[self._two_sided] - inner
        free[:, self._two_sided] = (inner - self._start).log() - to_upper.log()
        return free

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the prior's log density in free coordinates."""
        x, log_jacobian = free, 0.0 * free[:, 0]
        if len(self._one_sided):
            part = free.index_select(1, self._one_sided)
            x = x.index_copy(1, self._one_sided, self._edge + self._inward * part.exp())
            log_jacobian = log_jacobian + part.sum(-1)
        if len(self._two_sided):
            part = free.index_select(1, self._two_sided)
            x = x.index_copy(1, self._two_sided, self._start + self._width * part.sigmoid())
            slope = 2 * logsigmoid(part) - part + self._width.log()
            log_jacobian = log_jacobian + slope.sum(-1)
        x = self._clamped(x)
        return x, self._log_density(x) + log_jacobian

    @cached_property
    def features(self) -> Features:
        return Features(self.reference_draws, self.lower, self.upper)

    def _clamped(self, x: Tensor) -> Tensor:
        """Rounding must not put a point on an end of the support, where the density may be 0."""
        return x.clamp(self._inner_lower, self._inner_upper)

    def _log_density(self, x: Tensor) -> Tensor:
        if self._batch is not None:
            terms = list(self._batch.log_prob(x).unbind(-1))
        else:
            parts = x.split([block.size for block in self.blocks], -1)
            terms = [block.log_prob(part) for block, part in zip(self.blocks, parts)]
        return reduce(torch.add, terms).nan_to_num(-math.inf, -math.inf, -math.inf)


def scalar_block(distribution: Any, label: str, device: torch.device) -> Block:
    block = make_block(distribution, label, device)
    if block.size != 1:
        raise InputError(f"{label} must be scalar, but it has {block.size} values.")
    return block
