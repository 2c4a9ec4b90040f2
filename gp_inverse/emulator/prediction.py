"""An emulator's prediction of the outputs themselves."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gp_inverse.gp.conditioning import ConditionedGP, as_rows, in_chunks


class _Columns:
    """Outputs that the same runs have, less their prior mean. `reference` is the row that the GP
    is centred on, if there is no such mean. No prediction is surer than `nugget`, as no run is."""

    def __init__(
        self, gp: ConditionedGP, values: Tensor, reference: int | None, nugget: Tensor
    ) -> None:
        self._gp, self._nugget = gp, nugget
        self._centre = torch.zeros_like(values[0]) if reference is None else values[reference]
        changes = values - self._centre
        # Huge outputs would overflow when squared.
        size = changes.abs().amax(0).clamp(min=1e-300)
        whitened = torch.linalg.vector_norm(gp.whiten(changes / size), dim=0)
        self._scale = size * whitened / (len(values) - 1) ** 0.5
        gp.weights = gp.solve(changes)
        gp.release_factor()

    def __call__(self, inputs: Tensor) -> Tensor:
        """(n, k) -> the mean and the standard deviation, (2, n, columns)."""
        changes, variance = self._gp.predict(inputs)
        return torch.stack(
            [self._centre + changes, (variance + self._nugget).sqrt()[:, None] * self._scale]
        )


class OutputPredictor:
    """Of a snapshot of an `Emulator`, whose data have the relative noise variance `rounding`."""

    def __init__(self, emulator: Any, rounding: float) -> None:
        self._input_map, self._x = emulator.input_map, emulator.x
        self._mean, self._max_memory = emulator.prior_mean(), emulator.max_memory
        values = emulator.outputs
        if self._mean is not None:
            values = values - self._mean(self._input_map(self._x))
        # Where the reference run has no value, the next nearest takes its place.
        rank = emulator.remoteness.index_fill(0, emulator.reference, -1.0)
        self._parts: list[Callable[[Tensor], Tensor]] = []
        placed, nugget = [], emulator.noise(self._x.new_zeros(())) + rounding
        for runs, columns in _patterns(values.isfinite()):
            placed.append(columns)
            if len(runs) < 2:
                self._parts.append(_unknown(len(columns)))
                continue
            reference = int(rank[runs].argmin()) if self._mean is None else None
            gp = emulator.conditioned(runs, rounding)
            self._parts.append(_Columns(gp, values[runs[:, None], columns], reference, nugget))
        self._order = torch.cat(placed).argsort()

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, shape = as_rows(x, self._x.shape[1], self._x)
        found = in_chunks(self._predict, rows, len(self._x) + len(self._order), self._max_memory)
        mean, std = found.mT.reshape(2, *shape, len(self._order))
        return mean, std

    def _predict(self, x: Tensor) -> Tensor:
        inputs = self._input_map(x)
        found = torch.cat([part(inputs) for part in self._parts], -1)
        if len(self._parts) > 1:
            found = found[..., self._order]
        if self._mean is not None:
            found = torch.stack([found[0] + self._mean(inputs), found[1]])
        return found.mT


def _patterns(known: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The runs and the columns of each group of outputs that the same runs have."""
    whole = known.all(0)
    groups = [(torch.ones_like(known[:, 0]), whole.nonzero()[:, 0])] if whole.any() else []
    if not whole.all():
        partial = (~whole).nonzero()[:, 0]
        patterns, index = known[:, partial].unique(dim=1, return_inverse=True)
        groups += [(pattern, partial[index == i]) for i, pattern in enumerate(patterns.T)]
    return [(runs.nonzero()[:, 0], columns) for runs, columns in groups]


def _unknown(columns: int) -> Callable[[Tensor], Tensor]:
    return lambda inputs: inputs.new_full((2, len(inputs), columns), torch.nan)
