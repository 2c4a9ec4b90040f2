"""From the user's parameters to the kernel's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from gp_inverse.emulator.warp import Warp


class KernelInputs(torch.nn.Module):
    """(features(x) - origin) @ frame: (..., d) -> (..., k).

    A `warp` bends the features first. If `columns` is not empty, they are all that it reads of x.
    """

    origin: Tensor
    frame: Tensor
    columns: Tensor

    def __init__(
        self,
        features: Callable[[Tensor], Tensor],
        origin: Tensor,
        frame: Tensor,
        warp: Warp | None = None,
    ) -> None:
        super().__init__()
        self.features, self.warp = features, warp
        self.register_buffer("origin", origin)
        self.register_buffer("frame", frame)
        self.register_buffer("columns", frame.new_empty(0, dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        return self.from_features(self.features_of(x))

    def features_of(self, x: Tensor) -> Tensor:
        return self.features(x.index_select(-1, self.columns) if self.columns.numel() else x)

    def from_features(self, features: Tensor) -> Tensor:
        if self.warp is None:
            return (features - self.origin) @ self.frame
        return self.warp(features, self.origin) @ self.frame
