"""The prior as the library uses it: draws, densities, and two changes of coordinates."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.numerics.randomness import CPU, derive_seed
from gp_inverse.prior.blocks import Block
from gp_inverse.prior.coordinates import FreeCoordinates
from gp_inverse.prior.features import Features
from gp_inverse.prior.statement import read_statement
from gp_inverse.prior.torch_blocks import as_one_batch

_REFERENCE_DRAWS = 4001


class Prior:
    """Independent blocks of parameters, with names. Points are (n, d) float64 on `device`.

    The sampler moves in free coordinates, and surrogates see features. `order` has the position of
    each of the blocks' columns, if they are not in order.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        names: Sequence[str],
        order: Sequence[int] | None,
        device: torch.device,
    ) -> None:
        self.blocks, self.names, self.device = tuple(blocks), tuple(names), device
        self.dim, self.is_normalised = len(names), all(block.is_normalised for block in blocks)
        self._order = None if order is None else torch.tensor(order, device=device)
        self._batch = as_one_batch(blocks) if len(blocks) == self.dim > 1 else None
        self.lower = self._joined([block.lower for block in blocks])
        self.upper = self._joined([block.upper for block in blocks])
        self._free = FreeCoordinates(self.lower, self.upper)
        self.reference_draws = self.sample(_REFERENCE_DRAWS, seed=0)
        for name, scale in zip(self.names, self.features.scale.tolist()):
            if not 0 < scale < math.inf:
                raise InputError(
                    f"The prior of {name!r} has no spread, or gives draws that are not finite. "
                    "Keep a known value inside the simulator instead."
                )

    @classmethod
    def of(cls, stated: Any, device: torch.device = CPU) -> "Prior":
        """From any form that `InverseProblem` takes."""
        return cls(*read_statement(stated, device), device)

    def extended(self, blocks: Sequence[Block], names: Sequence[str]) -> "Prior":
        """With further scalar blocks at the end."""
        order = self._order
        longer = (
            None if order is None else [*order.tolist(), *range(self.dim, self.dim + len(names))]
        )
        return Prior([*self.blocks, *blocks], [*self.names, *names], longer, self.device)

    @cached_property
    def features(self) -> Features:
        return Features(self.reference_draws, self.lower, self.upper)

    def sample(self, count: int, seed: int) -> Tensor:
        draws = [
            block.sample(count, derive_seed(seed, index)) for index, block in enumerate(self.blocks)
        ]
        return self._free.clamped(self._joined(draws))

    def log_prob(self, x: Tensor) -> Tensor:
        """(n, d) -> (n,), and -inf outside the support."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(-1)
        return self._log_density(self._free.clamped(x)).masked_fill(~inside, -math.inf)

    def to_free(self, x: Tensor) -> Tensor:
        return self._free.of(x)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the prior's log density in free coordinates."""
        x, log_jacobian = self._free.points(free)
        return x, self._log_density(x) + log_jacobian

    def _joined(self, parts: list[Tensor]) -> Tensor:
        columns = torch.cat(parts, -1).to(self.device)
        return columns if self._order is None else columns[..., self._order.argsort()]

    def _log_density(self, x: Tensor) -> Tensor:
        if not len(x):  # Many distributions cannot reshape an empty batch.
            return x.new_empty(0)
        if self._batch is not None:
            terms = list(self._batch.log_prob(x).unbind(-1))
        else:
            x = x if self._order is None else x.index_select(1, self._order)
            parts = x.split([block.size for block in self.blocks], -1)
            terms = [block.log_prob(part) for block, part in zip(self.blocks, parts)]
        return reduce(torch.add, terms).nan_to_num(-math.inf, -math.inf, -math.inf)
