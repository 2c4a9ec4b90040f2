"""From the user's parameters to the kernel's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor


class KernelInputs(torch.nn.Module):
    """(features(x) - origin) @ frame: (..., d) -> (..., k)."""

    origin: Tensor
    frame: Tensor

    def __init__(self, features: Callable[[Tensor], Tensor], origin: Tensor, frame: Tensor) -> None:
        super().__init__()
        self.features = features
        self.register_buffer("origin", origin)
        self.register_buffer("frame", frame)

    def forward(self, x: Tensor) -> Tensor:
        return self.from_features(self.features(x))

    def from_features(self, features: Tensor) -> Tensor:
        return (features - self.origin) @ self.frame
